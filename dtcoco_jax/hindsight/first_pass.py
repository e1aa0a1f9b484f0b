"""A first attempt on every slot, with its whole loop and its certificates on the device.

It takes the steps of `interior_point`, which retries on the host what is left open. Here a lane
axis has length 1, and `for_each` supplies the batch.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backends import for_each, on_accelerator
from ..tracing import precision
from .certificates import Candidate, margin, optimality
from .evaluator import Evaluator, Model, slot_jacobian, slot_model, without_fixed
from .interior_point import (
    AIM,
    PATIENCE,
    UNOBSERVED_STEPS,
    advance,
    falls,
    refuse_falling_slopes,
    shortening,
)
from .linear_algebra import Array, pair_table, total
from .starts import FAST, cold_start, start_point

_LARGEST_ORDER = 64
"""Above this order of matrix, LAPACK on each slot is quicker."""
_THREADS = 3
"""Few, since a sweep already gives each core a seed."""


class Found(NamedTuple):
    """At the best point of each slot; and bounds on the slot's margin."""

    point: Array
    constraints: Array
    loss: Array
    gap: Array
    error: Array
    least: Array
    most: Array
    rounding: Array


def suits_first_pass(evaluator: Evaluator) -> bool:
    return max(evaluator.constraint_count, evaluator.dense * evaluator.size) <= _LARGEST_ORDER


def first_pass(evaluator: Evaluator, slots: Any, enough: float | None = None) -> Found:
    """Minimises the loss; or, given `enough`, seeks a margin of at least that."""
    soft = evaluator.soft | (enough is None)
    jacobian = evaluator.fixed_jacobian
    pairs = None if jacobian is None else pair_table(np.hstack([jacobian, -1.0 * soft]))
    goal = (np.bool_(enough is not None), np.float64(enough or 0), soft)
    each = (slots, np.zeros(evaluator.lanes))
    return _solve_each(evaluator, evaluator.functions, each, goal, jacobian, pairs)


def single_pass(evaluator: Evaluator, functions: list[Any], rows: int) -> Found:
    """Minimises one loss under `rows` constraints. Both functions take x and None."""
    goal = (np.False_, np.float64(0), np.ones((rows, 1), bool))
    return _solve_each(evaluator, functions, (None, np.zeros(1)), goal, None, None)


def _solve_each(
    evaluator: Evaluator, functions: Any, each: Any, goal: Any, jacobian: Any, pairs: Any
) -> Found:
    box = (evaluator.lower, evaluator.upper)
    shared = (functions, box, start_point(evaluator, FAST), jacobian, pairs, goal)
    found, falling = for_each(_solver(evaluator.dense), shared, each)
    refuse_falling_slopes(*falling)
    return Found(*(part[..., 0, :] for part in found))


def first_passes(evaluator: Evaluator) -> Iterator[tuple[np.ndarray, Any, Found]]:
    """Every batch's indices, slots and least loss. On a CPU, several are solved at a time."""
    batches = evaluator.batches(np.arange(evaluator.horizon))
    if on_accelerator():
        yield from ((batch, slots, first_pass(evaluator, slots)) for batch, slots in batches)
        return

    def solve(batch: np.ndarray, slots: Any) -> tuple[np.ndarray, Any, Found]:
        with precision(float64=True):
            return batch, slots, first_pass(evaluator, slots)

    with ThreadPoolExecutor(_THREADS) as pool:
        pending: deque[Future[Any]] = deque()
        for batch, slots in batches:
            pending.append(pool.submit(solve, batch, slots))
            if len(pending) > 2 * _THREADS:
                yield pending.popleft().result()
        yield from (each.result() for each in pending)


@cache
def _solver(dense: bool) -> Any:
    return partial(_solve, dense)


