"""The answer of a sweep and the reasons to doubt it, for both the page and the terminal."""

import json
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..core import Status
from ..display import number, printable, with_interval, with_unit
from ..results import COLUMNS, CONSTANTS, best_step_sizes, groups, limit_of
from ..spec import BENCHMARKS
from .content import Section, Table

_CAUSES = {
    Status.NON_FINITE: "became infinite or NaN",
    Status.NOT_CONVERGED: "P2 did not converge",
    Status.INVALID: "a delay or step size was out of range",
    Status.OUTSIDE_DOMAIN: "a decision left the domain; use problem.project",
    Status.MISSING: "not computed yet",
}
_MOST_REASONS = 5


def step_size_text(step_sizes: Mapping[str, float]) -> str:
    return " ".join(
        f"{printable(name)}={'(by seed)' if np.isnan(value) else number(value)}"
        for name, value in step_sizes.items()
    )


def best_section(results: xr.DataTree, most_rows: int) -> Section:
    best = best_step_sizes(results)
    first = next(iter(groups(results).values()))
    seeds, limit = first.sizes["seed"], limit_of(results)
    text = [
        "Lowest mean cost among the step sizes that are sound on every seed and whose mean "
        f"{limit.measure} is at most {number(limit)}. "
        + (
            f"± is a 95% t interval over the {seeds} seeds that also made the choice."
            if seeds > 1
            else "One seed gives no confidence interval."
        )
    ]
    if failing := int((~best["meets_limit"]).sum()):
        text.append(f"In {failing:,} of {len(best):,} rows, no step sizes meet the limit.")
    shown = best.groupby("algorithm", sort=False).head(max(1, most_rows // len(results.children)))
    if len(shown) < len(best):
        text.append(
            f"Showing {len(shown):,} of {len(best):,} rows. "
            "dtcoco_jax.best_step_sizes gives them all."
        )
    settings = [str(name) for name in best if name not in COLUMNS]
    cost_unit = "" if "cost_unit" in settings else first["mean_cost"].attrs.get("units", "")
    headers = [
        *map(printable, settings),
        "step sizes",
        with_unit("mean cost", printable(cost_unit)),
        with_unit(
            limit.measure.replace("_", " "), printable(first[limit.measure].attrs.get("units", ""))
        ),
        "note",
    ]
    rows = [
        [
            *("" if pd.isna(row[name]) else number(row[name]) for name in settings),
            step_size_text(row["step_sizes"]),
            with_interval(row["mean_cost"], row["mean_cost_interval"]),
            with_interval(row[limit.measure], row[f"{limit.measure}_interval"]),
            printable(row["note"]),
        ]
        for row in shown.to_dict("records")
    ]
    marked = np.flatnonzero(~shown["meets_limit"].to_numpy(bool)).tolist()
    return Section("Best step sizes", text, [Table(headers, rows, marked)])


def health_section(results: xr.DataTree) -> Section:
    """Flagged and missing runs, infeasible slots, undefined regrets and estimated constants."""
    rows, total = [], 0
    by_label = groups(results)
    for label, group in by_label.items():
        status = group["status"].values
        total += status.size
        for code, count in zip(*np.unique(status, return_counts=True), strict=True):
            if code != Status.SOUND:
                cause = _CAUSES.get(code, f"status {code}")
                rows.append([printable(label), f"{count:,} of {status.size:,}", cause])
    # Every group meets the same input, so the one that has come furthest speaks for all.
    doubts = _input_doubts(max(by_label.values(), key=_instances_done))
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


def _instances_done(group: xr.Dataset) -> int:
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
