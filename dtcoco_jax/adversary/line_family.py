"""The instances that the worst-case search ranges over.

x lies in [0, 1] and starts at 0, f_t(x) = price_t x and g_t(x) = offset_t + slope_t x. The
benchmarks and the constants then have closed forms, through which gradients pass. Scaling x, D and
G together changes no ratio, so fixing the box loses nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem

SLOT_NAMES = ("price", "offset", "slope")
_LEAST_MARGIN = 1e-3
# A price of 0 would leave the dynamic benchmark, and so the path length, undetermined.
_LEAST_PRICE = 0.02
_LOG_SIZE = (float(np.log(1e-3)), float(np.log(30)))


class LineInput(NamedTuple):
    """Shapes of order 1 and their scales apart, so that one learning rate suits them all."""

    prices: Any
    """(T,), within ±1."""
    log_price: Any
    levels: Any
    """(2,): the steady part of g(0) and g(1), within ±1."""
    ripples: Any
    """(2, T): their varying part, within ±1."""
    log_ripple: Any
    log_size: Any
    """Of γg / √α."""


def line_problem(slots: dict[str, Any], constants: dict[str, Any] | None = None) -> Problem:
    """The problem with these slots. It is float32 in either JAX mode, so a replay repeats it."""
    box = np.zeros(1, np.float32), np.ones(1, np.float32)
    return Problem(_loss, _constraint, *box, slots, affine=True, constants=constants)


def _loss(x: jax.Array, slot: Any) -> jax.Array:
    return slot["price"] * x[0]


def _constraint(x: jax.Array, slot: Any) -> jax.Array:
    return slot["offset"] + slot["slope"] * x


def slots_of(candidate: LineInput, measure: str, given: dict[str, Any]) -> dict[str, jax.Array]:
    """A candidate's slots, all inside the assumptions. `given` holds alpha, gamma and any eta."""
    at_0, at_1 = candidate.levels[:, None] + jnp.exp(candidate.log_ripple) * candidate.ripples
    # Every slot gets an interior point. For regret it is 0, so that the benchmarks exist.
    lowest = jnp.minimum(at_0, at_1) if measure == "violation" else at_0
    offset, slope = at_0 - jnp.maximum(lowest + _LEAST_MARGIN, 0), at_1 - at_0
    size = jnp.exp(candidate.log_size) * jnp.sqrt(given["alpha"]) / given["gamma"]
    if measure != "violation" and "eta" in given:
        steepest = (1 - 1e-5) * jnp.sqrt(given["eta"]) / given["gamma"]
        size = jnp.minimum(size, steepest / jnp.maximum(jnp.max(jnp.abs(slope)), 1e-6))
    price = jnp.exp(candidate.log_price) * candidate.prices
    return {"price": price, "offset": size * offset, "slope": size * slope}


def closed_form_constants(candidate: LineInput, slots: dict[str, jax.Array]) -> dict[str, Any]:
    ends = jnp.stack([slots["offset"], slots["offset"] + slots["slope"]])
    sizes, changes = jnp.max(jnp.abs(ends), axis=0), jnp.max(jnp.abs(jnp.diff(ends)), axis=0)
    # The prices are held within ±1 by projection, so D need not also press on the largest.
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(candidate.prices)))
    return {
        "D": jnp.exp(candidate.log_price) * peak,
        "beta": jnp.max(jnp.abs(slots["slope"])),
        "G": jnp.max(sizes),
        "epsilon": -jnp.max(jnp.min(ends, axis=0)),
        "R": 1.0,
        "delta_g": sizes[0] ** 2 + jnp.sum(changes**2),
        "delta_g_tilde": jnp.sum(changes),
    }


def best_decisions(slots: dict[str, jax.Array], measure: str) -> jax.Array:
    """The benchmark's x in each slot. It needs g_t(0) < 0."""
    price, room = slots["price"], -slots["offset"]
    edge = room / jnp.maximum(slots["slope"], room)
    if measure == "static_regret":
        price, edge = jnp.full_like(price, jnp.sum(price)), jnp.min(edge)
    return jnp.where(price < 0, edge, 0)


def projected(moved: LineInput, before: LineInput, measure: str) -> LineInput:
    prices = jnp.clip(moved.prices, -1, 1)
    if measure == "dynamic_regret":
        # A change of sign moves the benchmark by a jump that no gradient warns of.
        signs = jnp.where(before.prices > 0, 1, -1)
        prices = signs * jnp.maximum(signs * prices, _LEAST_PRICE)
    return LineInput(
        prices,
        moved.log_price,
        jnp.clip(moved.levels, -1, 1),
        jnp.clip(moved.ripples, -1, 1),
        jnp.minimum(moved.log_ripple, 0),
        jnp.clip(moved.log_size, *_LOG_SIZE),
    )


def random_candidate(
    random: np.random.Generator, measure: str, horizon: int, delay: int, alpha: float
) -> LineInput:
    """A start: steady, periodic or noisy, at a scale where the bound's terms compete."""
    period = 2 * delay * np.exp(random.uniform(0, np.log(8)))
    angles = 2 * np.pi * np.arange(horizon) / period
    steady = random.random() < 0.5
    unrest = 0.05 if steady else 1.0
    wave = np.sign(np.sin(angles + random.uniform(0, 2 * np.pi)))
    noise = random.uniform() * random.normal(size=horizon)
    prices = unrest * (wave + noise) - (1 if steady else random.uniform(0, 0.3))
    ripple = np.arcsin(np.sin(angles)) * 2 / np.pi
    if measure == "violation":
        log_size = random.uniform(0, _LOG_SIZE[1])
        log_price = np.log(alpha) + 2 * log_size + random.uniform(0, np.log(horizon) / 1.5)
        levels = [-1, random.uniform(0, 0.5)] if steady else random.uniform(-0.3, 0, 2)
    else:
        log_size = random.uniform(_LOG_SIZE[0], -1)
        # From the price that carries x across the box in the whole horizon, to one period.
        log_price = np.log(2 * alpha) + random.uniform(np.log(delay / horizon), 0)
        levels = [-1, random.uniform(-0.5, 0.2)]
    log_ripple = -12.0 if steady else random.uniform(-1, 0)
    parts = (prices, log_price, levels, [-ripple, ripple], log_ripple, log_size)
    return LineInput._make(np.asarray(part, np.float32) for part in parts)


def scattered_candidate(
    random: np.random.Generator, measure: str, horizon: int, delay: int, alpha: float
) -> LineInput:
    """A start with any period and any scale, so that each term leads in some."""
    start, slots = random_candidate(random, measure, horizon, delay, alpha), np.arange(horizon)
    period = np.exp(random.uniform(np.log(2), np.log(2 * horizon)))
    wave = np.where(slots % period < period / 2, -1.0, 1.0)
    changes = {
        "log_size": random.uniform(*_LOG_SIZE),
        "log_price": start.log_price + random.normal(0, 2),
    }
    if random.random() < 0.5:
        changes["prices"] = wave
    if random.random() < 0.6:
        # A constraint that grows slowly from nothing, or one that switches.
        ripples = [-slots / horizon] * 2 if random.random() < 0.4 else [-np.abs(wave), wave]
        changes |= {"levels": [0, 0], "ripples": ripples, "log_ripple": 0}
    return start._replace(**{name: np.asarray(part, np.float32) for name, part in changes.items()})
