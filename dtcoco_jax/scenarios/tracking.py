"""A target that drifts, under a constraint that varies, each at a chosen rate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem
from ..errors import InputError, require_count, require_number
from .jumps import alternating, jump_table, jumping_target, stretch
from .normalised import on_the_cube, squared_distance

_SWING = 0.5
_ROUNDING = 1e-9


def tracking(
    key: jax.Array,
    horizon: int,
    *,
    dimension: int = 2,
    delta: float = 0.25,
    nu: float = 0.25,
    kappa: float = 0.25,
) -> Problem:
    """f_t(x) = |x - a_t|² / 2 and g_t(x) = s_t x_n, on [-1, 1]^n.

    The path length grows as T^δ, Δ_g as T^ν and Δ̃_g as T^κ. The last entry of a_t is 0.5, so the
    constraint always binds; the others jump about t^δ times by slot t. The weight s_t > 0 jumps
    about t^(2κ - ν) times, by about t^(ν - κ). It does not move the optimum, so δ is free of ν
    and κ. With ν = 0 and κ > 0, Δ_g grows as log T.

    Args:
        key: a JAX random key. Seed s of a sweep is `jax.random.key(s)`.
        horizon: the number of slots, T.
        dimension: n.
        delta: δ.
        nu: ν, from max(0, 2κ - 1) to κ.
        kappa: κ.

    Returns:
        A `Problem`. A longer horizon begins with a shorter one's slots.
    """
    require_count("dimension", dimension, 2)
    for name, value in {"delta": delta, "nu": nu, "kappa": kappa}.items():
        require_number(name, value, 0, 1)
    least = max(0.0, 2 * kappa - 1)
    if not least - _ROUNDING <= nu <= kappa + _ROUNDING:
        raise InputError(
            f"No bounded constraints have nu = {nu:g} with kappa = {kappa:g}: Δ_g sums the squares "
            f"of the changes that Δ̃_g sums. Choose nu from {least:g} to {kappa:g}, or change kappa."
        )
    frequency = float(np.clip(2 * kappa - nu, 0, 1))
    target_jumps, weight_jumps = jump_table(delta), jump_table(frequency)
    # An array, unlike a Python number, is not compiled in, so all settings share one kernel.
    decay = np.array([max(kappa - nu, 0) / frequency if frequency else 0.0])
    words = jax.random.key_data(key)

    def slots(index: jax.Array) -> dict[str, jax.Array]:
        moving = jumping_target(words, 0, stretch(target_jumps, index), dimension - 1)
        count = stretch(weight_jumps, index)
        swing = _SWING * count.astype(float) ** -jnp.asarray(decay, float)
        return {"target": jnp.append(moving, 0.5), "weight": 1 + alternating(count) * swing}

    def constraint(x: jax.Array, slot: Any) -> jax.Array:
        return slot["weight"] * x[-1:]

    return on_the_cube(squared_distance, constraint, slots, dimension, horizon, beta=1 + _SWING)
