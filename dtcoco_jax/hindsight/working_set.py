"""One decision for all slots, found from the few of the T·C constraints that bind."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..backends import on_accelerator
from .answers import Answers
from .certificates import allowed_violation, term_sizes
from .evaluator import Evaluator, Model, require_memory, without_fixed
from .first_pass import single_pass
from .starts import FAST, Batch, constraint_ranges, start_point

_KEPT_FLOATS = 2**25
_ROUNDS = 60
_DEVICE_ROWS = (32, 128, 512)
"""A set is padded to one of these sizes, since each size is compiled."""


class WorkingSet:
    """The total loss under some of the constraints.

    That is a relaxation: its lower bounds and proofs of infeasibility hold for the whole problem.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.slots, self.rows = np.zeros((2, 0), int)
        self._kept: dict[int, list[tuple[np.ndarray, Any]]] = {}

    def solve(self) -> tuple[Answers, np.ndarray, np.ndarray] | None:
        """The answer, with every slot's loss and constraints; None if the rounds run out."""
        evaluator = self.evaluator
        losses, values, _ = self._survey(start_point(evaluator, FAST))
        self._add(values.argmax(0), np.arange(evaluator.constraint_count))
        for _ in range(_ROUNDS):
            answers = self._solve_relaxation()
            if not answers.solved[0]:
                return answers, losses, values
            losses, values, violated = self._survey(answers.points)
            violated[self.slots, self.rows] = False
            if not violated.any():
                return answers, losses, values
            if not np.isfinite(values).all():
                break
            self._add_worst(values, violated)
        return None

    def _solve_relaxation(self) -> Answers:
        evaluator = self.evaluator
        batch = Batch(evaluator, self._evaluate, len(self.rows), 1)
        if on_accelerator() and (answers := self._solve_on_device(batch)):
            return answers
        answers = Answers(batch)
        answers.try_once()
        if not answers.certified[0]:
            everywhere = np.arange(evaluator.horizon)
            evaluator.detect_coupling(everywhere)
            last = np.broadcast_to(answers.points.T, (evaluator.horizon, evaluator.size))
            evaluator.detect_coupling(everywhere, last)
            answers.persist()
        return answers

    def _solve_on_device(self, batch: Batch) -> Answers | None:
        """In one launch. None if it is too large for that, or was left open."""
        evaluator, count = self.evaluator, len(self.rows)
        size = next((size for size in _DEVICE_ROWS if size >= count), 0)
        floats = evaluator.slot_floats + evaluator.size * (evaluator.size if evaluator.dense else 8)
        if not size or evaluator.horizon * floats > _KEPT_FLOATS:
            return None
        members = np.resize(self.slots, size), np.resize(self.rows, size), np.arange(size) < count
        loss, constraint = evaluator.functions
        functions = [
            Partial(_total_loss, loss, self._all_slots),
            Partial(_chosen_rows, constraint, self._all_slots, members),
        ]
        found, answers = single_pass(evaluator, functions, size), Answers(batch)
        answers.adopt(found._replace(constraints=found.constraints[:count]))
        return answers if answers.certified[0] else None

    @cached_property
    def _all_slots(self) -> Any:
        return self.evaluator.slots_at(np.arange(self.evaluator.horizon))

    def _add(self, slots: np.ndarray, rows: np.ndarray) -> None:
        self.slots, self.rows = np.append(self.slots, slots), np.append(self.rows, rows)
        count = len(self.rows)
        require_memory(6 * count * (count + self.evaluator.size), f"{count} binding constraints")

    def _add_worst(self, values: np.ndarray, violated: np.ndarray) -> None:
        # Up to n constraints bind, so a round adds about that many.
        broken = np.flatnonzero(violated.any(0))
        count = max(2, self.evaluator.size // len(broken))
        for row in broken:
            slots = np.flatnonzero(violated[:, row])
            # Equal values mostly come from repeats of one constraint.
            worst = slots[np.unique(values[slots, row], return_index=True)[1][-count:]]
            self._add(worst, np.full(len(worst), row))

    def _batches(self) -> Iterable[tuple[np.ndarray, Any]]:
        evaluator = self.evaluator
        batches = evaluator.batches(np.arange(evaluator.horizon))
        if evaluator.horizon * evaluator.slot_floats > _KEPT_FLOATS:
            return batches
        if evaluator.lanes not in self._kept:
            self._kept = {evaluator.lanes: list(batches)}
        return self._kept[evaluator.lanes]

    def _models(
        self, point: np.ndarray, multipliers: np.ndarray, weight: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Model]]:
        """For each batch: its slots, the members of the set that lie in it, and its model."""
        evaluator = self.evaluator
        lanes = evaluator.lanes
        points = np.repeat(point, lanes, axis=1)
        for batch, slots in self._batches():
            members = np.flatnonzero((batch[0] <= self.slots) & (self.slots <= batch[-1]))
            spread = np.zeros((evaluator.constraint_count, lanes))
            spread[self.rows[members], self.slots[members] - batch[0]] = multipliers[members]
            weights = weight * (np.arange(lanes) < len(batch))
            model = evaluator.evaluate(slots, points, spread, weights)
            yield batch, members, Model(*map(np.asarray, model))

    def _evaluate(self, point: np.ndarray, multipliers: np.ndarray, weights: np.ndarray) -> Model:
        loss: Any = 0.0
        gradient: Any = 0.0
        hessian: Any = 0.0
        values, jacobian = np.empty(multipliers.shape), np.empty((len(self.rows), len(point) - 1))
        ones = np.ones((self.evaluator.lanes, 1))
        for batch, members, model in self._models(point, multipliers[:, 0], weights[0]):
            loss += model.loss @ ones
            gradient += model.gradient @ ones
            hessian += model.hessian @ ones
            rows, lanes = self.rows[members], self.slots[members] - batch[0]
            values[members, 0] = model.constraints[rows, lanes]
            shared = model.jacobian.ndim == 2
            jacobian[members] = model.jacobian[rows] if shared else model.jacobian[rows, :, lanes]
        return Model(loss, gradient, values, jacobian[..., None], hessian)

    def _survey(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every slot's loss and constraints at one point, and which constraints it violates."""
        evaluator = self.evaluator
        width = evaluator.upper - evaluator.lower
        losses = np.empty(evaluator.horizon)
        values = np.empty((evaluator.horizon, evaluator.constraint_count))
        violated = np.empty(values.shape, bool)
        for batch, _, model in self._models(np.vstack([point, [0]]), np.zeros(len(self.rows)), 1.0):
            model = without_fixed(model, width > 0)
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
