"""Online least squares under random linear constraints, the usual test for hard violation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem, unaudited
from ..errors import require_count, require_number
from .randomness import uniform

_FEATURES, _SLOPES, _BUDGETS, _NOISE = range(4)


@unaudited()
def regression(
    key: jax.Array,
    horizon: int,
    *,
    dimension: int = 10,
    samples: int = 4,
    constraints: int = 2,
    upper: float = 5.0,
    noise: float = 1.0,
    feature_low: float = -1.0,
    feature_high: float = 1.0,
    slope_low: float = 0.0,
    slope_high: float = 1.0,
    budget_low: float = 0.0,
    budget_high: float = 1.0,
) -> Problem:
    """f_t(x) = |Hx - y|² / 2 and g_t(x) = Ax - b, on [0, upper]^n.

    Each slot draws H (features), A (slopes) and b (budgets) uniformly. y is H's row sums plus
    normal noise of standard deviation `noise`.

    Args:
        key: a JAX random key. Seed s of a sweep is `jax.random.key(s)`.
        horizon: the number of slots, T.
        dimension: n.
        samples: the rows of H.
        constraints: the rows of A.
        upper: of the box.
        noise: in y.
        feature_low: the least entry of H.
        feature_high: the largest entry of H.
        slope_low: the least entry of A.
        slope_high: the largest entry of A.
        budget_low: the least entry of b.
        budget_high: the largest entry of b.

    Returns:
        A `Problem`. A longer horizon begins with a shorter one's slots.
    """
    counts = {"dimension": dimension, "samples": samples, "constraints": constraints}
    for name, count in counts.items():
        require_count(name, count, 1)
    require_number("noise", noise, 0)
    ranges = {
        "feature": (feature_low, feature_high),
        "slope": (slope_low, slope_high),
        "budget": (budget_low, budget_high),
    }
    for name, (low, high) in ranges.items():
        require_number(f"{name}_low", low)
        require_number(f"{name}_high", high, low)
    # An array, unlike a Python number, is not compiled in, so all settings share one kernel.
    laws = np.array([*((low, high - low) for low, high in ranges.values()), (0, noise)], float)
    words = jax.random.key_data(key)

    def slots(index: jax.Array) -> dict[str, jax.Array]:
        law = jnp.asarray(laws, float)

        def draw(stream: int, *shape: int) -> jax.Array:
            return law[stream, 0] + law[stream, 1] * uniform(words, stream, index, shape)

        size, angle = uniform(words, _NOISE, index, (2, samples))
        normal = jnp.sqrt(-2 * jnp.log(1 - size)) * jnp.cos(2 * math.pi * angle)
        features = draw(_FEATURES, samples, dimension)
        return {
            "H": features,
            "y": features.sum(1) + law[_NOISE, 1] * normal,
            "A": draw(_SLOPES, constraints, dimension),
            "b": draw(_BUDGETS, constraints),
        }

    def loss(x: jax.Array, slot: Any) -> jax.Array:
        return jnp.sum((jnp.sum(slot["H"] * x, 1) - slot["y"]) ** 2) / 2

    def constraint(x: jax.Array, slot: Any) -> jax.Array:
        return jnp.sum(slot["A"] * x, 1) - slot["b"]

    box = 0.0, np.full(dimension, upper, float)
    return Problem(loss, constraint, *box, slots, affine=True, horizon=horizon)
