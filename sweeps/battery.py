"""A battery that evens out a solar home's demand, which it hears late. Switching has a cost."""

import jax
import jax.numpy as jnp

import dtcoco_jax as dtc


def make(key, horizon, capacity=12.0, switching=0.02, wear=0.002):
    day = jnp.cos(2 * jnp.pi * jnp.arange(horizon) / 96)
    noise = jax.random.uniform(key, (2, horizon), minval=-0.1, maxval=0.1)
    slots = {"price": 1 + 0.6 * day + noise[0], "demand": 0.3 * day + noise[1]}

    def loss(x, slot, state):
        bought = slot["demand"] + x["power"]
        change = jnp.abs(x["power"] - state["last"])
        depth = state["charge"] + x["power"] - capacity / 2
        return slot["price"] * bought**2 + switching * change + wear * depth**2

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
