"""A first attempt on every slot, with its whole loop compiled.

Here the lane axis has length 1, and `for_each` supplies the batch.
"""

from collections import deque
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from ..backends import current_job, for_each, on_accelerator, start
from ..tracing import precision
from .evaluator import Evaluator, Model, slot_jacobian, slot_model, without_fixed
from .interior_point import Found, Goal, follow_path, refuse_falling_slopes
from .linear_algebra import Array, pair_table
from .starts import FAST, Batch

_LARGEST_ORDER = 24
"""Above this order of a dense matrix, LAPACK on each slot is quicker."""
_MOST_ROWS = 64


def suits_first_pass(evaluator: Evaluator) -> bool:
    return (
        evaluator.constraint_count <= _MOST_ROWS
        and evaluator.dense * evaluator.size <= _LARGEST_ORDER
    )


def first_pass(evaluator: Evaluator, slots: Any, goal: Goal) -> Found:
    soft, jacobian = evaluator.soft | ~goal.seeks_margin, evaluator.fixed_jacobian
    pairs = None if jacobian is None else pair_table(np.hstack([jacobian, -1.0 * soft]))
    each = (slots, np.zeros(evaluator.lanes))
    return _solve_each(evaluator, each, evaluator.functions, goal, soft, jacobian, pairs)


def single_pass(evaluator: Evaluator, functions: list[Any], rows: int) -> Found:
    """Minimises one loss under `rows` constraints. Both functions take x and None."""
    soft = np.ones((rows, 1), bool)
    return _solve_each(evaluator, (None, np.zeros(1)), functions, Goal(), soft, None, None)


def _solve_each(evaluator: Evaluator, each: Any, *shared: Any) -> Found:
    given = jax.tree.map(lambda x: np.float64(x) if type(x) is float else x, shared)
    found, falling = for_each(_solver(evaluator.dense), (evaluator.places, *given), each)
    refuse_falling_slopes(*falling)
    return Found(*(part[..., 0, :] for part in found))


def first_passes(evaluator: Evaluator) -> Iterator[tuple[np.ndarray, Any, Found]]:
    """Every batch's indices, slots and least loss. On a CPU, several are solved at a time."""

    def solve(batch: np.ndarray, slots: Any) -> tuple[np.ndarray, Any, Found]:
        with precision(float64=True):
            return batch, slots, first_pass(evaluator, slots, Goal())

    batches, threads = evaluator.batches(np.arange(evaluator.horizon)), current_job().threads
    if on_accelerator() or threads == 1:
        yield from (solve(*each) for each in batches)
        return
    pending: deque[Any] = deque()
    for each in batches:
        pending.append(start(solve, *each))
        if len(pending) >= threads:
            yield pending.popleft().result()
    yield from (each.result() for each in pending)


@cache
def _solver(dense: bool) -> Any:
    return partial(_solve, dense)


def _solve(dense: bool, shared: Any, own: Any) -> Any:
    (box, initial, centre), (loss, constraint), goal, soft, jacobian, pairs = shared
    slot, direction = own[0], None if dense else np.ones(len(initial))

    def evaluate(point: Array, multipliers: Array, weight: Array, rough: bool = False) -> Model:
        x = point[:-1, 0]
        model = slot_model(loss, constraint, direction, x, slot, multipliers[:, 0], weight[0])
        if jacobian is None:
            model = model._replace(jacobian=slot_jacobian(constraint, len(multipliers), x, slot))
        model = without_fixed(jax.tree.map(lambda part: part[..., None], model), box[1] > box[0])
        return model if jacobian is None else model._replace(jacobian=jacobian)

    return follow_path(Batch(evaluate, box, initial, centre, len(soft), 1, soft), FAST, goal, pairs)
