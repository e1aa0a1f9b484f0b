"""One decision for all slots: from the few of the T·C constraints that bind, or from their sums."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..backends import on_accelerator
from .answers import Answers
from .certificates import allowed_violation, term_sizes
from .evaluator import KEPT_FLOATS, Evaluator, Model, require_memory, without_fixed
from .first_pass import single_pass
from .starts import FAST, Batch, constraint_ranges

_ROUNDS = 60
_MANY_VARIABLES, _ROWS_FOR_EACH = 100, 3
"""With a dense Hessian this large, one round with many rows is cheaper than several with few."""
_DEVICE_ROWS = (32, 128, 512)
"""A set is padded to one of these sizes, since each size is compiled."""


class WorkingSet:
    """The total loss under some of the constraints.

    That is a relaxation: its lower bounds and proofs of infeasibility hold for the whole problem.
    With `long_term`, the constraints are the C means over all slots, and nothing is left out.
    """

    def __init__(self, evaluator: Evaluator, long_term: bool) -> None:
        self.evaluator, self._long_term = evaluator, long_term
        self.slots, self.rows = np.zeros((2, 0), int)
        self._lanes = evaluator.lanes_for(dense=False)

    def solve(self) -> tuple[Answers, np.ndarray, np.ndarray, bool]:
        """The last answer, each slot's loss and constraints there, and whether those all hold."""
        evaluator, rows = self.evaluator, np.arange(self.evaluator.constraint_count)
        losses, values, _ = self._survey(self._batch().start(FAST))
        count = 1
        if evaluator.dense and evaluator.size >= _MANY_VARIABLES and not self._long_term:
            count = max(_ROWS_FOR_EACH * evaluator.size // len(rows), 1)
        for row in rows:
            self._add_worst(values, np.arange(evaluator.horizon), row, count)
        unsolved = 0
        for _ in range(_ROUNDS):
            answers = self._solve_relaxation()
            if not np.isfinite(answers.points).all():
                break
            losses, values, violated = self._survey(answers.points)
            violated[self.slots, self.rows] = False
            if self._long_term or not violated.any():
                return answers, losses, values, True
            if answers.infeasible[0] or not np.isfinite(values).all():
                break
            if not answers.solved[0] and (unsolved := unsolved + 1) > 3:
                break
            # Up to n constraints bind, so a round adds about that many.
            for row in (broken := np.flatnonzero(violated.any(0))):
                self._add_worst(
                    values,
                    np.flatnonzero(violated[:, row]),
                    row,
                    max(2, evaluator.size // len(broken)),
                )
        return answers, losses, values, False

    def _batch(self) -> Batch:
        return Batch(self._evaluate, *self.evaluator.places, len(self.rows), 1)

    def _solve_relaxation(self) -> Answers:
        evaluator, answers = self.evaluator, Answers(self._batch)
        if on_accelerator() and not self._long_term:
            self._solve_on_device(answers)
        answers.attempt(FAST)
        if not answers.certified[0]:
            everywhere = np.arange(evaluator.horizon)
            evaluator.detect_coupling(everywhere)
            last = np.broadcast_to(answers.points.T, (evaluator.horizon, evaluator.size))
            evaluator.detect_coupling(everywhere, last)
            answers.persist()
        return answers

    def _solve_on_device(self, answers: Answers) -> None:
        """In one launch, unless it is too large for that."""
        evaluator, count = self.evaluator, len(self.rows)
        size = next((size for size in _DEVICE_ROWS if size >= count), 0)
        floats = evaluator.slot_floats + evaluator.size * (evaluator.size if evaluator.dense else 8)
        if not size or evaluator.horizon * floats > KEPT_FLOATS:
            return
        members = np.resize(self.slots, size), np.resize(self.rows, size), np.arange(size) < count
        loss, constraint = evaluator.functions
        functions = [
            Partial(_total_loss, loss, self._all_slots),
            Partial(_chosen_rows, constraint, self._all_slots, members),
        ]
        found = single_pass(evaluator, functions, size)
        answers.certify(found._replace(multipliers=found.multipliers[:count]))

    @cached_property
    def _all_slots(self) -> Any:
        return self.evaluator.slots_at(np.arange(self.evaluator.horizon))

    def _add_worst(self, values: np.ndarray, slots: np.ndarray, row: Any, count: int) -> None:
        # Equal values mostly come from repeats of one constraint.
        worst = slots[np.unique(values[slots, row], return_index=True)[1][-count:]]
        self.slots, self.rows = (
            np.append(self.slots, worst),
            np.append(self.rows, np.full(len(worst), row)),
        )
        order = len(self.rows) + self.evaluator.size * self.evaluator.dense
        require_memory(
            6 * order * (len(self.rows) + self.evaluator.size),
            f"{len(self.rows)} binding constraints",
        )

    def _batches(self, multipliers: np.ndarray, weight: float) -> Iterator[tuple[Any, ...]]:
        """Each batch's indices and slots, the set's members in it, its multipliers and weights."""
        evaluator, lanes = self.evaluator, self._lanes
        for batch, slots in evaluator.all_batches(lanes):
            members = np.flatnonzero((batch[0] <= self.slots) & (self.slots <= batch[-1]))
            spread, used = (
                np.zeros((evaluator.constraint_count, lanes)),
                np.arange(lanes) < len(batch),
            )
            if self._long_term:
                spread[self.rows] = multipliers[:, None] * used / evaluator.horizon
            else:
                spread[self.rows[members], self.slots[members] - batch[0]] = multipliers[members]
            yield batch, slots, members, spread, weight * used

    def _evaluate(self, point: Any, multipliers: Any, weights: Any, rough: bool = False) -> Model:
        evaluator, parts, hessian = self.evaluator, list[Any](), np.zeros(())
        points, dense = np.repeat(point, self._lanes, 1), evaluator.dense and not rough
        values, jacobian = np.zeros(len(self.rows)), np.zeros((len(self.rows), evaluator.size))
        for batch, slots, members, *by_lane in self._batches(multipliers[:, 0], weights[0]):
            model = evaluator.evaluate(slots, points, by_lane[0], by_lane[1], True)
            model = model._replace(size=abs(model.loss))
            own = model.by_lane(lambda part: part[..., : len(batch)].sum(-1, keepdims=True))  # noqa: B023
            parts.append(own._replace(constraints=None, jacobian=None))
            if dense:
                hessian = hessian + evaluator.summed_hessian(slots, point[:-1, 0], *by_lane)
            rows, lanes, shared = (
                self.rows[members],
                self.slots[members] - batch[0],
                model.jacobian.ndim == 2,
            )
            if self._long_term:
                values += own.constraints[:, 0] / evaluator.horizon
                jacobian += (
                    model.jacobian * len(batch) if shared else own.jacobian[..., 0]
                ) / evaluator.horizon
            else:
                values[members] = model.constraints[rows, lanes]
                jacobian[members] = (
                    model.jacobian[rows] if shared else model.jacobian[rows, :, lanes]
                )
        whole: Model = jax.tree.map(lambda *each: sum(each), *parts)
        whole = whole._replace(constraints=values[:, None], jacobian=jacobian[..., None])
        if not dense:
            return whole
        return without_fixed(
            whole._replace(hessian=hessian[..., None]), evaluator.upper > evaluator.lower
        )

    def _survey(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every slot's loss and constraints at one point, and which constraints it violates."""
        evaluator = self.evaluator
        width, points = (
            evaluator.upper - evaluator.lower,
            np.repeat(np.vstack([point, [0]]), self._lanes, 1),
        )
        losses = np.empty(evaluator.horizon)
        values = np.empty((evaluator.horizon, evaluator.constraint_count))
        violated = np.empty(values.shape, bool)
        for batch, slots, _, *by_lane in self._batches(np.zeros(len(self.rows)), 1.0):
            model = evaluator.evaluate(slots, points, by_lane[0], by_lane[1], True)
            allowed = allowed_violation(term_sizes(model, point), constraint_ranges(model, width))
            holds = (model.constraints <= allowed) & np.isfinite(model.constraints)
            losses[batch] = model.loss[: len(batch)]
            values[batch] = model.constraints.T[: len(batch)]
            violated[batch] = ~holds.T[: len(batch)]
        return losses, values, violated


def _total_loss(loss: Any, slots: Any, x: jax.Array, _: None) -> jax.Array:
    return jax.vmap(loss, (None, -1))(x, slots).astype(float).sum()  # type: ignore[no-any-return]


def _chosen_rows(constraint: Any, slots: Any, members: Any, x: jax.Array, _: None) -> jax.Array:
    def one(index: jax.Array, row: jax.Array, used: jax.Array) -> jax.Array:
        slot = jax.tree.map(lambda leaf: leaf[..., index], slots)
        return jnp.where(used, constraint(x, slot)[row], -1.0)

    return jax.vmap(one)(*members)
