"""Linear losses with random signs, the usual hard input for static regret."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem
from ..errors import InputError, require_count, require_number
from .normalised import on_the_cube
from .randomness import uniform

_SIGNS, _BUDGET = range(2)


def linear(
    key: jax.Array,
    horizon: int,
    *,
    dimension: int = 2,
    bias: float = 0.0,
    budget: float = 0.5,
    jitter: float = 0.0,
) -> Problem:
    """f_t(x) = c_t·x and g_t(x) = mean(x) - b_t, on [-1, 1]^n.

    Each entry of c_t is (±1 - bias) / √n with a fair sign, so a positive bias pushes x towards the
    constraint. b_t is uniform within `jitter` of `budget`.

    Args:
        key: a JAX random key. Seed s of a sweep is `jax.random.key(s)`.
        horizon: the number of slots, T.
        dimension: n.
        bias: of each entry of the loss.
        budget: the mean of b_t.
        jitter: how far b_t strays.

    Returns:
        A `Problem`. A longer horizon begins with a shorter one's slots.
    """
    require_count("dimension", dimension, 1)
    require_number("bias", bias)
    require_number("budget", budget)
    require_number("jitter", jitter, 0)
    if budget - jitter <= -1:
        raise InputError(
            f"budget - jitter is {budget - jitter:g}, but mean(x) cannot fall below -1. "
            "Raise budget or lower jitter."
        )
    # Arrays, unlike Python numbers, are not compiled in, so all settings share one kernel.
    prices = (np.array([-1.0, 1.0]) - bias) / math.sqrt(dimension)
    law = np.array([budget - jitter, 2 * jitter], float)
    words = jax.random.key_data(key)

    def slots(index: jax.Array) -> dict[str, jax.Array]:
        (low_price, high_price), (least, width) = jnp.asarray(prices), jnp.asarray(law)
        heads = uniform(words, _SIGNS, index, (dimension,)) < 0.5
        return {
            "price": jnp.where(heads, low_price, high_price),
            "budget": least + width * uniform(words, _BUDGET, index, (1,)),
        }

    def loss(x: jax.Array, slot: Any) -> jax.Array:
        return jnp.sum(slot["price"] * x)

    def constraint(x: jax.Array, slot: Any) -> jax.Array:
        return jnp.mean(x) - slot["budget"]

    return on_the_cube(loss, constraint, slots, dimension, horizon)
