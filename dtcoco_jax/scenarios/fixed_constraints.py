"""A drifting target under constraints that never change, as in Corollary 10."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem
from ..errors import require_count, require_number
from .jumps import jump_table, jumping_target, stretch
from .normalised import on_the_cube, squared_distance
from .randomness import uniform

_TARGET, _NORMALS = range(2)


def fixed_constraints(
    key: jax.Array,
    horizon: int,
    *,
    dimension: int = 2,
    constraints: int = 2,
    delta: float = 0.25,
    budget: float = 0.2,
) -> Problem:
    """f_t(x) = |x - a_t|² / 2 and g(x) = Ax - budget, on [-1, 1]^n.

    Each seed draws A, whose rows are positive and of length 1. The target a_t changes sign about
    t^δ times by slot t. With the default budget it lies beyond every constraint while positive.

    Args:
        key: a JAX random key. Seed s of a sweep is `jax.random.key(s)`.
        horizon: the number of slots, T.
        dimension: n.
        constraints: the number of rows of A.
        delta: δ.
        budget: of each constraint.

    Returns:
        A `Problem`. A longer horizon begins with a shorter one's slots.
    """
    require_count("dimension", dimension, 1)
    require_count("constraints", constraints, 1)
    require_number("delta", delta, 0, 1)
    require_number("budget", budget, 0)
    jumps, level = jump_table(delta), np.full(constraints, budget, float)
    words = jax.random.key_data(key)

    def slots(index: jax.Array) -> dict[str, jax.Array]:
        return {"target": jumping_target(words, _TARGET, stretch(jumps, index), dimension)}

    rows = 0.1 + uniform(words, _NORMALS, 0, (constraints, dimension))
    normals = rows / jnp.linalg.norm(rows, axis=1, keepdims=True)

    def constraint(x: jax.Array, slot: Any) -> jax.Array:
        return jnp.sum(normals * x, axis=1) - level

    return on_the_cube(squared_distance, constraint, slots, dimension, horizon)
