"""Descent on weights and schedules, under the violation limit, from the best plain step sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from ..spec import TuneSpec
from .factors import Factors, Logs
from .reverse_mode import Differentiable
from .scores import Goal, sensitivities

_RATE, _LAST_SHARE = 0.08, 0.03
_STIFFNESS, _PRICE_RATE = 0.01, 0.001
"""Of the penalty and of its multiplier: shares of the objective for each unit of violation."""
_WIDEST_LOG = 9.0


class Judged(NamedTuple):
    logs: Logs
    objective: float
    cautious: float
    violation: float
    sensitivities: dict[str, np.ndarray]
    """Of the first two, to each measure of each run."""


def default_optimizer(steps: int) -> Any:
    return optax.adam(optax.cosine_decay_schedule(_RATE, max(steps, 1), _LAST_SHARE), b2=0.99)


class Learning:
    """For one group of delays. `sizes` has the plain step sizes at each of them."""

    def __init__(
        self, runs: Differentiable, sizes: dict[int, Any], goal: Goal, held_out: int
    ) -> None:
        self._runs, self._sizes, self._goal, self._held_out = runs, sizes, goal, held_out

    def judge(self, logs: Logs) -> Judged:
        by_delay = [self._runs.totals(logs, sizes, delay) for delay, sizes in self._sizes.items()]
        totals = {
            k: np.stack([np.moveaxis(one[k], -1, 0) for one in by_delay])[None] for k in by_delay[0]
        }
        by_measure, values = sensitivities(totals, self._goal, self._held_out)
        return Judged._make(
            (logs, *values[0], {name: each[0] for name, each in by_measure.items()})
        )

    def slope(self, at: Judged, mix: tuple[float, float]) -> np.ndarray:
        """Of mix · (objective, cautious), with a row for each run."""
        rows = []
        for place, (delay, sizes) in enumerate(self._sizes.items()):
            weights = {
                name: np.moveaxis(np.tensordot(mix, each[:, place], 1), 0, -1)
                for name, each in at.sensitivities.items()
            }
            slopes = self._runs.slopes(at.logs, sizes, delay, weights)
            rows.append(np.concatenate(jax.tree.leaves(slopes)).T)
        return np.concatenate(rows)

    def descend(
        self, factors: Factors, options: TuneSpec, optimizer: Any, count_done: Callable[[int], None]
    ) -> tuple[Judged, list[tuple[float, float]]]:
        """The best point met, and the objective and the violation at each step."""
        limit, (point, unravel) = options.violation_limit, ravel_pytree(factors.first())
        start = best = at = self.judge(factors.first())
        scale = max(abs(start.objective), 1e-30)
        unit = max(abs(limit) if np.isfinite(limit) else 0, start.cautious - start.violation, 1e-9)
        optimizer = optimizer or default_optimizer(options.learning_steps)
        state, update, path = optimizer.init(point), jax.jit(optimizer.update), []
        price, pace, usual = 0.0, 1.0, np.inf
        for _ in range(options.learning_steps if np.isfinite(start.objective) else 0):
            path.append((at.objective, at.violation))
            if np.isfinite(at.objective + at.cautious):
                excess = (at.cautious - limit) / unit
                pressure = max(price + _STIFFNESS * np.clip(excess, -1e9, 10), 0)
                price = max(price + _PRICE_RATE * np.clip(excess, -1, 1), 0)
                slope, usual = _tamed(self.slope(at, (1 / scale, pressure / unit)), usual)
                move, state = update(slope.astype(point.dtype), state, point)
                point = np.clip(point + pace * np.nan_to_num(move), -_WIDEST_LOG, _WIDEST_LOG)
            else:
                point, pace = ravel_pytree(best.logs)[0], pace / 2
            at = self.judge(factors.rounded(unravel(point)))
            best = at if _improves(at, best, limit) else best
            count_done(1)
        return best, path


def _tamed(rows: np.ndarray, usual: float) -> tuple[np.ndarray, float]:
    """The sum over runs, where none counts for much more than is usual; and the new usual size."""
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(rows, axis=1)
    rows, sizes = rows[np.isfinite(sizes)], sizes[np.isfinite(sizes)]
    if not sizes.any():
        return np.zeros(rows.shape[1]), usual
    typical = min(float(np.median(sizes[sizes > 0])), 3 * usual)
    shares = 3 * typical / np.maximum(sizes, 3 * typical)
    return shares @ rows, typical if usual == np.inf else 0.9 * usual + 0.1 * typical


def _improves(new: Judged, best: Judged, limit: float) -> bool:
    """From a start within the limit, the cost may only fall and the margin may only grow."""
    if not np.isfinite(new.objective + new.cautious):
        return False
    if best.violation > limit:
        return new.violation < best.violation
    keeps_margin = new.cautious <= max(limit, best.cautious)
    return keeps_margin and new.violation <= limit and new.objective < best.objective
