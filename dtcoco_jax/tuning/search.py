"""One algorithm's search, for all its delays at once."""

from collections.abc import Callable

import numpy as np
import optax

from ..engine import Executor, Study, play_all
from ..errors import InputError
from ..spec import TuneSpec
from .descent import Descent
from .population import ROUND, Population
from .scores import Goal, Objective, Scores, score, tuning_limit
from .space import Space

Arrays = dict[str, np.ndarray]
"""By name, over (candidate, delay, seed)."""
Watcher = Callable[[Arrays, Arrays], object]
"""Is shown each round's step sizes and results."""


def round_sizes(options: TuneSpec) -> list[int]:
    """The population gets what the descent leaves of the budget, and at least half of it."""
    half = (options.budget + 1) // 2
    count = max(options.budget - options.starts * options.iterations, half)
    return [min(ROUND, count - used) for used in range(0, count, ROUND)]


class Search:
    """On the first `tuning_seeds` of the study's seeds. The others are held out."""

    def __init__(
        self,
        study: Study,
        space: Space,
        tuning_seeds: int,
        objective: Objective,
    ) -> None:
        self._study = study
        self.space = space
        self.goal = Goal(objective, study.spec.violation_measure, study.cases[0].horizon)
        self.limit = tuning_limit(study.spec)
        self.tuning_seeds = tuning_seeds
        self.held_out_seeds = len(study.spec.seeds) - tuning_seeds
        options = study.spec.tune
        delays = study.grids[space.label].delays[0]
        self._groups = np.arange(len(delays)).reshape((-1, 1) if options.per_delay else (1, -1))
        """For each population, the positions of its delays."""
        self.populations = [
            Population(space, delays[group], self.limit, with_scouts=True) for group in self._groups
        ]
        self.descents: list[Descent] = []

    def run(
        self,
        executor: Executor,
        watch: Watcher,
        optimizer: optax.GradientTransformation | None = None,
    ) -> None:
        options = self._study.spec.tune
        seeds = slice(self.tuning_seeds)
        sizes = round_sizes(options)
        for done, count in enumerate(sizes):
            points = [each.propose(count, done / len(sizes), seeds) for each in self.populations]
            played = self._play(executor, watch, points, ())
            for population, tried, scores in zip(self.populations, points, played, strict=True):
                population.record(tried, scores, population.owners(count))
        self._require_finite_objective()
        if not options.iterations:
            return

        self.descents = [
            Descent(each, options.starts, options.iterations, optimizer)
            for each in self.populations
        ]
        # A step size that the rule derives from a searched one moves with it.
        moving = tuple(self.space.slopes(points[0], self.populations[0].delays, seeds))
        for _ in range(options.iterations):
            points = [descent.points for descent in self.descents]
            played = self._play(executor, watch, points, moving)
            for descent, scores in zip(self.descents, played, strict=True):
                descent.step(scores)

    def population_at(self, position: int) -> Population:
        """The one that covers the delay at this position among the spec's."""
        return self.populations[position // self._groups.shape[1]]

    def best_point(self, position: int) -> np.ndarray:
        return self.population_at(position).best()[0] if self.space.names else np.empty(0)

    def disagreement(self, position: int) -> float:
        return self.population_at(position).disagreement() if self.space.names else np.nan

    def chosen(self, position: int) -> dict[str, float]:
        """The best of the searched step sizes at that delay, and the fixed ones."""
        shortest = self.population_at(position).delays.min()
        chosen = self.space.chosen(self.best_point(position), shortest)
        return {name: float(value) for name, value in chosen.items()}

    def _play(
        self,
        executor: Executor,
        watch: Watcher,
        points: list[np.ndarray],
        differentiate: tuple[str, ...],
    ) -> list[Scores]:
        """Each population's points at its own delays, all in one batch."""
        seeds = slice(self.tuning_seeds)
        shape = (len(points[0]), self._groups.shape[1], self.tuning_seeds)
        parts = [
            self.space.step_sizes(tried, population.delays, seeds)
            for tried, population in zip(points, self.populations, strict=True)
        ]
        step_sizes = {
            name: np.concatenate([np.broadcast_to(part[name], shape) for part in parts], axis=1)
            for name in parts[0]
        }
        at = (self._groups.ravel(), np.arange(self.tuning_seeds))
        results = play_all(self._study, executor, self.space.label, step_sizes, at, differentiate)
        watch(step_sizes, results)

        scores = []
        for tried, population, group in zip(points, self.populations, self._groups, strict=True):
            own = {name: values[:, group] for name, values in results.items()}
            slopes = self.space.slopes(tried, population.delays, seeds)
            scores.append(score(own, slopes, self.goal, self.limit, self.held_out_seeds))
        return scores

    def _require_finite_objective(self) -> None:
        for population in self.populations:
            _, best = population.best()
            if population.has_sound_run() and not np.isfinite(best.objective):
                raise InputError(
                    "objective was NaN or infinite at all the step sizes tried for "
                    f"[algorithm.{self.space.label}], also where the runs were sound. Look in it "
                    "for a division by 0, or a logarithm or a root of a negative number."
                )
