"""The paper's P1: a decision for each slot, under constraints on the means over all slots.

It is one problem in n·T variables. Only the C means join the slots, so a Newton step is one small
system for each slot, and one of order C.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .evaluator import Evaluator, Model, require_memory
from .linear_algebra import numpy_solver, times, transposed_times
from .newton import kkt_solver
from .starts import Batch

_COPIES = 40
"""Arrays of n·T numbers that are alive during a Newton step."""


@dataclass(frozen=True)
class Coupling:
    """The Jacobian of the C means, and then of each slot's rows for its domain.

    It acts as a matrix on a column that holds x with the slots as its last axis, and perhaps t.
    """

    own: np.ndarray
    """Each slot's part of the means: (C, n, T), or (C, n) if they are all alike."""
    rim: np.ndarray
    """(rows of the domain, n, T)."""
    hessians: np.ndarray
    """Each slot's, as a `Model` holds them."""
    column: Any = None
    """For t."""
    flipped: bool = False
    ndim = 2

    @property
    def T(self) -> "Coupling":
        return replace(self, flipped=not self.flipped)

    def with_column(self, column: np.ndarray) -> "Coupling":
        return replace(self, column=column)

    def __abs__(self) -> "Coupling":
        return replace(self, own=abs(self.own), rim=abs(self.rim))

    def __sub__(self, other: "Coupling") -> "Coupling":
        return replace(self, own=self.own - other.own, rim=self.rim - other.rim)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        count, (_, size, horizon) = len(self.own), self.rim.shape
        if self.flipped:
            of_rim = transposed_times(self.rim, vector[count:].reshape(-1, horizon))
            pull = (transposed_times(self.own, vector[:count]) + of_rim).reshape(-1, 1)
            return pull if self.column is None else np.vstack([pull, self.column.T @ vector])
        x = vector[: size * horizon].reshape(size, horizon)
        rows = np.vstack([self._means(x), times(self.rim, x).reshape(-1, 1)])
        return rows if self.column is None else rows + self.column * vector[-1]

    def _means(self, x: np.ndarray) -> np.ndarray:
        shared = self.own.ndim == 2
        return self.own @ x.sum(1, keepdims=True) if shared else np.tensordot(self.own, x)[:, None]

    def solver(self, barrier: np.ndarray, looseness: np.ndarray, free: np.ndarray) -> Any:
        """As `kkt_solver`. The last variable is t, which only the means hold."""
        count, (rims, size, horizon) = len(self.own), self.rim.shape
        slots, movable = barrier[:-1].reshape(size, horizon), free[:-1:horizon]
        loose, nothing = looseness[count:].reshape(rims, horizon), np.zeros((rims, horizon))
        if rims or self.hessians.ndim == 3:
            model = Model(None, None, None, self.rim, self.hessians)
            each = kkt_solver(model, slots, loose, movable, None)
        else:
            inverse = movable / (np.maximum(self.hessians, 0) + slots + (1 - movable))
            each = lambda force, excess: (inverse * force, excess, None)  # noqa: E731
        pulls = (row.reshape(size, -1) + 0 * slots[:1] for row in self.own)
        schur = np.hstack([self._means(each(pull, nothing)[0]) for pull in pulls])
        column, of_t = self.column[:count], free[-1] / (barrier[-1] + 1 - free[-1])
        schur += of_t * column * column.T + np.diag(looseness[:count, 0])
        solve_means = numpy_solver(schur[None] * (1 + 1e-14 * np.eye(count)))

        def solve(force: np.ndarray, excess: np.ndarray) -> tuple[Any, Any, Any]:
            on_x, over = force[:-1].reshape(size, horizon), excess[count:].reshape(rims, horizon)
            reach = self._means(each(on_x, over)[0]) + column * of_t * force[-1]
            prices = solve_means(reach + excess[:count])
            move, of_rim, _ = each(on_x - transposed_times(self.own, prices), over)
            change = np.vstack([prices, of_rim.reshape(-1, 1)])
            rest = force - self.T @ change
            return np.vstack([move.reshape(-1, 1), of_t * rest[-1]]), change, rest

        return solve


def coupled_batch(evaluator: Evaluator) -> Batch:
    horizon, size, soft = evaluator.horizon, evaluator.size, evaluator.soft
    varying = evaluator.constraint_count * (evaluator.fixed_jacobian is None)
    floats = horizon * size * (_COPIES + 4 * varying + 4 * evaluator.dense * size)
    require_memory(floats, f"a joint solve of {horizon} slots with {size} variables")
    box, initial, centre = jax.tree.map(lambda x: np.repeat(x, horizon, 0), evaluator.places)
    count = int(soft.sum())
    rows = count + (len(soft) - count) * horizon
    evaluate = partial(_evaluate, evaluator)
    return Batch(evaluate, box, initial, centre, rows, 1, np.arange(rows)[:, None] < count)


def by_slot(evaluator: Evaluator, points: Any, multipliers: Any, weight: Any) -> Model:
    """With a lane for each slot, at `points` of shape (n, T)."""
    lanes, parts = evaluator.lanes, []
    points = np.vstack([points, np.zeros(evaluator.horizon)])
    for batch, slots in evaluator.all_batches(lanes):
        at = np.resize(batch, lanes)
        model = evaluator.evaluate(slots, points[:, at], multipliers[:, at], np.full(lanes, weight))
        parts.append(model)
    joined = jax.tree.map(lambda *each: np.concatenate(each, -1)[..., : evaluator.horizon], *parts)
    return joined._replace(jacobian=model.jacobian) if model.jacobian.ndim == 2 else joined  # type: ignore[no-any-return]


def _evaluate(
    evaluator: Evaluator, point: Any, multipliers: Any, weights: Any, rough: bool = False
) -> Model:
    horizon, count = evaluator.horizon, int(evaluator.soft.sum())
    prices = np.repeat(multipliers[:count] / horizon, horizon, 1)
    spread = np.vstack([prices, multipliers[count:].reshape(-1, horizon)])
    points = point[:-1].reshape(-1, horizon)
    model = by_slot(evaluator, points, spread, weights[0])
    rim = model.jacobian[count:]
    rim = np.broadcast_to(rim if rim.ndim == 3 else rim[..., None], (len(rim), *points.shape))
    diagonal = model.hessian if model.hessian.ndim == 2 else np.einsum("iil->il", model.hessian)
    return Model(
        model.loss.sum(keepdims=True),
        model.gradient.reshape(-1, 1),
        np.append(model.constraints[:count].mean(1), model.constraints[count:])[:, None],
        Coupling(model.jacobian[:count] / horizon, rim, model.hessian),
        diagonal.reshape(-1, 1),
        abs(model.loss).sum(keepdims=True),
    )
