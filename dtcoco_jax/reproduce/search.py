"""Step-size searches, in mW: one coarse grid, then finer grids around each goal's best."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..results import SUMMARISED, preference, sound_mean, step_size_names
from . import design
from .design import BASELINE, DRIFT_PLUS_PENALTY, DTC_OCO, ONLY_DELAYED, ONLY_PREVIOUS, Sweeper

Cell = tuple[str, int]
"""A pattern and a delay."""


class Family(NamedTuple):
    method: str
    fixed: dict[str, Any]
    ranges: dict[str, tuple[float, float, int]]
    """For each searched step size, a log range and its number of points."""
    also_zero: str = ""


class Goal(NamedTuple):
    """The lowest cost among `methods` with `measure` at most `limit`."""

    methods: tuple[str, ...]
    measure: str
    limit: float


_WEIGHT, _GAMMA = (2.0, 5e3, 14), (0.1, 6.0, 9)
# Each grid fills batches of 128 runs, so that coarse and fine grids share their compilations.
FAMILIES = {
    "double": Family(
        DTC_OCO,
        {"name": "dtc_oco"},
        {"alpha": (1, 1e3, 7), "eta": (3, 3e3, 7), "gamma": (0.25, 4, 5)},
    ),
    "delayed": Family(
        ONLY_DELAYED, {"name": "dtc_oco", "eta": 0.0}, {"alpha": _WEIGHT, "gamma": _GAMMA}
    ),
    "previous": Family(
        ONLY_PREVIOUS, {"name": "dtc_oco", "alpha": 0.0}, {"eta": _WEIGHT, "gamma": _GAMMA}
    ),
    "drift": Family(
        DRIFT_PLUS_PENALTY,
        {"name": "drift_plus_penalty"},
        {"V": (0.05, 50, 11), "alpha": (5, 5e4, 11)},
    ),
} | {
    f"saddle_{multiplier}": Family(
        BASELINE,
        {"name": "saddle_point", "multiplier": multiplier},
        {"primal_step": (1e-5, 0.1, 12), "dual_step": (0.02, 50, 10), "damping": (1e-3, 10, 5)},
        also_zero="damping",
    )
    for multiplier in ("delayed", "latest")
}


def best_for(tried: pd.DataFrame, goal: Goal) -> pd.Series:
    """The cheapest row that meets the goal, or else the one that comes closest."""
    rows = tried[tried["method"].isin(goal.methods)].dropna(subset=list(SUMMARISED))
    return rows.iloc[preference(rows["mean_cost"], rows[goal.measure], goal.limit)[0]]


def search(
    run: Sweeper, seeds: list[int], goals: Mapping[Cell, Mapping[str, Goal]]
) -> dict[Cell, pd.DataFrame]:
    """For each cell, everything tried: family, method, fields, and the measures' means."""
    methods = {
        method for each in goals.values() for goal in each.values() for method in goal.methods
    }
    coarse = {name: f.fixed | _coarse(f) for name, f in FAMILIES.items() if f.method in methods}
    groups = run("search", coarse, seeds=seeds, curve_points=0)
    everything = {}
    for (pattern, delay), wanted in goals.items():
        cell = {"pattern": pattern, "delay": delay}
        tried = pd.concat([_rows(name, group.sel(cell)) for name, group in groups.items()])
        for zoom in range(1, design.ZOOMS + 1):
            grids = _finer_grids(tried, wanted, zoom)
            tables = {label: FAMILIES[name].fixed | grid for label, (name, grid) in grids.items()}
            # Not stored: writing these small grids takes about as long as running them.
            finer = run(None, tables, seeds=seeds, curve_points=0, pattern=pattern, delay=[delay])
            found = (_rows(grids[k][0], group.sel(delay=delay)) for k, group in finer.items())
            tried = pd.concat([tried, *found])
        everything[pattern, delay] = tried.reset_index(drop=True)
    return everything


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def _coarse(family: Family) -> dict[str, list[float]]:
    return {
        name: [0.0] * (name == family.also_zero) + _rounded(np.geomspace(*span))
        for name, span in family.ranges.items()
    }


def _finer_grids(
    tried: pd.DataFrame, goals: Mapping[str, Goal], zoom: int
) -> dict[str, tuple[str, dict[str, Any]]]:
    """By label, a family and a grid around its best for a goal. Goals may share a grid."""
    grids: list[tuple[str, dict[str, Any]]] = []
    for goal in goals.values():
        for name, family in FAMILIES.items():
            if family.method not in goal.methods:
                continue
            centre = best_for(tried[tried["family"] == name], goal)["fields"]
            free = [step for step in family.ranges if centre[step] > 0]
            offsets = np.linspace(-1, 1, 5 if len(free) == 3 else 11)
            grid = {step: centre[step] for step in family.ranges}
            for step in free:
                low, high, count = family.ranges[step]
                reach = (high / low) ** (1 / (count - 1) / 2 ** (zoom - 1))
                grid[step] = _rounded(centre[step] * reach**offsets)
            if (name, grid) not in grids:
                grids.append((name, grid))
    return {f"{name}_{index}": (name, grid) for index, (name, grid) in enumerate(grids)}


def _rows(name: str, group: xr.Dataset) -> pd.DataFrame:
    means = xr.Dataset({measure: sound_mean(group, measure) for measure in SUMMARISED})
    table = means.to_dataframe().reset_index()
    family = FAMILIES[name]
    fields = [family.fixed | steps for steps in table[step_size_names(group)].to_dict("records")]
    return table[list(SUMMARISED)].assign(
        family=name, method=family.method, fields=pd.Series(fields)
    )
