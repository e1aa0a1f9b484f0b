"""Projected descent from the best points of a population, with optax."""

import jax
import numpy as np
import optax

from ..errors import InputError, explained
from .population import Population
from .scores import Scores

_FIRST_STEP = 0.05
_LAST_STEP = 0.005
"""As shares of each interval in log space."""
_RESTORING = 1.5
"""The longest move back towards the limit, in steps."""


def check_optimizer(optimizer: optax.GradientTransformation) -> None:
    point = np.zeros(2, np.float32)
    try:
        jax.eval_shape(lambda at: optimizer.update(at, optimizer.init(at), at), point)
    except (TypeError, AttributeError) as error:
        raise InputError(
            "optimizer must be an optax optimiser that works from gradients alone, such as "
            "optax.adam(0.1). One with a line search, such as optax.lbfgs, would need to call the "
            f"objective itself. Trying it gave {explained(error)}"
        ) from error


class Descent:
    """`points` are the next ones to evaluate. The population records them all."""

    def __init__(
        self,
        population: Population,
        starts: int,
        iterations: int,
        optimizer: optax.GradientTransformation | None = None,
    ) -> None:
        self._population = population
        self._space = population.space
        self._steps = np.geomspace(_FIRST_STEP, _LAST_STEP, iterations)
        self._optimizer = optimizer or optax.sgd(1.0)
        self.points = population.leaders(starts)
        self._state = jax.vmap(self._optimizer.init)(self.points)
        self.path: list[tuple[np.ndarray, Scores]] = []

    def step(self, scores: Scores) -> None:
        scores = self._population.record(self.points, scores)
        step = self._steps[len(self.path)]
        self.path.append((self.points, scores))
        direction = self._direction(scores, step)
        unusable = ~np.isfinite(direction).all(axis=1, keepdims=True)
        # The further limits have no gradient, so beyond one of them there is none to follow.
        is_beyond = (scores.cautious <= self._population.limit) & (scores.cautious_excess > 0)
        unusable |= is_beyond[:, None]
        moves, self._state = jax.vmap(self._optimizer.update)(
            np.where(unusable, 0, -direction), self._state, self.points
        )
        # A start with no usable gradient heads for the best point that any has found.
        retreat = (self._population.best()[0] - self.points) / 2
        moves = np.where(unusable | ~np.isfinite(moves), retreat, moves)
        self.points = self._space.project(self.points + moves, self._population.delays.min())

    def _direction(self, scores: Scores, step: float) -> np.ndarray:
        """A step down the objective, bent so that it ends within the linearised limit.

        Only the gradients' directions set its length, so one that explodes does no harm.
        """
        widths = self._space.upper - self._space.lower
        free = np.ones(self.points.shape, bool)
        with np.errstate(all="ignore"):
            for _ in range(self.points.shape[1] + 1):
                down = -_unit(scores.objective_gradient * widths * free)
                normal = scores.cautious_gradient * widths * free
                room = (self._population.limit - scores.cautious) / np.maximum(
                    _length(normal), 1e-300
                )
                move = widths * _within_limit(down, _unit(normal), room[:, None], step)
                free &= ~((self.points <= self._space.least) & (move < 0))
                free &= ~((self.points >= self._space.most) & (move > 0))
        return np.asarray(move)


def _within_limit(
    down: np.ndarray, normal: np.ndarray, room: np.ndarray, step: float
) -> np.ndarray:
    """The step along `down`; or, if that crosses the limit, one to the limit and along it."""
    towards = np.sum(down * normal, axis=1, keepdims=True)
    across = np.maximum(room, -_RESTORING * step)
    along = down - towards * normal
    along = np.where(_length(along)[:, None] > 1e-9, _unit(along), 0)
    bent = across * normal + np.sqrt(np.maximum(step**2 - across**2, 0)) * along
    return np.where(step * towards <= room, step * down, bent)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(vectors, axis=1))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(_length(vectors), 1e-300)[:, None])
