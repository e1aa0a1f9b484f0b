"""The closed loop of an algorithm, a problem and delayed feedback."""

import math
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..errors import InputError
from ..tracing import is_traced
from .algorithm import Algorithm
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


class Timing(NamedTuple):
    delay: Any
    ring: Any
    """The part of the delay line in use: at least the delay, and the same across a batch."""


def simulate(
    problem: Problem,
    algorithm: Algorithm,
    delay: Any = 1,
    *,
    constraint_delay: Any = None,
    max_delay: int | None = None,
) -> Run:
    """Run `algorithm` on `problem`, where feedback on slot t is first used in slot t + `delay`.

    It is pure, and works under `jit`, `vmap`, `grad` and `jacfwd`. A traced delay needs
    `max_delay`. If feedback on the constraints has its own `constraint_delay`, the algorithm
    waits for the later of the two.
    """
    delays = [delay] if constraint_delay is None else [delay, constraint_delay]
    capacity = _capacity(delays, max_delay, problem.horizon)
    algorithm.check_problem(problem)
    given = jnp.stack([jnp.asarray(each, jnp.float32) for each in delays])
    in_range = jnp.all((given >= 1) & (given <= capacity) & (given == jnp.round(given)))
    in_range &= jnp.max(given) < problem.horizon
    timing = Timing(jnp.max(given).astype(jnp.int32), capacity)

    def step(loop: Loop, index: jax.Array) -> tuple[Loop, Any]:
        return advance(problem, algorithm, timing, loop, index)

    loop, outputs = _scan(step, begin(problem, algorithm, capacity), problem.horizon)
    status = run_status(outputs, loop.converged)
    status = jnp.where(in_range & algorithm.is_valid(), status, Status.INVALID.value)
    return Run._make((*outputs, status))


def begin(problem: Problem, algorithm: Algorithm, capacity: int) -> Loop:
    """The loop before its first slot, with room for delays up to `capacity`."""
    algorithm = _cast(algorithm, problem.dtype)
    with jax.default_matmul_precision("highest"):
        state = _cast(algorithm.init(problem), problem.dtype)
        memo = _cast(algorithm.remember(state, jnp.zeros_like(state.decision)), problem.dtype)
    line = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, *leaf.shape)), memo)
    return Loop(state, line, memo, jnp.asarray(True))


def advance(
    problem: Problem, algorithm: Algorithm, timing: Timing, loop: Loop, index: jax.Array
) -> tuple[Loop, tuple[jax.Array, jax.Array, jax.Array, jax.Array]]:
    """Play the slot with this index. Gives its decision, loss, constraints and queues."""
    dtype = loop.state.decision.dtype
    algorithm = _cast(algorithm, dtype)
    waiting = index < timing.delay
    # A waiting slot's step is discarded below. Holding the decision within the step too changes no
    # result, and lets the step's g(x_t) and this slot's share their work.
    holding = replaced(
        problem, project=lambda x: jnp.where(waiting, loop.state.decision, problem.project(x))
    )
    # On NVIDIA GPUs, float32 products would otherwise be rounded to TF32.
    with jax.default_matmul_precision("highest"):
        old_slot = problem.slot(jnp.maximum(index - timing.delay, 0))
        stepped, converged = algorithm.step(holding, loop.state, old_slot, loop.arriving)
        state = jax.tree.map(
            lambda old, new: jnp.where(waiting, old, new), loop.state, _cast(stepped, dtype)
        )
        slot = problem.slot(index)
        loss, gradient = jax.value_and_grad(problem.loss)(state.decision, slot)
        constraints = problem.constraint(state.decision, slot)
        memo = _cast(algorithm.remember(state, gradient), dtype)

    ring = jnp.asarray(timing.ring, index.dtype)
    write, read = lax.rem(index, ring), lax.rem(index + 1 + ring - timing.delay, ring)
    line = jax.tree.map(
        lambda held, new: lax.dynamic_update_index_in_dim(
            held, new, write, 0, allow_negative_indices=False
        ),
        loop.line,
        memo,
    )
    arriving = jax.tree.map(
        lambda held: lax.dynamic_index_in_dim(held, read, 0, False, allow_negative_indices=False),
        line,
    )
    loop = Loop(state, line, arriving, loop.converged & (waiting | converged))
    return loop, _cast((state.decision, loss, constraints, state.queue), dtype)


def run_status(values: Any, converged: jax.Array) -> jax.Array:
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]))
    solved = jnp.where(converged, Status.SOUND.value, Status.NOT_CONVERGED.value)
    return jnp.where(finite, solved, Status.NON_FINITE.value).astype(jnp.int8)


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


def _capacity(delays: list[Any], max_delay: int | None, horizon: int) -> int:
    if any(jnp.ndim(delay) for delay in delays):
        raise InputError("delay must be one number. To run several, vmap over it with max_delay=.")
    known = [check_delay(delay, horizon) for delay in delays if not is_traced(delay)]
    if max_delay is None:
        if len(known) < len(delays):
            raise InputError("The delay is traced, so its limit is needed: add max_delay=.")
        return max(known)
    capacity = check_delay(max_delay, math.inf, "max_delay")
    if known and max(known) > capacity:
        raise InputError(f"The delay {max(known)} is above max_delay = {capacity}. Raise that.")
    return min(capacity, horizon)


def check_delay(delay: Any, horizon: float, name: str = "delay") -> int:
    value = delay.item() if hasattr(delay, "item") else delay
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number of slots, not {value!r}.")
    if not 1 <= float(value) < horizon:
        raise InputError(
            f"{name} must be at least 1 and below the horizon ({horizon}), not {value}. "
            "A delay of 1 is ordinary online optimization."
        )
    return int(float(value))
