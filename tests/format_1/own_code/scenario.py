from pathlib import Path

import jax
import jax.numpy as jnp

import dtcoco_jax as dtc


def make(key, horizon):
    weight = float(Path("weight.txt").read_text())
    targets = jax.random.uniform(key, (horizon, 2))
    return dtc.Problem(
        lambda x, s: weight * jnp.sum((x - s) ** 2),
        lambda x, s: x - 0.4,
        -1.0,
        jnp.ones(2),
        targets,
    )