def _solve(dense: bool, shared: Any, own: Any) -> Any:
    (loss, constraint), box, start, jacobian, pairs, (seeks_margin, enough, soft) = shared
    slot, direction = own[0], None if dense else np.ones(len(start))

    def evaluate(point: Array, multipliers: Array) -> Model:
        x = point[:-1, 0]
        model = slot_model(loss, constraint, direction, x, slot, multipliers[:, 0], ~seeks_margin)
        if jacobian is None:
            model = model._replace(jacobian=slot_jacobian(constraint, len(multipliers), x, slot))
        return whole(
            without_fixed(jax.tree.map(lambda part: part[..., None], model), box[1] > box[0])
        )

    def whole(model: Model) -> Model:
        return model if jacobian is None else model._replace(jacobian=jacobian)

    def carried(model: Model) -> Model:
        return model if jacobian is None else model._replace(jacobian=None)

    point = jnp.concatenate([start, jnp.zeros((1, 1))])
    model = evaluate(point, jnp.zeros(soft.shape))
    first, setting = cold_start(model, start, box, FAST, seeks_margin, soft)

    def keep_best(candidate: Candidate, found: Found, idle: Array) -> tuple[Found, Array]:
        gap, error = optimality(candidate)
        at = (candidate.point, candidate.model.constraints, candidate.model.loss, gap, error)
        best = jax.tree.map(partial(jnp.where, error < found.error), at, tuple(found[:5]))
        return Found._make((*best, *found[5:])), jnp.where(error < 0.9 * found.error, 0, idle + 1)

    def bound_margin(candidate: Candidate, least: Array, most: Array, _: Array) -> Any:
        now = margin(candidate, soft)
        return jnp.maximum(now.least, least), jnp.minimum(now.most, most), now.rounding

    def step(state: Any) -> Any:
        _, steps, observing, (iterate, model, trial, length, allowed), found, idle, falling = state
        reached = evaluate(trial.point, trial.multipliers)
        candidate = Candidate(
            trial.point[:-1], trial.multipliers, reached, box[0], box[1], setting.ranges
        )
        found, idle = _when(observing & ~seeks_margin, partial(keep_best, candidate), found, idle)
        unsolved = observing & (found.error[0] > 1)
        bounds = _when(unsolved, partial(bound_margin, candidate), *found[5:])
        found = Found._make((*found[:5], *bounds))
        solved = (found.error <= AIM) | ((found.error <= 1) & (idle >= PATIENCE)) | (found.most < 0)
        settled = found.most - found.least <= 1e-8 * abs(found.most) + 10 * found.rounding
        finished = jnp.where(seeks_margin, (found.least >= enough) | settled, solved)

        progress = advance(trial, reached, iterate.point, whole(model), setting, observing, pairs)
        falling = jax.tree.map(
            jnp.logical_or, falling, falls(progress, reached, setting, ~finished)
        )
        bend = progress.bends[0] + total(trial.multipliers * progress.bends[1])
        overshot, share = ~(bend <= length * allowed), shortening(bend, length * allowed)
        shorter = jax.tree.map(lambda old, new: old + share * (new - old), iterate, trial)
        path = jax.tree.map(
            partial(jnp.where, overshot[0]),
            (iterate, model, shorter, length * share, allowed),
            (trial, carried(reached), progress.trial, jnp.ones(1), progress.allowed_bend),
        )
        failed = jnp.where(overshot, steps == 0, ~jnp.isfinite(progress.allowed_bend))
        observing |= (steps >= UNOBSERVED_STEPS) | (progress.ripe & ~overshot)[0]
        going = ~(finished | failed)[0] & (steps < FAST.iterations)
        return going, steps + 1, observing, path, found, idle, falling

    nothing, far = jnp.full(1, jnp.nan), jnp.full(1, jnp.inf)
    found = Found(start * jnp.nan, soft * nothing, nothing, nothing, far, -far, far, jnp.zeros(1))
    path = (first, carried(model), first, jnp.ones(1), far)
    state = (True, 0, seeks_margin, path, found, jnp.zeros(1, int), (False, False))
    *_, found, _, falling = lax.while_loop(lambda state: state[0], step, state)
    return found, falling


def _when(due: Array, function: Any, *state: Any) -> Any:
    """A loop of at most one pass, which unlike a `cond` is skipped while no lane needs it."""
    return lax.while_loop(lambda at: at[0], lambda at: (False, *function(*at[1:])), (due, *state))[
        1:
    ]
