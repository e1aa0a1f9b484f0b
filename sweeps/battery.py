"""A battery behind a home's meter. Prices are heard late, and changing the power has a cost."""

import jax
import jax.numpy as jnp

import dtcoco_jax as dtc


def make(key, horizon, capacity=10.0, switching=0.05):
    day = jnp.sin(2 * jnp.pi * jnp.arange(horizon) / 96)
    noise = jax.random.uniform(key, (2, horizon), minval=-0.1, maxval=0.1)
    slots = {"price": 1 + 0.6 * day + noise[0], "demand": 1 + 0.3 * day + noise[1]}

    def loss(x, slot, state):
        bought = slot["demand"] + x["power"]
        return slot["price"] * bought**2 + switching * jnp.abs(x["power"] - state["last"])

    # A clip here would leave no benchmark, so the charge's limits are constraints.
    def evolve(x, slot, state):
        return {"last": x["power"], "charge": state["charge"] + x["power"]}

    def constraint(x, slot, state):
        charge = evolve(x, slot, state)["charge"]
        return jnp.stack([-charge, charge - capacity])

    return dtc.Problem(
        loss,
        constraint,
        lower={"power": -1.0},
        upper={"power": 1.0},
        slots=slots,
        affine=True,
        state={"last": 0.0, "charge": capacity / 2},
        evolve=evolve,
        measures={"charge": lambda x, slot, state: state["charge"]},
    )
