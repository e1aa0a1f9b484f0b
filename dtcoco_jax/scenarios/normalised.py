"""What the scenarios on [-1, 1]^n share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem, unaudited


def squared_distance(x: jax.Array, slot: Any) -> jax.Array:
    return jnp.sum((x - slot["target"]) ** 2) / 2


@unaudited()
def on_the_cube(
    loss: Any, constraint: Any, slots: Any, dimension: int, horizon: int, **constants: float
) -> Problem:
    upper = np.ones(dimension)
    return Problem(loss, constraint, -1.0, upper, slots, True, horizon=horizon, constants=constants)
