"""What a table's or a figure's numbers rest on, in words."""

import tomllib

import pandas as pd

from ..results import Evidence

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


def caveats(evidence: Evidence, spec: str) -> list[str]:
    """What keeps the seeds from being independent samples of the input, if anything."""
    if evidence in _CAVEATS:
        return [_CAVEATS[evidence]]
    scenario = tomllib.loads(spec).get("scenario", {})
    has_trace = scenario.get("name", "network") == "network" and "arrivals" in scenario
    return [_SHARED_TRACE] if has_trace else []


def interval_text(evidence: Evidence, sentence: str) -> str:
    """`sentence` speaks of intervals, so it is left out where there are none."""
    return sentence if evidence.gives_intervals else ""


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))
