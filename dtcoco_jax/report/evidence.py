"""What a table's or a figure's numbers rest on, in words."""

import math
import tomllib

import pandas as pd

from ..display import counted, number, printable
from ..results import OVERLAP_NOTE, Evidence, has_windows

_NO_VERDICT = "so there is no interval and no verdict."
_CAVEATS = {
    Evidence.CHANCE_ALONE: "Every seed meets the same input. The seeds differ only in random "
    "delays or an algorithm's own draws, so intervals and verdicts hold for this input alone.",
    Evidence.SAME_INPUT: f"Every seed meets the same input and repeats one run, {_NO_VERDICT}",
    Evidence.SAME_NUMBERS: "Every seed gives the same numbers, as it would on the same input, "
    + _NO_VERDICT,
    Evidence.ONE_SEED: "One seed gives no confidence interval and no verdict.",
}
_SHARED_TRACE = "All seeds share the trace of arrivals, so intervals cover only the other input."


def evidence_in(table: pd.DataFrame) -> Evidence:
    return Evidence(table.attrs.get("evidence", Evidence.SAMPLES))


def sample_name(table: pd.DataFrame) -> str:
    return "window" if table.attrs.get("seeds_are_windows") else "seed"


def samples_text(table: pd.DataFrame) -> str:
    """What a comparison's intervals are over."""
    attrs = table.attrs
    count = len(attrs.get("measuring_seeds", ()))
    if not attrs.get("seeds_are_windows"):
        return counted(count, "seed")
    is_shared = attrs["overlapping_windows"] or attrs["same_input"]
    is_held_out = attrs["choosing_seeds"] and not is_shared
    return f"{counted(count, 'held-out window' if is_held_out else 'window')} of the trace"


def limits_in(table: pd.DataFrame) -> dict[str, float]:
    """By stored name, those that bind."""
    return {name: most for name, most in table.attrs.get("limits", {}).items() if most < math.inf}


def limits_text(table: pd.DataFrame) -> str:
    parts = [f"{printable(name)} ≤ {number(most)}" for name, most in limits_in(table).items()]
    if not parts:
        return "Nothing is limited." if table.attrs.get("limits") else ""
    lead = "The limit on the mean over seeds is" if len(parts) == 1 else "The limits on means are"
    return f"{lead} {', '.join(parts)}."


def overlap_text(table: pd.DataFrame) -> list[str]:
    is_said = table.attrs.get("overlapping_windows") and evidence_in(table).gives_intervals
    return [OVERLAP_NOTE] if is_said else []


def caveats(evidence: Evidence, spec: str) -> list[str]:
    """What keeps the seeds from being independent samples of the input, if anything."""
    if evidence in _CAVEATS:
        return [_CAVEATS[evidence]]
    scenario = tomllib.loads(spec).get("scenario", {})
    arrivals = scenario.get("arrivals") if scenario.get("name", "network") == "network" else None
    return [_SHARED_TRACE] if arrivals and not has_windows(spec) else []


def interval_text(evidence: Evidence, sentence: str) -> str:
    """`sentence` speaks of intervals, so it is left out where there are none."""
    return sentence if evidence.gives_intervals else ""


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))
