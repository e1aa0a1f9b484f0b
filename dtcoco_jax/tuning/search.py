"""One algorithm's search, for all its delays at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..engine import Executor, Study, build_study, local_executor, play_all
from ..results import SUMMARISED
from ..spec import Spec, TuneSpec
from .descent import Descent
from .population import ROUND, Population
from .scores import Goal, Objective, Scores, mean_cost, score
from .space import Space


def round_sizes(options: TuneSpec) -> list[int]:
    """The population gets what the descent leaves of the budget, and at least half of it."""
    count = max(options.budget - options.starts * options.iterations, -(-options.budget // 2))
    return [min(ROUND, count - used) for used in range(0, count, ROUND)]


class Search:
    """On the first `known` of the study's seeds. The others are held out."""

    def __init__(
        self, study: Study, executor: Executor, space: Space, known: int, objective: Objective
    ) -> None:
        self._study, self._executor, self.space, self._known = study, executor, space, known
        self.goal = Goal(objective, study.spec.violation_measure, study.cases[0].horizon)
        delays, options = study.grids[space.label].delays[0], study.spec.tune
        self._groups = np.arange(len(delays)).reshape((-1, 1) if options.per_delay else (1, -1))
        self.populations = [
            Population(space, delays[group], options.violation_limit) for group in self._groups
        ]
        self.descents: list[Descent] = []
        self.watch: Callable[[dict[str, Any], dict[str, np.ndarray]], Any] = lambda *_: None
        """Is shown each round's step sizes and results."""

    def run(self, optimizer: Any) -> None:
        options, seeds = self._study.spec.tune, slice(self._known)
        sizes = round_sizes(options)
        for done, count in enumerate(sizes):
            points = [each.propose(count, done / len(sizes), seeds) for each in self.populations]
            for each, at, scores in zip(
                self.populations, points, self._play(points, ()), strict=True
            ):
                each.note(at, scores)
        if not options.iterations:
            return
        self.descents = [
            Descent(each, options.starts, options.iterations, optimizer)
            for each in self.populations
        ]
        # A step size that the rule derives from a searched one moves with it.
        moving = tuple(self.space.slopes(points[0], self.populations[0].delays, seeds))
        for _ in range(options.iterations):
            played = self._play([descent.points for descent in self.descents], moving)
            for descent, scores in zip(self.descents, played, strict=True):
                descent.step(scores)

    def _play(self, points: list[np.ndarray], differentiate: tuple[str, ...]) -> list[Scores]:
        space, seeds, groups = self.space, slice(self._known), self._groups
        shape, delays = (
            (len(points[0]), groups.shape[1], self._known),
            [p.delays for p in self.populations],
        )
        each = [space.step_sizes(*pair, seeds) for pair in zip(points, delays, strict=True)]
        step_sizes = {
            name: np.concatenate([np.broadcast_to(one[name], shape) for one in each], axis=1)
            for name in each[0]
        }
        at = (groups.ravel(), np.arange(self._known))
        results = play_all(self._study, self._executor, space.label, step_sizes, at, differentiate)
        self.watch(step_sizes, results)
        return [
            score(
                {name: values[:, group] for name, values in results.items()},
                space.slopes(at, own, seeds),
                self.goal,
                len(self._study.spec.seeds) - self._known,
            )
            for at, own, group in zip(points, delays, groups, strict=True)
        ]


def explore(spec: Spec) -> pd.DataFrame:
    """Every setting that a search tries for the spec's one algorithm and delay, with its means.

    No seed is held out, so the search aims at the limit itself.
    """
    study, rounds = build_study(spec), list[dict[str, Any]]()
    space = Space(study, next(iter(spec.algorithms)), False, spec.tune.widen)
    with local_executor(study) as executor:
        search = Search(study, executor, space, len(spec.seeds), mean_cost)
        search.watch = lambda sizes, results: rounds.append(
            {name: sizes[name][:, 0, 0] for name in space.names}
            | {name: results[name].mean((1, 2)) for name in SUMMARISED}
        )
        search.run(None)
    return pd.concat(map(pd.DataFrame, rounds), ignore_index=True)
