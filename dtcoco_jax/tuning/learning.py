"""Descent on weights and schedules, under the violation limit, from the best plain step sizes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from ..engine import Study
from ..spec import TuneSpec
from .factors import Factors, Logs
from .reverse_mode import Differentiable
from .scores import Goal, sensitivities
from .search import Search
from .space import Document, StepSizes

_FIRST_RATE = 0.08
_LAST_SHARE = 0.03
"""Of the first rate."""
_PENALTY = 0.01
_MULTIPLIER_RATE = 0.001
"""Both are shares of the objective for each unit of violation."""
_WIDEST_LOG = 9.0

Path = list[tuple[float, float]]
"""The objective and the violation at each step."""


class Learned(NamedTuple):
    tables: Document
    """`weights` and `schedule`, as in a spec."""
    path: Path
    improved: bool


class Evaluation(NamedTuple):
    logs: Logs
    objective: float
    cautious: float
    violation: float
    sensitivities: dict[str, np.ndarray]
    """Of the objective and the cautious violation, to each measure of each run."""


def learn(
    study: Study,
    search: Search,
    optimizer: optax.GradientTransformation | None,
    count_done: Callable[[int], None],
    verify: bool,
) -> list[Learned]:
    """One for each of the spec's delays."""
    space = search.space
    factors = Factors(study, space.label, space.own_names)
    seeds = slice(search.tuning_seeds)
    found = []
    with study.precision():
        runs = Differentiable(
            study, space.label, factors, np.array(study.spec.seeds[seeds]), verify
        )
        for population in search.populations:
            delays = population.delays
            sizes = space.step_sizes(population.best()[0], delays, seeds)
            shape = (len(delays), search.tuning_seeds)
            by_delay: dict[int, StepSizes] = {
                int(delay): {k: np.broadcast_to(v, shape)[position] for k, v in sizes.items()}
                for position, delay in enumerate(delays)
            }
            learning = Learning(runs, by_delay, search.goal, search.held_out_seeds)
            best, path = learning.descend(factors, study.spec.tune, optimizer, count_done)
            improved = any(np.any(logs) for logs in jax.tree.leaves(best.logs))
            found += [Learned(factors.as_tables(best.logs), path, improved)] * len(delays)
    return found


class Learning:
    """For one group of delays. `sizes` has the plain step sizes at each of them."""

    def __init__(
        self, runs: Differentiable, sizes: dict[int, StepSizes], goal: Goal, held_out: int
    ) -> None:
        self._runs = runs
        self._sizes = sizes
        self._goal = goal
        self._held_out = held_out

    def evaluate(self, logs: Logs) -> Evaluation:
        by_delay = [self._runs.totals(logs, sizes, delay) for delay, sizes in self._sizes.items()]
        # As one candidate, over (delay, seed).
        totals = {name: np.stack([one[name].T for one in by_delay])[None] for name in by_delay[0]}
        by_measure, values = sensitivities(totals, self._goal, self._held_out)
        objective, cautious, violation = values[0]
        by_measure = {name: each[0] for name, each in by_measure.items()}
        return Evaluation(logs, objective, cautious, violation, by_measure)

    def slope(self, at: Evaluation, mix: tuple[float, float]) -> np.ndarray:
        """Of mix · (objective, cautious), with a row for each run."""
        rows = []
        for position, (delay, sizes) in enumerate(self._sizes.items()):
            weights = {
                name: np.moveaxis(np.tensordot(mix, each[:, position], 1), 0, -1)
                for name, each in at.sensitivities.items()
            }
            slopes = self._runs.slopes(at.logs, sizes, delay, weights)
            rows.append(np.concatenate(jax.tree.leaves(slopes)).T)
        return np.concatenate(rows)

    def descend(
        self,
        factors: Factors,
        options: TuneSpec,
        optimizer: optax.GradientTransformation | None,
        count_done: Callable[[int], None],
    ) -> tuple[Evaluation, Path]:
        """The best point met, by the method of multipliers; and the path."""
        limit = options.violation_limit
        point, unravel = ravel_pytree(factors.first())
        start = self.evaluate(factors.first())
        if not np.isfinite(start.objective):
            return start, []
        objective_unit = max(abs(start.objective), 1e-30)
        margin = start.cautious - start.violation
        violation_unit = max(abs(limit) if np.isfinite(limit) else 0, margin, 1e-9)

        optimizer = optimizer or _default_optimizer(options.learning_steps)
        state = optimizer.init(point)
        # A new function, since `jit` would remember a schedule of the user's as it once was.
        update = jax.jit(lambda *arguments: optimizer.update(*arguments))
        best = start
        current = start
        path: Path = []
        multiplier = 0.0
        step_share = 1.0
        usual_size = np.inf
        for _ in range(options.learning_steps):
            path.append((current.objective, current.violation))
            if np.isfinite(current.objective + current.cautious):
                excess = (current.cautious - limit) / violation_unit
                weight = max(multiplier + _PENALTY * np.clip(excess, -1e9, 10), 0)
                multiplier = max(multiplier + _MULTIPLIER_RATE * np.clip(excess, -1, 1), 0)
                by_run = self.slope(current, (1 / objective_unit, weight / violation_unit))
                slope, usual_size = _clipped_sum(by_run, usual_size)
                move, state = update(slope.astype(point.dtype), state, point)
                point = np.clip(point + step_share * np.nan_to_num(move), -_WIDEST_LOG, _WIDEST_LOG)
            else:
                point = ravel_pytree(best.logs)[0]
                step_share /= 2
            current = self.evaluate(factors.rounded(unravel(point)))
            if _improves(current, best, limit):
                best = current
            count_done(1)
        return best, path


def _default_optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, max(steps, 1), _LAST_SHARE), b2=0.99)


def _clipped_sum(rows: np.ndarray, usual: float) -> tuple[np.ndarray, float]:
    """The sum over runs, where none counts for much more than is usual; and the new usual size."""
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(rows, axis=1)
    rows = rows[np.isfinite(sizes)]
    sizes = sizes[np.isfinite(sizes)]
    if not sizes.any():
        return np.zeros(rows.shape[1]), usual
    typical = min(float(np.median(sizes[sizes > 0])), 3 * usual)
    shares = 3 * typical / np.maximum(sizes, 3 * typical)
    usual = typical if usual == np.inf else 0.9 * usual + 0.1 * typical
    return shares @ rows, usual


def _improves(new: Evaluation, best: Evaluation, limit: float) -> bool:
    """From a start within the limit, the cost may only fall and the margin may only grow."""
    if not np.isfinite(new.objective + new.cautious):
        return False
    if best.violation > limit:
        return new.violation < best.violation
    keeps_margin = new.cautious <= max(limit, best.cautious)
    return keeps_margin and new.violation <= limit and new.objective < best.objective
