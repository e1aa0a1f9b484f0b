"""Algorithms against each other, chosen on some seeds and measured on the others."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core import Status
from ..errors import InputError, require_choice
from .summary import (
    CHOSEN,
    Limit,
    best_rows,
    choose,
    groups,
    limit_of,
    mean_interval,
    setting_dims,
    step_size_dims,
)

FEWEST_SEEDS = 3
_ADDED = ("reference", "difference", "difference_interval", "verdict", "costs")
UNCLEAR = "no clear difference"


def compare(
    results: xr.DataTree,
    reference: str | None = None,
    *,
    violation_limit: float | None = None,
    violation_measure: str | None = None,
) -> pd.DataFrame:
    """One row for each algorithm, delay and other swept setting.

    The first half of the seeds chooses each algorithm's step sizes, as `best_step_sizes` does, and
    the rest measure them. `difference` is its mean cost minus that of `reference`, by default the
    first algorithm, paired by seed. An `_interval` is a 95% half-width.

    Args:
        results: what `sweep` or `load` gives.
        reference: the label that the others are measured against.
        violation_limit: in place of the sweep's own limit.
        violation_measure: "worst_violation" or "hard_violation", in place of the sweep's.

    Returns:
        A pandas table with a `verdict` and a `note` for each row. Its `attrs` name both sets of
        seeds.

    Examples:
        >>> spec = {"horizon": 200, "seeds": 4, "regret": False, "scenario": {"name": "tracking"}}
        >>> spec["algorithm"] = {"dtc_oco": {"alpha": [1, 10]}, "clasp": {"step": [0.1, 1]}}
        >>> dtc.compare(dtc.sweep(spec)).attrs["measuring_seeds"]
        [2, 3]
    """
    by_label, limit = groups(results), limit_of(results, violation_limit, violation_measure)
    reference = next(iter(by_label)) if reference is None else reference
    require_choice("algorithm label", reference, by_label)
    seeds = by_label[reference]["seed"].values
    if len(seeds) < FEWEST_SEEDS:
        raise InputError(
            f"A comparison chooses on some seeds and measures on others, so it needs at least "
            f"{FEWEST_SEEDS}; these results have {len(seeds)}. Add seeds with --extend."
        )
    count = len(seeds) // 2
    rows = {label: _rows(label, group, limit, count) for label, group in by_label.items()}
    return paired(rows, reference, seeds[:count].tolist(), seeds[count:].tolist())


def paired(
    rows: dict[str, dict[Any, dict[str, Any]]], reference: str, choosing: Any, measuring: Any
) -> pd.DataFrame:
    """`rows` are by algorithm and setting, and each holds its `costs` on the measuring seeds."""
    for label, own in rows.items():
        for setting, row in own.items():
            other = rows[reference].get(setting, {"costs": np.nan, "meets_limit": True})
            row["reference"] = reference
            row["difference"], row["difference_interval"] = mean_interval(
                row["costs"] - other["costs"]
            )
            row["verdict"] = "reference" if label == reference else _verdict(row, other)
            row["note"] = row.pop("note")
    order = dict.fromkeys(setting for own in rows.values() for setting in own)
    table = pd.DataFrame(
        own[setting] for setting in order for own in rows.values() if setting in own
    )
    table.attrs = {"choosing_seeds": choosing, "measuring_seeds": measuring}
    return table.drop(columns="costs")


def as_chosen(results: xr.DataTree, table: pd.DataFrame | None) -> xr.DataTree:
    """The table's measuring seeds, with its step sizes marked, so that `choose` takes no others."""
    if table is None:
        return results
    if not {"algorithm", "step_sizes"} <= set(getattr(table, "columns", ())):
        raise InputError("choice must be a table from dtc.compare or dtc.best_step_sizes.")
    marked = {}
    for label, group in groups(results).items():
        settings, steps = setting_dims(group), step_size_dims(group)
        mark = np.zeros([group.sizes[name] for name in (*settings, *steps)], bool)
        columns = {k: f"{k}_setting" if f"{k}_setting" in table else k for k in settings}
        try:
            for row in table[table["algorithm"] == label].to_dict("records"):
                where = {name: row[column] for name, column in columns.items()} | row["step_sizes"]
                if row["step_sizes"] or not steps:
                    mark[tuple(group.indexes[k].get_loc(where[k]) for k in (*settings, *steps))] = (
                        True
                    )
            group = group.sel(seed=table.attrs.get("measuring_seeds", slice(None)))
        except KeyError as error:
            raise InputError(
                f"choice holds {error}, which {label!r} lacks. Give a table of these results."
            ) from None
        marked[label] = group.assign({CHOSEN: ((*settings, *steps), mark)})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=results.attrs), **marked})


def _rows(label: str, group: xr.Dataset, limit: Limit, count: int) -> dict[Any, dict[str, Any]]:
    choosing, measuring = group.isel(seed=slice(count)), group.isel(seed=slice(count, None))
    choice, settings = choose(choosing, limit), setting_dims(group)
    names = [name for name in ("mean_cost", "worst_violation", "hard_violation") if name in group]
    chosen = measuring[[*names, "status"]].compute().isel(choice.positions)
    sound = (chosen["status"] == Status.SOUND) & choice.found
    values = {
        name: chosen[name].where(sound).transpose(*settings, "seed").values.astype(float)
        for name in names
    }
    rows = {}
    for at, best in enumerate(best_rows(label, choosing, limit, _ADDED).to_dict("records")):
        keys = list(best)[: list(best).index("step_sizes")]
        row: dict[str, Any] = {str(key): best[key] for key in (*keys, "step_sizes")}
        own = {name: each.reshape(-1, each.shape[-1])[at] for name, each in values.items()}
        for name in names:
            row[name], row[f"{name}_interval"] = mean_interval(own[name])
        row["meets_limit"], row["costs"] = bool(row[limit.measure] <= limit), own["mean_cost"]
        notes = [best["note"].replace("none meets the limit", "never meets the violation limit")]
        if best["step_sizes"] and np.isnan(row["mean_cost"]):
            notes.append("a measuring seed is flagged or missing")
        elif best["meets_limit"] and not row["meets_limit"]:
            notes.append("over the limit on the measuring seeds")
        row["note"] = "; ".join(filter(None, notes))
        rows[tuple(best[key] for key in keys[1:])] = row
    return rows


def _verdict(row: dict[str, Any], reference: dict[str, Any]) -> str:
    if np.isnan(row["difference"]):
        return "no result"
    if abs(row["difference"]) <= row["difference_interval"]:
        return UNCLEAR
    # A lower cost that is bought with violation is no win.
    if row["difference"] < 0:
        return "cheaper" if row["meets_limit"] else "cheaper, but over the limit"
    return (
        "costlier" if reference["meets_limit"] else "costlier, but the reference is over the limit"
    )
