"""The answer of a sweep and the reasons to doubt it, for both the page and the terminal."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core import Status
from ..display import (
    counted,
    number,
    printable,
    significant,
    with_unit,
)
from ..results import (
    CONSTANTS,
    delay_model_of,
    first_group,
    groups,
    has_choice,
    limit_of,
    seeds_of,
)
from ..spec import BENCHMARKS
from .content import Section, Table
from .evidence import caveats, evidence_in, interval_text, limits_text, overlap_text, sentences
from .measures import measured
from .tables import further_tables, labelled, limited_in, number_cells, number_headers

_CAUSES = {
    Status.NON_FINITE: "became infinite or NaN",
    Status.NOT_CONVERGED: "P2 did not converge",
    Status.INVALID: "a delay or step size was out of range",
    Status.OUTSIDE_DOMAIN: "a decision left the domain; use problem.project",
    Status.MISSING: "not computed yet",
}
_MOST_REASONS = 5


class Units(NamedTuple):
    cost: str
    violation: str
    """Of the measure that is limited."""


def units_of(results: xr.DataTree, table: pd.DataFrame) -> Units:
    first = first_group(results)
    # Where the unit of cost is swept, it has a column of its own.
    cost = "" if "cost_unit" in table else first["mean_cost"].attrs.get("units", "")
    violation = first[limit_of(results).measure].attrs.get("units", "")
    return Units(printable(cost), printable(violation))


def measure_headers(units: Units, *names: str) -> list[str]:
    costs = ("mean_cost", "difference")
    return [
        with_unit(name.replace("_", " "), units.cost if name in costs else units.violation)
        for name in names
    ]


def rows_over_limit(table: pd.DataFrame) -> list[int]:
    """Their positions, with those that have no result."""
    return list(np.flatnonzero(~table["meets_limit"].to_numpy(bool)).tolist())


def step_size_text(step_sizes: Mapping[str, float], *, rounded: bool = True) -> str:
    shown = {name: significant(size) if rounded else size for name, size in step_sizes.items()}
    return " ".join(
        f"{printable(name)}={'(by seed)' if np.isnan(value) else number(value)}"
        for name, value in shown.items()
    )


def best_section(results: xr.DataTree, best: pd.DataFrame, most_rows: int) -> Section:
    """`best` is from `best_step_sizes`."""
    limit = limit_of(results)
    evidence = evidence_in(best)
    is_chosen = any(map(has_choice, groups(results).values()))
    interval = f"± is a 95% t interval over the {counted(len(seeds_of(results)), 'seed')}"
    if is_chosen:
        basis = "The cheapest step sizes that are sound on every seed and keep to the limits."
        interval += " that also made the choice"
    else:
        basis = "The step sizes are fixed."
    text = [
        sentences(basis, limits_text(best), interval_text(evidence, f"{interval}.")),
        *caveats(evidence, results.attrs["spec"]),
        *overlap_text(best),
    ]
    if failing := len(rows_over_limit(best)):
        text.append(f"In {failing:,} of {len(best):,} rows, no step sizes meet the limit.")
    shown = best.groupby("algorithm", sort=False).head(max(1, most_rows // len(results.children)))
    if len(shown) < len(best):
        text.append(
            f"Showing {len(shown):,} of {len(best):,} rows. "
            "dtcoco_jax.best_step_sizes gives them all."
        )
    shown = shown.copy()
    shown.attrs["delay_model"] = delay_model_of(results.attrs["spec"])
    further = measured(shown, results)
    shown = further.table
    names = ["mean_cost", *limited_in(shown, limit.measure)]
    headers, labels = labelled(shown, algorithm_first=True)
    headers += ["step sizes", *number_headers(names, further.units)]
    rows = [
        [*label, step_size_text(sizes), *cells]
        for label, sizes, cells in zip(
            labels, shown["step_sizes"], number_cells(shown, names), strict=True
        )
    ]
    table = Table(headers, rows, rows_over_limit(shown), [printable(n) for n in shown["note"]])
    tables = [table, *further_tables(further, algorithm_first=True)]
    return Section("Best step sizes" if is_chosen else "Results", text, tables)


def health_section(results: xr.DataTree) -> Section:
    """Flagged and missing runs, infeasible slots, undefined regrets and estimated constants."""
    rows = []
    total = 0
    by_label = groups(results)
    for label, group in by_label.items():
        status = group["status"].values
        total += status.size
        for code, count in zip(*np.unique(status, return_counts=True), strict=True):
            if code != Status.SOUND:
                cause = _CAUSES.get(code, f"status {code}")
                rows.append([printable(label), f"{count:,} of {status.size:,}", cause])
    # Every group meets the same input, so the one that has come furthest speaks for all.
    doubts = _input_doubts(max(by_label.values(), key=_inputs_done))
    doubts += map(printable, json.loads(results.attrs.get("notes", "[]")))
    verified = [printable(results.attrs["verified"])] if "verified" in results.attrs else []
    if not rows:
        text = [f"All {total:,} runs are sound.", *verified, *doubts]
        return Section("Checks", text, warning=bool(doubts))
    text = [
        "Flagged and missing runs have no measures, and no mean includes them.",
        *verified,
        *doubts,
    ]
    return Section("Checks", text, [Table(["algorithm", "runs", "cause"], rows)], warning=True)


def _inputs_done(group: xr.Dataset) -> int:
    return int((group["infeasible_slots"] >= 0).sum()) if "infeasible_slots" in group else 0


def _input_doubts(group: xr.Dataset) -> list[str]:
    doubts = []
    if "infeasible_slots" in group and (group["infeasible_slots"] > 0).any():
        counts = group["infeasible_slots"]
        share = float((counts / group["horizon"]).max())
        doubts.append(
            f"{int((counts > 0).sum()):,} of {counts.size:,} inputs have infeasible slots, which "
            f"no decision can serve: up to {int(counts.max()):,} slots, and up to {share:.1%} of "
            "a horizon. feasible_dynamic_regret leaves those slots out."
        )
    for regret in (f"{kind}_regret" for kind in BENCHMARKS):
        if f"{regret}_reason" not in group:
            continue
        stored = group[f"{regret}_reason"].values.ravel()
        reasons = Counter(reason for reason in stored if reason).most_common()
        doubts += [
            f"{regret} is NaN for {count:,} of {stored.size:,} inputs: {printable(reason)}"
            for reason, count in reasons[:_MOST_REASONS]
        ]
        if others := sum(count for _, count in reasons[_MOST_REASONS:]):
            doubts.append(f"{regret} is NaN for {others:,} more; {regret}_reason says why.")
    estimated = [
        name
        for name in CONSTANTS
        if name in group and group[name].attrs.get("source") == "estimated"
    ]
    if estimated:
        doubts.append(
            f"Estimated constants: {', '.join(estimated)}. "
            "A bound or step size that rests on one is an estimate too."
        )
    return doubts
