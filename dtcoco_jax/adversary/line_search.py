"""Projected gradient ascent on measured / bound, through the simulation, from many starts."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..algorithms import DTCOCO
from ..bounds import dynamic_regret_terms, static_regret_terms, violation_terms
from ..core import Loop, Timing, advance, begin
from .line_family import (
    Candidate,
    best_decisions,
    closed_form_constants,
    line_problem,
    projected,
    random_candidate,
    slots_of,
)

TERMS = {
    "static_regret": static_regret_terms,
    "dynamic_regret": dynamic_regret_terms,
    "violation": violation_terms,
}
_RATES = Candidate(
    prices=0.05, log_price=0.05, levels=0.01, ripples=0.005, log_ripple=0.05, log_size=0.05
)
_ADAM = optax.scale_by_adam(b2=0.99, eps=1e-12)


class _Climb(NamedTuple):
    candidate: Candidate
    moments: Any
    best: Candidate
    best_ratio: jax.Array


def search(
    measure: str,
    horizon: int,
    delay: int,
    given: dict[str, float],
    starts: int,
    steps: int,
    seed: int,
    progress: Callable[[int, int], None] | None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The slots of the best instance met, and the best ratio up to each step."""
    random = np.random.default_rng(seed)
    drawn = [
        random_candidate(random, measure, horizon, delay, given["alpha"]) for _ in range(starts)
    ]
    narrow = {name: np.float32(value) for name, value in given.items()}
    climbs = _begin(measure, Candidate._make(map(np.stack, zip(*drawn, strict=True))))
    history = np.empty(steps)
    for step in range(steps):
        pace = np.float32((1 + np.cos(np.pi * step / steps)) / 2)
        climbs = _ascend(measure, delay, climbs, narrow, pace)
        history[step] = np.max(np.asarray(climbs.best_ratio))
        if progress:
            progress(step + 1, steps)
    return jax.device_get(_best_slots(measure, climbs, narrow)), history


@partial(jax.jit, static_argnums=0)
def _begin(measure: str, drawn: Candidate) -> _Climb:
    def one(candidate: Candidate) -> _Climb:
        candidate = projected(candidate, candidate, measure)
        return _Climb(candidate, _ADAM.init(candidate), candidate, jnp.float32(-jnp.inf))

    return jax.vmap(one)(drawn)


@partial(jax.jit, static_argnums=0)
def _best_slots(measure: str, climbs: _Climb, given: dict[str, Any]) -> dict[str, jax.Array]:
    winner = jax.tree.map(lambda leaf: leaf[jnp.argmax(climbs.best_ratio)], climbs.best)
    return slots_of(winner, measure, given)


@partial(jax.jit, static_argnums=(0, 1))
def _ascend(measure: str, delay: int, climbs: _Climb, given: dict[str, Any], pace: Any) -> _Climb:
    def one(climb: _Climb) -> _Climb:
        ratio, slope = jax.value_and_grad(_ratio)(climb.candidate, measure, delay, given)
        better = (ratio > climb.best_ratio) & jnp.isfinite(ratio)
        best, best_ratio = jax.tree.map(
            partial(jnp.where, better), (climb.candidate, ratio), (climb.best, climb.best_ratio)
        )
        # An unstable loop's gradient can overflow.
        slope = jax.tree.map(lambda leaf: jnp.clip(jnp.nan_to_num(leaf), -10, 10), slope)
        direction, moments = _ADAM.update(slope, climb.moments)
        moved = jax.tree.map(
            lambda old, rate, way: old + pace * rate * way, climb.candidate, _RATES, direction
        )
        return _Climb(projected(moved, climb.candidate, measure), moments, best, best_ratio)

    return jax.vmap(one)(climbs)


def _ratio(candidate: Candidate, measure: str, delay: int, given: dict[str, Any]) -> jax.Array:
    slots = slots_of(candidate, measure, given)
    known = closed_form_constants(candidate, slots)
    step_sizes = {"eta": (known["beta"] * given["gamma"]) ** 2} | given
    decisions = _decisions(slots, DTCOCO(**step_sizes), delay)
    if measure == "violation":
        measured = jnp.sum(slots["offset"] + slots["slope"] * decisions)
    else:
        best = best_decisions(slots, measure)
        measured = jnp.sum(slots["price"] * (decisions - best))
        known["path_length"] = jnp.sum(jnp.abs(jnp.diff(best)))
    terms = TERMS[measure](known | step_sizes | {"horizon": len(decisions), "delay": delay})
    return measured / sum(terms.values())


def _decisions(slots: dict[str, jax.Array], algorithm: DTCOCO, delay: int) -> jax.Array:
    """`simulate`'s loop, with the slots scanned over.

    Looking them up by index would make the backward pass add to all T of them in every slot.
    """
    problem = line_problem(slots)
    delayed = jax.tree.map(lambda leaf: jnp.roll(leaf, delay), slots)

    def step(loop: Loop, inputs: Any) -> tuple[Loop, jax.Array]:
        index, slots = inputs
        loop, (decision, *_) = advance(problem, algorithm, Timing(delay, delay), loop, index, slots)
        return loop, decision[0]

    indices = jnp.arange(problem.horizon, dtype=jnp.int32)
    return jax.lax.scan(step, begin(problem, algorithm, delay), (indices, (delayed, slots)))[1]
