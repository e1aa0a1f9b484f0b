"""Projected gradient ascent through the simulation, from many starts at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..core import Algorithm, Loop, Problem, Timing, advance, begin, channel_of

Progress = Callable[[int, int], None] | None
_ADAM = optax.scale_by_adam(b2=0.99, eps=1e-12)


class _Climb(NamedTuple):
    candidate: Any
    moments: Any
    best: Any
    best_score: jax.Array


def ascend(
    score: Callable[[Any], jax.Array],
    projected: Callable[[Any, Any], Any],
    starts: list[Any],
    rates: Any,
    steps: int,
    progress: Progress,
) -> tuple[Any, np.ndarray]:
    """The best candidate met, and the best score up to each step.

    `projected(moved, before)` keeps a candidate in its family. `rates` has one for each leaf.
    """

    def first(candidate: Any) -> _Climb:
        candidate = projected(candidate, candidate)
        return _Climb(candidate, _ADAM.init(candidate), candidate, jnp.float32(-jnp.inf))

    def step(climb: _Climb, pace: jax.Array) -> _Climb:
        value, slope = jax.value_and_grad(score)(climb.candidate)
        better = (value > climb.best_score) & jnp.isfinite(value)
        best, best_score = jax.tree.map(
            partial(jnp.where, better), (climb.candidate, value), (climb.best, climb.best_score)
        )
        # An unstable loop's gradient can overflow.
        slope = jax.tree.map(lambda leaf: jnp.clip(jnp.nan_to_num(leaf), -10, 10), slope)
        direction, moments = _ADAM.update(slope, climb.moments)
        moved = jax.tree.map(
            lambda old, rate, way: old + pace * rate * way, climb.candidate, rates, direction
        )
        return _Climb(projected(moved, climb.candidate), moments, best, best_score)

    climbs = jax.jit(jax.vmap(first))(jax.tree.map(lambda *each: np.stack(each), *starts))
    step_all, history = jax.jit(jax.vmap(step, (0, None))), np.empty(steps)
    for number in range(steps):
        climbs = step_all(climbs, np.float32((1 + np.cos(np.pi * number / steps)) / 2))
        history[number] = np.max(np.asarray(climbs.best_score))
        if progress:
            progress(number + 1, steps)
    winner = np.argmax(np.asarray(climbs.best_score))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[winner], climbs.best), history


def played(problem: Problem, algorithm: Algorithm, delay: int) -> tuple[jax.Array, ...]:
    """The decisions, losses and constraints of `simulate`, with the stored slots scanned over.

    Looking them up by index would make the backward pass add to all T of them in every slot.
    """
    delayed = jax.tree.map(lambda leaf: jnp.roll(leaf, delay, 0), problem.slots)
    channel = channel_of(Timing(delay, delay))

    def step(loop: Loop, inputs: Any) -> tuple[Loop, Any]:
        loop, slot = advance(problem, algorithm, channel, loop, *inputs)
        return loop, (slot.decision, slot.loss, slot.constraints)

    inputs = jnp.arange(problem.horizon, dtype=jnp.int32), (delayed, problem.slots)
    loop, series = jax.lax.scan(step, begin(problem, algorithm, channel, delay), inputs)
    return tuple(jnp.where(loop.converged, each, jnp.nan) for each in series)
