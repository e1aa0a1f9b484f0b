"""The closed loop of an algorithm, a problem and delayed feedback."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..errors import InputError, explained
from ..tracing import plain_numerics
from .algorithm import Algorithm
from .checks.contract import checked_state, checked_step
from .delays import Timing, timing_of
from .problem import Problem, replaced
from .status import Status

_CHECKPOINT_FROM = 8192
"""The horizon from which reverse mode recomputes blocks of slots in place of storing them."""


class Run(NamedTuple):
    decisions: jax.Array
    """x_t, of shape (T, n)."""
    losses: jax.Array
    """f_t(x_t), of shape (T,)."""
    constraints: jax.Array
    """g_t(x_t), of shape (T, C)."""
    queues: jax.Array
    """The algorithm's virtual queues or multipliers, of shape (T, C)."""
    status: jax.Array
    """A `Status`; 0 if the run is sound."""


class Loop(NamedTuple):
    """What one slot hands to the next."""

    state: Any
    line: Any
    """A ring of the memos that are on their way to the algorithm."""
    arriving: Any
    """The memo for the next slot. Reading it after the write lets XLA update the ring in place."""
    converged: jax.Array
    left_domain: jax.Array


@plain_numerics()
def simulate(
    problem: Problem,
    algorithm: Algorithm,
    delay: Any = 1,
    *,
    constraint_delay: Any = None,
    max_delay: int | None = None,
) -> Run:
    """Run `algorithm` on `problem`, where feedback on slot t is first used in slot t + `delay`.

    `delay` is one number, or one for each slot. Each slot then steps with the newest feedback
    that has arrived, and feedback that is later than `max_delay` is lost. If feedback on the
    constraints has its own `constraint_delay`, the algorithm waits for the later of the two.

    It is pure, and works under `jit`, `vmap`, `grad` and `jacfwd`. A traced delay needs
    `max_delay`.
    """
    delays = [delay] if constraint_delay is None else [delay, constraint_delay]
    timing, in_range = timing_of(delays, max_delay, problem.horizon)
    algorithm.check_problem(problem)

    def step(loop: Loop, index: jax.Array) -> tuple[Loop, Any]:
        return advance(problem, algorithm, timing, loop, index)

    try:
        loop, outputs = _scan(step, begin(problem, algorithm, timing.ring), problem.horizon)
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(f"{type(algorithm).__name__} failed: {explained(error)}") from error
    status = run_status(outputs, loop)
    status = jnp.where(in_range & algorithm.is_valid(), status, Status.INVALID.value)
    return Run._make((*outputs, status))


@plain_numerics()
def begin(problem: Problem, algorithm: Algorithm, capacity: int) -> Loop:
    """The loop before its first slot, with room for delays up to `capacity`."""
    algorithm, name = _cast(algorithm, problem.dtype), type(algorithm).__name__
    state = _cast(checked_state(algorithm.init(problem), problem, f"{name}.init"), problem.dtype)
    memo = _cast(algorithm.remember(state, jnp.zeros_like(state.decision)), problem.dtype)
    line = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, *leaf.shape)), memo)
    return Loop(state, line, memo, jnp.asarray(True), jnp.asarray(False))


def _put_row(ring: jax.Array, row: jax.Array, at: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(ring, row, at, 0, allow_negative_indices=False)


@plain_numerics()
def advance(
    problem: Problem,
    algorithm: Algorithm,
    timing: Timing,
    loop: Loop,
    index: jax.Array,
    slots: tuple[Any, Any] | None = None,
    warm: bool = False,
    put: Callable[..., jax.Array] = _put_row,
) -> tuple[Loop, tuple[jax.Array, jax.Array, jax.Array, jax.Array]]:
    """Play the slot with this index. Gives its decision, loss, constraints and queues.

    `slots` holds the data of the slot that is heard and of this one, if the caller has them.
    `warm` promises that some feedback has arrived, and `put` writes to the delay line.
    """
    dtype = loop.state.decision.dtype
    algorithm = _cast(algorithm, dtype)
    source = timing.source(index)
    waiting = np.False_ if warm else source < 0

    def held(old: jax.Array, new: jax.Array) -> jax.Array:
        return new if warm else jnp.where(waiting, old, new)

    # A waiting slot's step is discarded below. Holding the decision within the step too changes no
    # result, and lets the step's g(x_t) and this slot's share their work.
    holding = replaced(problem, project=lambda x: held(loop.state.decision, problem.project(x)))
    old_slot, slot = slots or (problem.slot(jnp.maximum(source, 0)), problem.slot(index))
    result = algorithm.in_slot(index + 1).take_step(holding, loop.state, old_slot, loop.arriving)
    stepped, converged = checked_step(
        result, loop.state, problem, f"{type(algorithm).__name__}.step"
    )
    state = jax.tree.map(held, loop.state, _cast(stepped, dtype))
    loss, gradient = jax.value_and_grad(problem.loss)(state.decision, slot)
    constraints = problem.constraint(state.decision, slot)
    memo = _cast(algorithm.remember(state, gradient), dtype)
    left_domain = loop.left_domain
    if not algorithm._keeps_to_domain():
        left_domain |= problem.region.is_left(state.decision)

    write = lax.rem(index, jnp.asarray(timing.ring, index.dtype))
    line = jax.tree.map(lambda ring, new: put(ring, new, write), loop.line, memo)
    arriving = memo_for(line, timing, index + 1)
    if timing.heard is not None:
        # The ring may since have written over feedback that is used again.
        is_new = timing.source(index + 1) > source
        arriving = jax.tree.map(partial(jnp.where, is_new), arriving, loop.arriving)
    loop = Loop(state, line, arriving, loop.converged & (waiting | (converged != 0)), left_domain)
    return loop, _cast((state.decision, loss, constraints, state.queue), dtype)


def memo_for(line: Any, timing: Timing, index: jax.Array) -> Any:
    ring = jnp.asarray(timing.ring, index.dtype)
    read = lax.rem(timing.source(index) + ring, ring)
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda held: take(held, read), line)


def run_status(values: Any, loop: Loop) -> jax.Array:
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]))
    status = jnp.where(loop.converged, Status.SOUND.value, Status.NOT_CONVERGED.value)
    status = jnp.where(finite, status, Status.NON_FINITE.value)
    return jnp.where(loop.left_domain, Status.OUTSIDE_DOMAIN.value, status).astype(jnp.int8)


def _cast(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def _scan(step: Any, loop: Loop, horizon: int) -> tuple[Loop, Any]:
    indices = jnp.arange(horizon, dtype=jnp.int32)
    if horizon < _CHECKPOINT_FROM:
        return lax.scan(step, loop, indices)
    # Reverse mode then keeps √T loop states and one block's intermediates.
    block = math.isqrt(horizon)
    whole = horizon - horizon % block
    play = jax.checkpoint(lambda loop, indices: lax.scan(step, loop, indices), prevent_cse=False)
    loop, blocks = lax.scan(play, loop, indices[:whole].reshape(-1, block))
    loop, rest = lax.scan(step, loop, indices[whole:])
    return loop, jax.tree.map(
        lambda head, tail: jnp.concatenate([head.reshape(whole, *tail.shape[1:]), tail]),
        blocks,
        rest,
    )
