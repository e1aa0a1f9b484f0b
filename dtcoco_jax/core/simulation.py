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
from .checks.contract import checked_state
from .delays import Timing, timing_of
from .hearing import Parcel, cast, hear_each, hear_newest, most_arrivals, parcel_of
from .problem import Problem
from .status import Status

_CHECKPOINT_FROM = 8192
"""The horizon from which reverse mode recomputes blocks of slots in place of storing them."""


class Run(NamedTuple):
    """Every slot of one run, as `simulate` and `replay` give it. Always check its `status`."""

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
    """A ring of the parcels that are on their way to the algorithm."""
    arriving: Any
    """The next slot's parcel. Reading it after the write lets XLA update the ring in place."""
    converged: jax.Array
    left_domain: jax.Array
    world: Any = None
    """The problem's own state."""


@plain_numerics()
def simulate(
    problem: Problem,
    algorithm: Algorithm,
    delay: Any = 1,
    *,
    constraint_delay: Any = None,
    max_delay: int | None = None,
    use: str = "newest",
    key: Any = None,
) -> Run:
    """Play one run, in which feedback on slot t is first used in slot t + `delay`.

    It is pure, and works under `jit`, `vmap`, `grad` and `jacfwd`. For float64, turn on JAX's
    `jax_enable_x64` before you make the problem.

    Args:
        problem: the losses, the constraints and their input.
        algorithm: an algorithm with its step sizes.
        delay: one whole number from 1, or one for each slot.
        constraint_delay: the delay of feedback on the constraints, if it has its own. The
            algorithm waits for the later of the two.
        max_delay: feedback that is later is lost. A traced delay needs it.
        use: where delays vary, "newest" steps once in every slot with the newest feedback, and
            "each" steps once for every piece of feedback, in order of arrival.
        key: a JAX random key, for a `Bandit`.

    Returns:
        The decisions, losses, constraints and queues of every slot, and a status.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 100)
        >>> run = dtc.simulate(problem, dtc.DTCOCO(alpha=10.0, eta=5.0), delay=3)
        >>> int(run.status), run.losses.shape
        (0, (100,))
    """
    delays = [delay] if constraint_delay is None else [delay, constraint_delay]
    timing, in_range = timing_of(delays, max_delay, problem.horizon, use)
    algorithm.check_problem(problem)

    def step(loop: Loop, index: jax.Array) -> tuple[Loop, Any]:
        return advance(
            problem, algorithm, timing, loop, index, key=key, most=most_arrivals(timing)
        )[:2]

    try:
        first = begin(problem, algorithm, timing.ring, timing.arrivals is not None)
        loop, outputs = _scan(step, first, problem.horizon)
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(f"{type(algorithm).__name__} failed: {explained(error)}") from error
    status = run_status(outputs, loop)
    status = jnp.where(in_range & algorithm.is_valid(), status, Status.INVALID.value)
    return Run._make((*outputs, status))


@plain_numerics()
def begin(problem: Problem, algorithm: Algorithm, capacity: int, each: bool = False) -> Loop:
    """The loop before its first slot, with room for delays up to `capacity`."""
    algorithm, name, dtype = cast(algorithm, problem.dtype), type(algorithm).__name__, problem.dtype
    state = cast(checked_state(algorithm.init(problem), problem, f"{name}.init"), dtype)
    memo, world = cast(
        (algorithm.remember(state, jnp.zeros_like(state.decision)), problem.state), dtype
    )
    data = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: problem._data(0))) if each else None
    parcel = Parcel(memo, world, data)
    line = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, *leaf.shape)), parcel)
    return Loop(state, line, None if each else parcel, jnp.asarray(True), jnp.asarray(False), world)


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
    *,
    key: Any = None,
    most: int | None = None,
    warm: bool = False,
    put: Callable[..., jax.Array] = _put_row,
) -> tuple[Loop, Any, dict[str, Any]]:
    """Play one slot. Also gives its decision, loss, constraints and queues, and its measures.

    `slots` holds the data of the slot that is heard and of this one, if the caller has them.
    `warm` promises that some feedback has arrived, and `put` writes to the delay line.
    """
    dtype, each, source = (
        loop.state.decision.dtype,
        timing.arrivals is not None,
        timing.source(index),
    )
    algorithm = cast(algorithm, dtype)
    old, data = slots or (problem._data(jnp.maximum(source, 0)), problem._data(index))

    # Step with the feedback that has arrived.
    given = problem, algorithm.in_slot(index + 1), loop.state
    if each:
        state, converged = hear_each(*given, loop.line, timing, index, most)
    else:
        waiting = np.False_ if warm else source < 0
        state, converged = hear_newest(*given, loop.arriving._replace(data=old), waiting)

    # Play the decision, or a bandit's points around it.
    slot = problem._with_state(data, loop.world)
    now = None if key is None else jax.random.fold_in(key, index)
    points, loss, gradient = algorithm._observe(problem, state.decision, slot, now)
    constraints = _mean([problem.constraint(x, slot) for x in points])
    own = {name: _mean([f(x, slot) for x in points]) for name, f in problem.measures.items()}
    world = problem.evolve and cast(problem.evolve(_mean(points), slot), dtype)
    left_domain = loop.left_domain
    for x in () if algorithm._keeps_to_domain() else points:
        left_domain |= problem.region.is_left(x)

    # Send this slot's feedback, and fetch the next slot's.
    parcel = Parcel(
        cast(algorithm.remember(state, gradient), dtype), loop.world, data if each else None
    )
    write = lax.rem(index, jnp.asarray(timing.ring, index.dtype))
    line = jax.tree.map(lambda ring, new: put(ring, new, write), loop.line, parcel)
    arriving = None if each else parcel_of(line, timing, timing.source(index + 1))
    if timing.heard is not None:
        # The ring may since have written over feedback that is used again.
        is_new = timing.source(index + 1) > source
        arriving = jax.tree.map(partial(jnp.where, is_new), arriving, loop.arriving)
    loop = Loop(state, line, arriving, loop.converged & converged, left_domain, world)
    return loop, cast((state.decision, loss, constraints, state.queue), dtype), own


def _mean(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else sum(1.0 * each for each in values) / len(values)


def run_status(values: Any, loop: Loop) -> jax.Array:
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]))
    status = jnp.where(loop.converged, Status.SOUND.value, Status.NOT_CONVERGED.value)
    status = jnp.where(finite, status, Status.NON_FINITE.value)
    return jnp.where(loop.left_domain, Status.OUTSIDE_DOMAIN.value, status).astype(jnp.int8)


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
