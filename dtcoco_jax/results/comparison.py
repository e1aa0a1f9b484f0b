"""Algorithms against each other, chosen on some seeds and measured on the others."""

from collections.abc import Hashable, Mapping, Sequence
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, require_choice
from .evidence import (
    Evidence,
    Limit,
    delay_model_of,
    evidence_of,
    has_overlap,
    has_same_input,
    has_windows,
    mean_interval,
    measured_columns,
)
from .summary import (
    CHOSEN,
    choice_notes,
    choose,
    chosen_rows,
    chosen_runs,
    groups,
    has_choice,
    joined_notes,
    limit_columns,
    limit_notes,
    limit_of,
    seeds_of,
    setting_columns,
    setting_dims,
    step_size_dims,
)

FEWEST_SEEDS = 3
"""Where step sizes are chosen: one seed to choose, and two for an interval."""
_ADDED = ("reference", "difference", "difference_interval", "verdict", "may_be_best", "costs")
EVIDENCE_NOTES = {
    Evidence.CHANCE_ALONE: "every seed meets the same input, so this holds for that input alone",
    Evidence.SAME_INPUT: "every seed meets the same input",
    Evidence.SAME_NUMBERS: "every seed gives the same numbers, as on the same input",
    Evidence.ONE_SEED: "one seed gives no interval",
}

Row = dict[str, Any]
"""A table's cells, by column."""


class Finding(StrEnum):
    """What the column `verdict` can hold."""

    REFERENCE = "reference"
    NO_RESULT = "no result"
    NO_VERDICT = "no verdict"
    UNCLEAR = "no clear difference"
    CHEAPER = "cheaper"
    CHEAPER_PERHAPS_OVER = "cheaper, but perhaps over the limit"
    CHEAPER_OVER = "cheaper, but over the limit"
    COSTLIER = "costlier"
    COSTLIER_PERHAPS_OVER = "costlier, but the reference is perhaps over the limit"
    COSTLIER_OVER = "costlier, but the reference is over the limit"


def compare(
    results: xr.DataTree,
    reference: str | None = None,
    *,
    violation_limit: float | None = None,
    violation_measure: str | None = None,
) -> pd.DataFrame:
    """One row for each algorithm, delay and other swept setting.

    The first half of the seeds chooses each algorithm's step sizes, as `best_step_sizes` does, and
    the rest measure them. If all step sizes are fixed, all seeds measure. `difference` is the mean
    cost minus that of `reference`, by default the first algorithm, paired by seed. An `_interval`
    is a 95% half-width. One seed, or seeds that repeat one run, give no interval and no verdict.

    Args:
        results: what `sweep` or `load` gives.
        reference: the label that the others are measured against.
        violation_limit: in place of the sweep's own limit.
        violation_measure: "worst_violation" or "hard_violation", in place of the sweep's.

    Returns:
        A pandas table with a `verdict` and a `note` for each row. A row `may_be_best` unless it is
        `clearly_over` the limit, or clearly costlier than the cheapest row within it. The table's
        `attrs` name both sets of seeds, and the `limits`.

    Examples:
        >>> spec = {"horizon": 200, "seeds": 4, "regret": False, "scenario": {"name": "tracking"}}
        >>> spec["algorithm"] = {"dtc_oco": {"alpha": [1, 10]}, "clasp": {"step": [0.1, 1]}}
        >>> dtc.compare(dtc.sweep(spec)).attrs["measuring_seeds"]
        [2, 3]
    """
    by_label = groups(results)
    limit = limit_of(results, violation_limit, violation_measure)
    reference = next(iter(by_label)) if reference is None else reference
    require_choice("algorithm label", reference, by_label)
    seeds = seeds_of(results)
    if not can_compare(results):
        raise InputError(
            f"A comparison chooses on some seeds and measures on others, so it needs at least "
            f"{FEWEST_SEEDS}; these results have {len(seeds)}. Add seeds with --extend, or fix "
            "the step sizes."
        )
    choosing_count = len(seeds) // 2 if any(map(has_choice, by_label.values())) else 0
    same_input = has_same_input(results)
    rows = {
        label: _rows(label, group, limit, choosing_count, same_input)
        for label, group in by_label.items()
    }
    return paired(
        rows,
        reference,
        seeds[:choosing_count],
        seeds[choosing_count:],
        limit=limit,
        overlap=has_overlap(results),
        same_input=same_input,
        delay_model=delay_model_of(results.attrs.get("spec", "")),
        are_windows=has_windows(results.attrs.get("spec", "")),
    )


