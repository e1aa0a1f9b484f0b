"""The main search alone, for those who want every setting that it tries.

No seed is held out, so it aims at the limit itself.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pandas as pd

from ..engine import build_study, local_executor, play_all
from ..results import SUMMARISED, Limit
from ..spec import Spec
from .population import Population
from .scores import Goal, mean_cost, score, tuning_limit
from .search import round_sizes
from .space import Space


def explore(spec: Spec) -> pd.DataFrame:
    """The settings tried for the spec's one algorithm and delay, with their means."""
    return explore_each(spec, [tuning_limit(spec)])[0]


def explore_each(
    spec: Spec, limits: Sequence[Limit], tell: Callable[[float], None] = lambda _: None
) -> list[pd.DataFrame]:
    """As `explore`, under each of `limits`. `tell` is given the share of the rounds that is done.

    The searches share each round's batch. A setting that several try, as they all do in their
    first rounds, is played once.
    """
    study = build_study(spec)
    space = Space(study, next(iter(spec.algorithms)), keep_theorems=False, widen=spec.tune.widen)
    delays = study.grids[space.label].delays[0]
    seeds = slice(len(spec.seeds))
    at = (np.arange(len(delays)), np.arange(len(spec.seeds)))
    populations = [Population(space, delays, limit) for limit in limits]
    tables: list[list[pd.DataFrame]] = [[] for _ in limits]
    sizes = round_sizes(spec.tune)
    with local_executor(study) as executor:
        for done, count in enumerate(sizes):
            points = [each.propose(count, done / len(sizes), seeds) for each in populations]
            distinct, places = np.unique(np.concatenate(points), axis=0, return_inverse=True)
            shape = (len(distinct), *map(len, at))
            step_sizes = {
                name: np.broadcast_to(values, shape)
                for name, values in space.step_sizes(distinct, delays, seeds).items()
            }
            results = play_all(study, executor, space.label, step_sizes, at, ())
            for number, population in enumerate(populations):
                limit = limits[number]
                tried = points[number]
                rows = places.reshape(-1, count)[number]
                own = {name: values[rows] for name, values in results.items()}
                goal = _cheapest(limit.measure, study.cases[0].horizon)
                scores = score(own, space.slopes(tried, delays, seeds), goal, limit, held_out=0)
                population.record(tried, scores, population.owners(count))
                settings = {name: step_sizes[name][rows, 0, 0] for name in space.names}
                means = {name: own[name].mean((1, 2)) for name in SUMMARISED}
                tables[number].append(pd.DataFrame(settings | means))
            tell((done + 1) / len(sizes))
    return [pd.concat(table, ignore_index=True) for table in tables]


@cache
def _cheapest(measure: str, horizon: int) -> Goal:
    """It may be shared, since this objective reads no variable."""
    return Goal(mean_cost, measure, horizon)
