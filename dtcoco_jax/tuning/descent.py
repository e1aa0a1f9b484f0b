"""Projected descent from several starts, with optax."""

from typing import Any

import jax
import numpy as np
import optax

from .scores import Scores
from .space import Space

_FIRST_STEP, _LAST_STEP = 0.7, 0.05
"""In log space. The first is about half of the coarse grid's spacing."""
_RESTORING = 1.5
"""The longest move back towards the limit, in steps."""


def default_optimizer() -> Any:
    return optax.sgd(1.0, momentum=0.0)


def ranking(scores: Scores, limit: float) -> np.ndarray:
    """Best first: within the limit with its margin, within it, least over it, flagged."""
    sound = np.isfinite(scores.objective) & np.isfinite(scores.cautious)
    tier = np.select([~sound, scores.cautious <= limit, scores.violation <= limit], [3, 0, 1], 2)
    return np.lexsort((np.where(tier == 2, scores.violation, scores.objective), tier))


class Descent:
    """The search for one group of delays. `points` are the next ones to evaluate."""

    def __init__(
        self,
        space: Space,
        delays: np.ndarray,
        limit: float,
        iterations: int,
        optimizer: Any,
    ) -> None:
        self._space, self.delays, self._limit = space, delays, limit
        self._steps = np.geomspace(_FIRST_STEP, _LAST_STEP, max(iterations, 1))
        self._optimizer = optimizer
        self._seen: list[tuple[np.ndarray, Scores]] = []
        self.path: list[tuple[np.ndarray, Scores]] = []

    def begin(self, points: np.ndarray, scores: Scores, starts: int) -> None:
        scores = self._note(points, scores)
        order = ranking(scores, self._limit)
        _, first = np.unique(points[order], axis=0, return_index=True)
        self.points = points[np.resize(order[np.sort(first)], starts)]
        self._state = jax.vmap(self._optimizer.init)(self.points)

    def step(self, scores: Scores) -> None:
        scores = self._note(self.points, scores)
        step = self._steps[len(self.path)]
        self.path.append((self.points, scores))
        direction = self._direction(scores, step)
        lost = ~np.isfinite(direction).all(axis=1, keepdims=True)
        moves, self._state = jax.vmap(self._optimizer.update)(
            np.where(lost, 0, -direction), self._state, self.points
        )
        # A start with no usable gradient heads for the best point that any has found.
        retreat = (self.best()[0] - self.points) / 2
        moves = np.where(lost | ~np.isfinite(moves), retreat, moves)
        self.points = self._space.project(self.points + moves, self.delays.min())

    def best(self) -> tuple[np.ndarray, Scores]:
        """Of every point evaluated, the coarse ones included."""
        points, scores = jax.tree.map(lambda *parts: np.concatenate(parts), *self._seen)
        index = ranking(scores, self._limit)[0]
        return points[index], Scores._make(part[index] for part in scores)

    def _note(self, points: np.ndarray, scores: Scores) -> Scores:
        allowed = self._space.allowed(points, self.delays.min())
        scores = Scores._make(np.where(allowed, part.T, np.nan).T for part in scores)
        self._seen.append((points, scores))
        return scores

    def _direction(self, scores: Scores, step: float) -> np.ndarray:
        """A step down the objective, bent so that it ends within the linearised limit.

        Only the gradients' directions set its length, so one that explodes does no harm.
        """
        free = np.ones(self.points.shape, bool)
        with np.errstate(all="ignore"):
            for _ in range(self.points.shape[1] + 1):
                down = -step * _unit(scores.objective_gradient * free)
                normal = scores.cautious_gradient * free
                length = np.linalg.norm(normal, axis=1)
                excess = scores.cautious - self._limit + np.sum(normal * down, axis=1)
                back = np.clip(excess / np.maximum(length, 1e-300), 0, (1 + _RESTORING) * step)
                move = down - back[:, None] * _unit(normal)
                free &= ~((self.points <= self._space.lower) & (move < 0))
                free &= ~((self.points >= self._space.upper) & (move > 0))
        return np.asarray(move)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300))
