"""What a table shows beside cost and violation: regrets, and the problem's own measures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..display import printable
from ..results import first_group, groups, mean_interval, setting_dims, step_size_dims
from ..spec import BENCHMARKS
from .forecasts import with_foresight_notes


class Measured(NamedTuple):
    table: pd.DataFrame
    """With a column and an `_interval` for each name below, beside those that it had."""
    regrets: list[str]
    own: list[str]
    units: dict[str, str]


def own_measures(group: xr.Dataset) -> list[str]:
    return str(group.attrs.get("measures", "")).split()


def spelt(name: str) -> str:
    return printable(name).replace("long_term", "long-term").replace("_", " ")


def measured(table: pd.DataFrame, results: xr.DataTree | None) -> Measured:
    """On the runs behind each row of `table`. What is limited has its column already."""
    if results is None:
        return Measured(table, [], [], {})
    first = first_group(results)
    regrets = [f"{kind}_regret" for kind in BENCHMARKS]
    names = [*regrets, "feasible_dynamic_regret", "competitive_ratio", *own_measures(first)]
    names = [name for name in names if name in first and name not in table]
    columns = _columns(table, results, names)
    if "dynamic_regret" not in columns or _is_whole(table, columns):
        columns.pop("feasible_dynamic_regret", None)
    shown = [name for name in names if np.isfinite(columns.get(name, [])).any()]
    added = {name + end: columns[name + end] for name in shown for end in ("", "_interval")}
    table = with_foresight_notes(table.assign(**added), results)
    own = [name for name in shown if name in own_measures(first)]
    units = {str(name): printable(first[name].attrs.get("units", "")) for name in first.data_vars}
    if "cost_unit" in table:  # it has a column of its own
        units = {k: unit for k, unit in units.items() if not k.endswith(("_cost", "_regret"))}
    return Measured(table, [name for name in shown if name not in own], own, units)


def _is_whole(table: pd.DataFrame, columns: dict[str, np.ndarray]) -> bool:
    """Whether every row with a result has a dynamic regret over all slots."""
    return bool(np.isfinite(columns["dynamic_regret"][table["mean_cost"].notna()]).all())


def _columns(
    table: pd.DataFrame, results: xr.DataTree, names: Sequence[str]
) -> dict[str, np.ndarray]:
    seeds = table.attrs.get("measuring_seeds", slice(None))
    columns = {
        name + end: np.full(len(table), np.nan) for name in names for end in ("", "_interval")
    }
    for label, group in groups(results).items():
        at = np.flatnonzero((table["algorithm"] == label) & table["mean_cost"].notna())
        rows = table.iloc[at]
        stored = [name for name in names if name in group]
        if rows.empty or not stored:
            continue
        runs = group[["status", *stored]].sel(seed=seeds).isel(_positions(group, rows))
        is_one_run = rows["mean_cost_interval"].isna()
        for name in stored:
            mean, half_width = mean_interval(runs[name].transpose(..., "seed").values, -1)
            columns[name][at] = mean
            columns[f"{name}_interval"][at] = np.where(is_one_run, np.nan, half_width)
    return columns


def _positions(group: xr.Dataset, rows: pd.DataFrame) -> dict[str, xr.Variable]:
    wanted = {
        name: rows[f"{name}_setting" if f"{name}_setting" in rows else name].tolist()
        for name in setting_dims(group)
    }
    wanted |= {name: [each[name] for each in rows["step_sizes"]] for name in step_size_dims(group)}
    return {
        name: xr.Variable("table row", [group.indexes[name].get_loc(value) for value in values])
        for name, values in wanted.items()
    }
