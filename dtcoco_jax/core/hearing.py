"""Feedback on its way to the algorithm, and the steps that it brings about when it arrives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..tracing import is_traced
from .algorithm import Algorithm
from .checks.contract import checked_step
from .delays import Timing
from .problem import Problem, replaced


class Parcel(NamedTuple):
    """What a slot sends down the delay line."""

    memo: Any
    world: Any = None
    """The problem's state in that slot, if it has one."""
    data: Any = None
    """The slot's data, where several slots may be heard at once."""


def cast(tree: Any, dtype: Any) -> Any:
    def one(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(one, tree)


def parcel_of(line: Any, timing: Timing, source: jax.Array) -> Parcel:
    ring = jnp.asarray(timing.ring, source.dtype)
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    at = lax.rem(source + ring, ring)
    return jax.tree.map(lambda held: take(held, at), line)  # type: ignore[no-any-return]


def _step(problem: Problem, algorithm: Algorithm, state: Any, parcel: Parcel) -> tuple[Any, Any]:
    slot = problem._with_state(parcel.data, parcel.world)
    result = algorithm.take_step(problem, state, slot, parcel.memo)
    stepped, converged = checked_step(result, state, problem, f"{type(algorithm).__name__}.step")
    return cast(stepped, state.decision.dtype), converged != 0


def hear_newest(
    problem: Problem, algorithm: Algorithm, state: Any, parcel: Parcel, waiting: Any
) -> tuple[Any, Any]:
    """One step, unless the slot is still `waiting` for its first feedback."""

    def held(old: jax.Array, new: jax.Array) -> jax.Array:
        return new if waiting is np.False_ else jnp.where(waiting, old, new)

    # A waiting slot's step is discarded below. Holding the decision within the step too changes no
    # result, and lets the step's g(x_t) and this slot's share their work.
    holding = replaced(problem, project=lambda x: held(state.decision, problem.project(x)))
    stepped, converged = _step(holding, algorithm, state, parcel)
    return jax.tree.map(held, state, stepped), waiting | converged


def hear_each(
    problem: Problem,
    algorithm: Algorithm,
    state: Any,
    line: Any,
    timing: Timing,
    index: Any,
    most: Any,
) -> tuple[Any, Any]:
    """One step for each arrival. Reverse mode needs `most`, a fixed bound on their number."""
    order, firsts = jnp.asarray(timing.arrivals)
    first, stop = firsts[index], firsts[index + 1]

    def hear(at: jax.Array, before: tuple[Any, Any]) -> tuple[Any, Any]:
        state, converged = _step(problem, algorithm, before[0], parcel_of(line, timing, order[at]))
        return state, before[1] & converged

    def hear_any(count: jax.Array, before: tuple[Any, Any]) -> Any:
        return lax.cond(first + count < stop, hear, lambda _, same: same, first + count, before)

    start = state, jnp.asarray(True)
    if most is None:
        return lax.fori_loop(first, stop, hear, start)  # type: ignore[no-any-return]
    return lax.fori_loop(0, most, hear_any, start)  # type: ignore[no-any-return]


def most_arrivals(timing: Timing) -> int:
    if timing.arrivals is None or is_traced(timing.arrivals):
        return int(timing.ring)
    return int(np.diff(timing.arrivals[1]).max())
