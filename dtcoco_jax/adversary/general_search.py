"""The search for any algorithm's largest regret or violation, with D and R fixed.

The set is a ball or a simplex of diameter R, and the search also moves the first decision. It keeps
a comparator u_t, which any constraint a_t·(x - u_t) - m_t ≤ 0 allows, with |a_t| ≤ 1. Losses are
linear; but for dynamic regret they are smoothed distances to u_t, so that the benchmark is u_t and
its path can be held to a budget.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Algorithm, Ball, Problem, Simplex, unaudited
from .ascent import Progress, ascend, played

_SMOOTHING, _LEAST_WEIGHT, _LEAST_MARGIN = 0.01, 0.05, 0.01
"""The first and the last are shares of R."""


class _Candidate(NamedTuple):
    """With D = R = 1."""

    start: Any
    prices: Any
    """(T, n), the gradients; or (T, 1), the distances' weights."""
    stops: Any
    """The comparator's places."""
    times: Any
    """The slots from which it is at each place but the first."""
    slopes: Any
    margins: Any


_RATES = _Candidate(start=0.02, prices=0.15, stops=0.02, times=0.0, slopes=0.05, margins=0.02)


@dataclass(frozen=True)
class Family:
    measure: str
    horizon: int
    D: float
    R: float
    dimension: int
    constrained: bool
    path_length: float
    shape: str = "ball"

    def domain(self, R: float) -> Ball | Simplex:
        if self.shape == "simplex":
            return Simplex(self.dimension, R / 2**0.5)
        return Ball(np.zeros(self.dimension), R / 2)

    def problem(self, slots: dict[str, Any], initial: Any) -> Problem:
        def loss(x: jax.Array, slot: Any) -> jax.Array:
            if "price" in slot:
                return jnp.sum(slot["price"] * x)
            width = _SMOOTHING * self.R
            return slot["weight"] * (
                jnp.sqrt(jnp.sum((x - slot["target"]) ** 2) + width**2) - width
            )

        def constraint(x: jax.Array, slot: Any) -> jax.Array:
            return jnp.sum(slot["slope"] * x, keepdims=True) + slot["offset"]

        where: dict[str, Any] = {"domain": self.domain(self.R), "initial": initial}
        with unaudited():
            limit = constraint if self.constrained else None
            return Problem(loss, limit, slots=slots, affine=True, constants={"D": self.D}, **where)

    def instance(self, candidate: _Candidate) -> tuple[dict[str, Any], Any, Any]:
        """The slots, the first decision, and the comparator in each slot."""
        place = jnp.sum(jnp.arange(self.horizon)[:, None] >= candidate.times, axis=1)
        stops = self.R * candidate.stops
        if len(stops) > 1 and self.path_length < np.inf:
            path = jnp.sum(
                jnp.sqrt(jnp.sum(jnp.diff(stops, axis=0) ** 2, axis=1) + 1e-12 * self.R**2)
            )
            stops = stops[0] + (stops - stops[0]) * jnp.minimum(0.9999 * self.path_length / path, 1)
        comparator, slots = stops[place], {"price": self.D * candidate.prices}
        if self.measure == "dynamic_regret":
            slots = {"weight": self.D * candidate.prices[:, 0], "target": comparator}
        if self.constrained:
            offset = -jnp.sum(candidate.slopes * comparator, axis=1) - self.R * candidate.margins
            slots |= {"slope": candidate.slopes, "offset": offset}
        return slots, self.R * candidate.start, comparator

    def projected(self, moved: _Candidate, _: Any) -> _Candidate:
        # A little inside, so that rounding leaves no gradient above D and no slope above 1.
        inside, short = (
            self.domain(1).project,
            jax.vmap(Ball(np.zeros(self.dimension), 1 - 1e-6).project),
        )
        is_linear = self.measure != "dynamic_regret"
        return moved._replace(
            start=inside(moved.start),
            prices=short(moved.prices) if is_linear else jnp.clip(moved.prices, _LEAST_WEIGHT, 1),
            stops=jax.vmap(inside)(moved.stops),
            slopes=short(moved.slopes),
            margins=jnp.clip(moved.margins, _LEAST_MARGIN, 1),
        )

    def drawn(self, random: np.random.Generator, delay: int) -> _Candidate:
        """A start: steady, periodic or noisy along one direction, with noise across it."""
        size, horizon, way = self.dimension, self.horizon, random.normal(size=self.dimension)
        way /= np.linalg.norm(way)

        def signs() -> np.ndarray:
            period = np.exp(random.uniform(np.log(2 * delay), np.log(4 * horizon)))
            wave = np.sign(np.sin(2 * np.pi * np.arange(horizon) / period + random.uniform(0, 7)))
            return wave[:, None] * way + random.uniform() * random.normal(size=(horizon, size))

        moves, prices = 0, signs()
        if self.measure == "dynamic_regret":
            moves = math.ceil(min(self.path_length / self.R, horizon - 1))
            prices = np.full((horizon, 1), random.uniform(0.5, 1.5))
        sides = np.arange(moves + 1) // (
            random.integers(1, delay + 1) if moves == horizon - 1 else 1
        )
        stops = (-1.0) ** sides[:, None] * way + 0.2 * random.normal(size=(moves + 1, size))
        spread = np.linspace(0, horizon - 1, moves + 2)[1:-1] * random.uniform(0.7, 1)
        times = np.arange(1, horizon) if moves == horizon - 1 else spread
        parts = (-stops[0], prices, stops, times, signs(), random.uniform(0, 0.3, horizon))
        return _Candidate._make(np.asarray(part, np.float32) for part in parts)


def search_family(
    family: Family,
    algorithm: Algorithm,
    delay: int,
    starts: int,
    steps: int,
    seed: int,
    progress: Progress,
) -> tuple[Problem, np.ndarray]:
    """The best instance, and up to each step the best value against its own comparator."""
    unit = family.R * (1 if family.measure == "violation" else family.D)

    def score(candidate: _Candidate) -> jax.Array:
        slots, initial, comparator = family.instance(candidate)
        _, losses, constraints = played(family.problem(slots, initial), algorithm, delay)
        best = jnp.sum(slots["price"] * comparator) if "price" in slots else 0
        value = constraints.sum() if family.measure == "violation" else losses.sum() - best
        return (value / unit).astype(np.float32)

    random = np.random.default_rng(seed)
    drawn = [family.drawn(random, delay) for _ in range(starts)]
    algorithm.check_problem(family.problem(jax.jit(family.instance)(drawn[0])[0], None))
    best, history = ascend(score, family.projected, drawn, _RATES, steps, progress)
    slots, initial, _ = jax.device_get(jax.jit(family.instance)(best))
    return family.problem(slots, initial), unit * history
