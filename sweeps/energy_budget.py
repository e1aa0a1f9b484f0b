"""Your own problem: follow a noisy target under a long-term energy budget, a curved constraint."""

import jax
import jax.numpy as jnp

import dtcoco_jax as dtc


def make(key, horizon, size=8, budget=1.0):
    weights = jnp.linspace(0.5, 2.0, size)

    def slots(t):
        # One key for each slot, so that a longer run begins with a shorter one's slots.
        noise = jax.random.uniform(jax.random.fold_in(key, t), (size + 1,), jnp.float32, -1, 1)
        return {"target": 0.6 + 0.3 * noise[:size], "budget": budget * (1 + 0.2 * noise[size])}

    return dtc.Problem(
        loss=lambda x, slot: jnp.sum((x - slot["target"]) ** 2),
        constraint=lambda x, slot: jnp.stack(
            [jnp.sum(weights * x**2) - slot["budget"], 0.1 - jnp.mean(x)]
        ),
        lower=jnp.zeros(size),
        upper=jnp.ones(size),
        slots=slots,
        horizon=horizon,
    )