def can_compare(results: xr.DataTree) -> bool:
    is_fixed = not any(map(has_choice, groups(results).values()))
    return is_fixed or len(seeds_of(results)) >= FEWEST_SEEDS


def _rows(
    label: str, group: xr.Dataset, limit: Limit, choosing_count: int, same_input: bool
) -> dict[Hashable, Row]:
    measuring = group.isel(seed=slice(choosing_count, None))
    is_chosen = has_choice(group)
    choosing = group.isel(seed=slice(choosing_count)) if is_chosen else measuring
    choice = choose(choosing, limit)
    names = [name for name in ("mean_cost", "worst_violation", "hard_violation") if name in group]
    names += limit.bounds
    by_seed = {name: chosen_runs(measuring, choice, name) for name in names}
    rows = chosen_rows(label, choosing, choice, [*_ADDED, *limit_columns(limit)])
    rows = rows.assign(**measured_columns(by_seed, limit, same_input))

    found = choice.found.values.ravel()
    none_within = found & ~choice.meets_limit.values.ravel() & is_chosen
    limits = "all the limits" if len(limit.bounds) > 1 else "the violation limit"
    never_meets = f"never meets {limits} on the choosing seeds"
    notes = {
        f"{never_meets}, so the least violating is shown": none_within,
        **choice_notes(choosing, choice),
        "a measuring seed is flagged or missing": found & rows["mean_cost"].isna().to_numpy(),
        **limit_notes(rows, limit, none_within, " on the measuring seeds" if is_chosen else ""),
    }
    rows["note"] = joined_notes(notes)
    settings = rows[setting_columns(rows)].itertuples(index=False, name=None)
    return {
        setting: {str(name): cell for name, cell in row.items()} | {"costs": costs}
        for setting, row, costs in zip(
            settings, rows.to_dict("records"), by_seed["mean_cost"], strict=True
        )
    }


def paired(
    rows: Mapping[str, Mapping[Hashable, Row]],
    reference: str,
    choosing: Sequence[int],
    measuring: Sequence[int],
    *,
    limit: Limit | None = None,
    overlap: bool = False,
    same_input: bool = False,
    delay_model: str = "",
    are_windows: bool = False,
) -> pd.DataFrame:
    """A comparison of `rows`, which are by algorithm and setting.

    Each holds a `measured_row`, a `note`, and its `costs` on the measuring seeds.
    """
    judged = []
    for setting in dict.fromkeys(setting for own in rows.values() for setting in own):
        rivals = {label: own[setting] for label, own in rows.items() if setting in own}
        judged += _judged(rivals, reference, len(measuring), same_input)
    table = pd.DataFrame(judged).drop(columns="costs")
    table.attrs = {
        "choosing_seeds": list(choosing),
        "measuring_seeds": list(measuring),
        "evidence": evidence_of(table, len(measuring), same_input).value,
        "same_input": same_input,
        "delay_model": delay_model,
        "limits": {} if limit is None else limit.bounds,
        "overlapping_windows": overlap,
        "seeds_are_windows": are_windows,
    }
    return table


