"""Each method's step sizes, in mW, by the search that tuning uses."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..backends import start
from ..results import SUMMARISED, Limit, preference
from ..spec import read_spec
from ..tuning import explore_each
from . import design
from .design import (
    BASELINE,
    DRIFT_PLUS_PENALTY,
    DTC_OCO,
    ONLY_DELAYED,
    ONLY_PREVIOUS,
    AlgorithmTable,
)
from .pace import Pace, search_work

Cell = tuple[str, int]
"""A pattern and a delay."""
Aim = tuple[str, float]
"""A measure and its limit."""
Searcher = Callable[..., dict[Cell, pd.DataFrame]]
"""`searched(goals, horizon=, **scenario settings)` gives what `search` does."""


class Family(NamedTuple):
    method: str
    fixed: AlgorithmTable
    intervals: dict[str, list[float]]


class Goal(NamedTuple):
    """The lowest cost among `methods` with `measure` at most `limit`."""

    methods: tuple[str, ...]
    measure: str
    limit: float


_WEIGHT = [2, 5e3]
_GAMMA = [0.1, 6]
FAMILIES = {
    "double": Family(
        DTC_OCO, {"name": "dtc_oco"}, {"alpha": [1, 1e3], "eta": [3, 3e3], "gamma": _GAMMA}
    ),
    "delayed": Family(
        ONLY_DELAYED, {"name": "dtc_oco", "eta": 0.0}, {"alpha": _WEIGHT, "gamma": _GAMMA}
    ),
    "previous": Family(
        ONLY_PREVIOUS, {"name": "dtc_oco", "alpha": 0.0}, {"eta": _WEIGHT, "gamma": _GAMMA}
    ),
    "drift": Family(
        DRIFT_PLUS_PENALTY, {"name": "drift_plus_penalty"}, {"V": [0.05, 50], "alpha": [5, 5e4]}
    ),
} | {
    f"saddle_{multiplier}": Family(
        BASELINE,
        {"name": "saddle_point", "multiplier": multiplier},
        {"primal_step": [1e-5, 0.1], "dual_step": [0.02, 50], "damping": [1e-4, 10]},
    )
    for multiplier in ("delayed", "latest")
}


def best_for(tried: pd.DataFrame, goal: Goal) -> pd.Series:
    """The cheapest row that meets the goal, or else the one that comes closest."""
    rows = tried[tried["method"].isin(goal.methods)].dropna(subset=list(SUMMARISED))
    order = preference(rows["mean_cost"].to_numpy(), rows[goal.measure].to_numpy(), goal.limit)
    return rows.iloc[int(order[0])]


def search(
    spec: dict[str, Any],
    goals: Mapping[Cell, Mapping[str, Goal]],
    pace: Pace,
) -> dict[Cell, pd.DataFrame]:
    """For each cell, everything tried: family, method, fields, and the measures' means.

    `spec` has the horizon, the seeds and the scenario.
    """

    def of_cell(pattern: str, delay: int) -> pd.DataFrame:
        cell = spec | {"delay": delay, "scenario": spec["scenario"] | {"pattern": pattern}}
        searches = searches_for(goals[pattern, delay])
        tables: dict[tuple[str, str, float], pd.DataFrame] = {}
        for name, aims in by_family(searches).items():
            with pace.step(search_work(spec["horizon"], len(aims))) as reach:
                found = _tried(cell, name, aims, reach)
            tables |= {(name, *aim): table for aim, table in zip(aims, found, strict=True)}
        return pd.concat([tables[each] for each in searches], ignore_index=True)

    def in_turn(cells: list[Cell]) -> dict[Cell, pd.DataFrame]:
        return {cell: of_cell(*cell) for cell in cells}

    # While one search chooses its next round, the other's has the cores.
    halves = [start(in_turn, list(goals)[first::2]) for first in (0, 1)]
    found = halves[0].result() | halves[1].result()
    return {cell: found[cell] for cell in goals}


def searches_for(goals: Mapping[str, Goal]) -> list[tuple[str, str, float]]:
    """Each one's family, measure and limit."""
    return list(
        dict.fromkeys(
            (name, goal.measure, goal.limit)
            for goal in goals.values()
            for name, family in FAMILIES.items()
            if family.method in goal.methods
        )
    )


def by_family(searches: Iterable[tuple[str, str, float]]) -> dict[str, list[Aim]]:
    aims: dict[str, list[Aim]] = {}
    for name, measure, limit in searches:
        aims.setdefault(name, []).append((measure, limit))
    return aims


def _tried(
    document: dict[str, Any], name: str, aims: list[Aim], reach: Callable[[float], None]
) -> list[pd.DataFrame]:
    family = FAMILIES[name]
    options = {"budget": design.BUDGET, "iterations": 0}
    tables = {"algorithm": {name: family.fixed | family.intervals}, "tune": options}
    spec = read_spec(document | tables | {"regret": False})

    def labelled(table: pd.DataFrame) -> pd.DataFrame:
        settings = table[list(family.intervals)].to_dict("records")
        fields = pd.Series([family.fixed | steps for steps in settings])
        return table[list(SUMMARISED)].assign(family=name, method=family.method, fields=fields)

    limits = [Limit(limit, measure) for measure, limit in aims]
    return list(map(labelled, explore_each(spec, limits, reach)))
