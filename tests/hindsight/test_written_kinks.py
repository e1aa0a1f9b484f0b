"""Convex losses whose parts are not convex. Each must be solved right, or left uncertified."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import dtcoco_jax as dtc
from dtcoco_jax.hindsight import solve_benchmarks

relu = jax.nn.relu
AIMS = np.array([0.0, 0.0, 0.3, -0.6, 0.3, 1.0, 0.0, 0.25])
TILTS = np.array([0.0, 0.3, -0.3, 0.7, -0.7, 0.2, -1.4, 1.4])
"""They put the optimum at a kink, beside one and at a bound. Some kinks lie at the start, 0."""


def clipped_huber(r):
    """In the form that optax.huber_loss has."""
    size = jnp.abs(r)
    inner = jnp.minimum(size, 0.2)
    return 0.5 * inner**2 + 0.2 * (size - inner)


def tariff(r):
    return 0.1 * r + 0.1 * jnp.clip(r, 0, 0.5) + 0.5 * jnp.clip(r - 0.5, 0, 9)


CERTIFIED = {
    "huber by where": lambda r: jnp.where(abs(r) < 0.2, 2.5 * r**2, abs(r) - 0.1),
    "huber by where, and l1": lambda r: (
        jnp.where(abs(r) < 0.2, 2.5 * r**2, abs(r) - 0.1) + 0.4 * abs(r - 0.1)
    ),
    "huber by minimum, and l1": lambda r: 5 * clipped_huber(r) + 0.4 * abs(r - 0.1),
    "maximum less minimum": lambda r: jnp.maximum(r, -0.5 * r) - jnp.minimum(r, 0.1),
    "pinball by where": lambda r: jnp.where(r < 0, -0.1 * r, 0.9 * r),
}
DOUBTFUL = {
    "tariff by clip": tariff,
    "buying and selling": lambda r: relu(r) - 0.5 * relu(-r),
    "pinball by a mask": lambda r: r * (0.9 - (r < 0)),
    "huber as l1 less a part": lambda r: (
        abs(r) + jnp.where(abs(r) < 0.2, 2.5 * r**2 - abs(r), -0.1)
    ),
    "a where cancels a maximum": lambda r: 2 * relu(r) + jnp.where(r > 0, r**2 - 2 * r, r**2),
    "a sign cancels an abs": lambda r: 2 * abs(r) - 1.9 * r * jnp.sign(r) + r**2,
    "a clamp cancels a maximum": lambda r: 2 * relu(r) - 2 * lax.clamp(0.0, r, 9.0) + r**2,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CERTIFIED | DOUBTFUL)
def test_a_convex_loss_is_right_or_uncertified(name, float64):
    shape = (CERTIFIED | DOUBTFUL)[name]

    def loss(x, slot):
        return 3 + shape(x[0] - slot[0]) + slot[1] * x[0]

    def with_state(x, slot, last):
        return loss(x, slot)

    # The grid holds every kink, and a smooth minimum is missed by 1e-8 at most.
    grid = np.linspace(-1, 1, 40001)[:, None]
    table = np.asarray(jax.jit(loss)(grid[None], (AIMS, TILTS)))
    box = {"lower": -1.0, "upper": np.ones(1), "slots": (AIMS, TILTS)}
    solved, _ = solve_benchmarks(dtc.Problem(loss, **box), ["static", "dynamic"])
    linked = dtc.Problem(with_state, **box, state=np.zeros(1), evolve=lambda x, slot, last: x)
    for found, least in (
        (solved["static"][0], table[table.sum(1).argmin()]),
        (solved["dynamic"][0], table.min(0)),
        (dtc.dynamic_benchmark(linked), table.min(0)),
    ):
        certified = np.broadcast_to(found.certified, len(AIMS))
        assert certified.all() or name in DOUBTFUL
        assert found.losses[certified].sum() == pytest.approx(least[certified].sum(), rel=1e-6)