def _judged(rivals: dict[str, Row], reference: str, seed_count: int, same_input: bool) -> list[Row]:
    """The rows of one setting, with their verdicts."""
    evidence = evidence_of(pd.DataFrame(rivals.values()), seed_count, same_input)
    within = [row for row in rivals.values() if row["meets_limit"]]
    cheapest = min(within, key=lambda row: row["mean_cost"], default=None)
    judged = []
    for label, row in rivals.items():
        difference, interval = _difference(row, rivals.get(reference))
        verdict = Finding.REFERENCE if label == reference else _verdict(row, rivals.get(reference))
        excess, excess_interval = _difference(row, cheapest)
        is_beaten = row.get("clearly_over", not row["meets_limit"]) or excess > excess_interval
        notes = [row["note"], EVIDENCE_NOTES.get(evidence)]
        judged.append(
            {name: cell for name, cell in row.items() if name != "note"}
            | {
                "reference": reference,
                "difference": difference,
                "difference_interval": interval,
                "verdict": verdict.value,
                "may_be_best": bool(np.isfinite(row["mean_cost"]) and not is_beaten),
                "note": "; ".join(filter(None, notes)),
            }
        )
    return judged


def _difference(row: Row, other: Row | None) -> tuple[float, float]:
    """Of the costs, paired by seed. It has an interval if either row has one."""
    if other is None:
        return np.nan, np.nan
    mean, half_width = mean_interval(np.subtract(row["costs"], other["costs"], dtype=float))
    if np.isnan(row["mean_cost_interval"]) and np.isnan(other["mean_cost_interval"]):
        return float(mean), np.nan
    return float(mean), float(half_width)


def _verdict(row: Row, reference: Row | None) -> Finding:
    difference, interval = _difference(row, reference)
    if reference is None or np.isnan(difference):
        return Finding.NO_RESULT
    if np.isnan(interval):
        return Finding.NO_VERDICT
    if abs(difference) <= interval:
        return Finding.UNCLEAR
    # A lower cost that is bought with violation is no win.
    is_cheaper = difference < 0
    cheaper_row = row if is_cheaper else reference
    if cheaper_row["meets_limit"]:
        return Finding.CHEAPER if is_cheaper else Finding.COSTLIER
    if cheaper_row.get("clearly_over", True):
        return Finding.CHEAPER_OVER if is_cheaper else Finding.COSTLIER_OVER
    return Finding.CHEAPER_PERHAPS_OVER if is_cheaper else Finding.COSTLIER_PERHAPS_OVER


def as_chosen(results: xr.DataTree, table: pd.DataFrame | None) -> xr.DataTree:
    """The table's measuring seeds, with its step sizes marked, so that `choose` takes no others."""
    if table is None:
        return results
    if not {"algorithm", "step_sizes"} <= set(getattr(table, "columns", ())):
        raise InputError("choice must be a table from dtc.compare or dtc.best_step_sizes.")
    seeds = table.attrs.get("measuring_seeds", slice(None))
    marked = {}
    for label, group in groups(results).items():
        try:
            marks = _marks(group, table[table["algorithm"] == label])
            marked[label] = group.sel(seed=seeds).assign({CHOSEN: marks})
        except KeyError as error:
            raise InputError(
                f"choice holds {error}, which {label!r} lacks. Give a table of these results."
            ) from None
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=results.attrs), **marked})


def _marks(group: xr.Dataset, rows: pd.DataFrame) -> xr.Variable:
    """True at the step sizes that `rows` hold for each setting."""
    settings = setting_dims(group)
    steps = step_size_dims(group)
    dims = [*settings, *steps]
    marks = np.zeros([group.sizes[name] for name in dims], bool)
    columns = {name: f"{name}_setting" if f"{name}_setting" in rows else name for name in settings}
    for row in rows.to_dict("records"):
        if row["step_sizes"] or not steps:
            where = {name: row[column] for name, column in columns.items()} | row["step_sizes"]
            marks[tuple(group.indexes[name].get_loc(where[name]) for name in dims)] = True
    return xr.Variable(dims, marks)
