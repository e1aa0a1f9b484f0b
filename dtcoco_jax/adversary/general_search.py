"""The search for any algorithm's largest regret or violation, with D and R fixed.

An algorithm that has its own bound is searched for its largest measured / bound instead.

The set is a ball or a simplex of diameter R, and the search also moves the first decision. It keeps
a comparator u_t, which any constraint a_t·(x - u_t) - m_t ≤ 0 allows, with |a_t| ≤ 1. Losses are
linear; but for dynamic regret they are smoothed distances to u_t, so that the benchmark is u_t and
its path can be held to a budget.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..bounds import call_theorems
from ..core import Algorithm, Ball, Problem, Quantity, Simplex, Terms, unaudited
from ..errors import InputError, InputWarning, require_choice
from .ascent import Progress, ascend, played
from .proven import with_proof
from .ratios import ratio_score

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
    by_ratio: bool = False
    """Whether measured / bound is made large, and not the measure."""

    @property
    def is_of_regret(self) -> bool:
        return self.measure.endswith("regret")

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

    def found_problem(self, slots: dict[str, np.ndarray], initial: np.ndarray) -> Problem:
        """The one that a user gets, whose D is checked against its slots."""
        problem = self.problem(slots, initial)
        sizes = np.linalg.norm(slots["price"], axis=1) if "price" in slots else abs(slots["weight"])
        return with_proof(problem) if sizes.max() <= np.float32(self.D) else problem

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

    def constants(self, slots: dict[str, Any], comparator: jax.Array) -> dict[str, Quantity]:
        """The instance's, in closed forms through which gradients pass."""
        known: dict[str, Quantity] = {"D": self.D, "R": self.R, "path_length": math.nan}
        if self.measure == "dynamic_regret":
            known["path_length"] = jnp.sum(_lengths(jnp.diff(comparator, axis=0)))
        if not self.constrained:
            absent = dict.fromkeys(("beta", "G", "delta_g", "delta_g_tilde"), 0.0)
            return known | absent | {"epsilon": math.inf}
        ranges = self._ranges(slots["slope"], slots["offset"])
        moves = self._ranges(jnp.diff(slots["slope"], axis=0), jnp.diff(slots["offset"]))
        sizes = jnp.max(abs(ranges), axis=0)
        changes = jnp.max(abs(moves), axis=0)
        return known | {
            "beta": jnp.max(_lengths(slots["slope"])),
            "G": jnp.max(sizes),
            "epsilon": -jnp.max(ranges[0]),
            "delta_g": sizes[0] ** 2 + jnp.sum(changes**2),
            "delta_g_tilde": jnp.sum(changes),
        }

    def _ranges(self, slopes: jax.Array, offsets: jax.Array) -> jax.Array:
        """The least and the largest of slope·x + offset over the domain, for each row."""
        if self.shape == "simplex":
            corners = slopes * self.R / 2**0.5
            return offsets + jnp.stack([corners.min(axis=1), corners.max(axis=1)])
        reach = _lengths(slopes) * self.R / 2
        return offsets + jnp.stack([-reach, reach])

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
    effort: tuple[int, int, int],
    progress: Progress,
    term: str | None = None,
) -> tuple[Problem, np.ndarray]:
    """The best instance, and up to each step the best score against its own comparator.

    `effort` is the starts, the steps and the seed.
    """
    starts, steps, seed = effort
    unit = family.R * (family.D if family.is_of_regret else 1)

    def score(candidate: _Candidate) -> jax.Array:
        slots, initial, comparator = family.instance(candidate)
        _, losses, constraints = played(family.problem(slots, initial), algorithm, delay)
        if family.is_of_regret:
            value = losses.sum() - (jnp.sum(slots["price"] * comparator) if "price" in slots else 0)
        elif family.measure == "violation":
            value = constraints.sum()
        else:
            value = jnp.maximum(constraints, 0).sum()
        if family.by_ratio:
            terms = _own_terms(family, algorithm, delay, candidate)
            return ratio_score(value, terms, term).astype(np.float32)
        return (value / unit).astype(np.float32)

    drawn = _starts(family, delay, starts, seed)
    algorithm.check_problem(family.problem(jax.jit(family.instance)(drawn[0])[0], None))
    best, history = ascend(score, family.projected, drawn, _RATES, steps, progress)
    slots, initial, _ = jax.device_get(jax.jit(family.instance)(best))
    return family.found_problem(slots, initial), history if family.by_ratio else unit * history


def against_own_bound(
    family: Family, algorithm: Algorithm, delay: int, effort: tuple[int, int, int], term: str | None
) -> Family:
    """The family with `by_ratio`, if the algorithm's bound can be followed through the search."""

    def terms_at(candidate: _Candidate) -> Terms:
        terms = _own_terms(family, algorithm, delay, family.projected(candidate, candidate))
        return {name: jnp.asarray(each, np.float32) for name, each in terms.items()}

    drawn = _starts(family, delay, effort[0], effort[2])
    try:
        terms = jax.jit(jax.vmap(terms_at))(jax.tree.map(lambda *each: np.stack(each), *drawn))
    except InputError as error:
        if not isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
        if term is not None:
            raise InputError(
                f"To search for a term, write theorems with jax.numpy. {error}"
            ) from error
        advice = "The search makes the measure large, and not measured / bound, which needs jnp."
        warnings.warn(f"{advice} {error}", InputWarning, stacklevel=3)
        return family
    for name, values in terms.items():
        if values.ndim > 1:
            raise InputError(f"The term {name!r} of {family.measure} is an array. Give one number.")
    applies = bool(terms) and bool(np.isfinite(sum(terms.values())).any())
    if term is not None:
        require_choice("term of a bound that applies", term, terms if applies else ())
    return replace(family, by_ratio=applies)


def run_constants(horizon: int, delay: int) -> dict[str, Quantity]:
    """What `theorems` is given beside the instance's constants."""
    ages = dict.fromkeys(("mean_age", "peak_age"), float(delay))
    return ages | {"horizon": horizon, "delay": delay, "final_queue": math.nan, "has_state": False}


def _own_terms(family: Family, algorithm: Algorithm, delay: int, candidate: _Candidate) -> Terms:
    slots, _, comparator = family.instance(candidate)
    known = family.constants(slots, comparator) | run_constants(family.horizon, delay)
    # As in a sweep, a division by 0 then gives inf, and the bound does not apply.
    known = {name: np.float64(v) if type(v) is float else v for name, v in known.items()}
    return call_theorems(algorithm, known).get(family.measure, {})


def _starts(family: Family, delay: int, starts: int, seed: int) -> list[_Candidate]:
    random = np.random.default_rng(seed)
    return [family.drawn(random, delay) for _ in range(starts)]


def _lengths(rows: jax.Array) -> jax.Array:
    """A norm has no gradient at 0."""
    squared = jnp.sum(rows**2, axis=1)
    return jnp.sqrt(jnp.where(squared > 0, squared, 1)) * (squared > 0)
