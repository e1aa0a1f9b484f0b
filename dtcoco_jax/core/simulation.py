"""The closed loop of an algorithm, a problem and delayed feedback."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ..errors import InputError, explained
from ..tracing import plain_numerics
from .algorithm import Algorithm
from .channels import channel_of
from .checks.draws import refuse_frozen_draws
from .delays import timing_of
from .now import streams_of
from .presentation import facing
from .problem import Problem
from .slot import Loop, Played, advance, begin, run_status
from .status import Status
from .trees import Tree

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


def simulate(
    problem: Problem,
    algorithm: Algorithm,
    delay: ArrayLike = 1,
    *,
    constraint_delay: ArrayLike | None = None,
    max_delay: int | None = None,
    use: str = "newest",
    key: ArrayLike | None = None,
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
        key: a JAX random key, for an algorithm that draws at random. It may be the one that
            made the problem: the draws are independent.

    Returns:
        The decisions, losses, constraints and queues of every slot, and a status.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 100)
        >>> run = dtc.simulate(problem, dtc.DTCOCO(alpha=10.0, eta=5.0), delay=3)
        >>> int(run.status), run.losses.shape
        (0, (100,))
    """
    delays = [delay] if constraint_delay is None else [delay, constraint_delay]
    kept, status = simulate_keeping(
        lambda played: played[:4], problem, algorithm, delays, max_delay, use, key
    )
    return Run._make((*kept, status))


@plain_numerics()
def simulate_keeping(
    keep: Callable[[Played], Tree],
    problem: Problem,
    algorithm: Algorithm,
    delays: list[ArrayLike],
    max_delay: int | None = None,
    use: str = "newest",
    key: ArrayLike | None = None,
) -> tuple[Tree, jax.Array]:
    """What `keep` takes from every slot, and the status. Feedback waits for the longest delay."""
    if algorithm is None:
        raise InputError(
            "algorithm is None. A saved worst case holds no code, so give your own algorithm "
            "again: dtc.load_worst_case(path, algorithm=...)."
        )
    timing, in_range = timing_of(delays, max_delay, problem.horizon, use)
    playing = facing(problem, algorithm)
    playing.check_problem(problem)
    channel = channel_of(timing, reversible=True)
    streams = streams_of(key)

    def step(loop: Loop, index: jax.Array) -> tuple[Loop, Tree]:
        loop, played = advance(problem, algorithm, channel, loop, index, streams=streams)
        return loop, keep(played)

    try:
        first = begin(problem, algorithm, channel, timing.ring)
        if not algorithm._is_built_in():
            refuse_frozen_draws(algorithm._name(), partial(step, first), np.int32(0))
        loop, kept = _scan(step, first, problem.horizon)
    except (jax.errors.TracerArrayConversionError, jax.errors.TracerBoolConversionError) as error:
        raise InputError(f"{algorithm._name()} failed: {explained(error)}") from error
    status = run_status(kept, loop)
    return kept, jnp.where(in_range & playing.is_valid(), status, Status.INVALID.value)


def _scan(
    step: Callable[[Loop, jax.Array], tuple[Loop, Tree]], loop: Loop, horizon: int
) -> tuple[Loop, Tree]:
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
