"""A study as someone would write it in one cell."""

CELL = """
import jax, jax.numpy as jnp, numpy as np, dtcoco_jax as dtc
WEIGHT, SLOWDOWN = 1.0, 1.0

def make(key, horizon):
    return dtc.Problem(
        lambda x, a: WEIGHT * jnp.sum((x - a) ** 2),
        lambda x, a: x[:1] - 0.3,
        domain=dtc.Simplex(3),
        slots=jax.random.uniform(key, (horizon, 3)) * jnp.array([2, 1, 1]),
        affine=True,
        measures={"energy": lambda x, a: x @ x, "first": lambda x, a: x[0] > 0.32},
    )

class Mine(dtc.DTCOCO):
    def remember(self, state, gradient):
        return super().remember(state, gradient / SLOWDOWN)

spec = {"horizon": 60, "seeds": range(2), "delay": np.array([1, 3]), "regret": False}
spec["scenario"] = {"name": make}
spec["algorithm"] = {"mine": {"name": Mine, "alpha": np.geomspace(1, 8, 4), "eta": 1}}
"""
