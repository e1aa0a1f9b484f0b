"""A curved constraint: the product beside jaxopt's defaults and CVXPY."""

import runpy
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from timing import ROOT, race, row, timed

import dtcoco_jax as dtc

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import ProjectedGradient
    from jaxopt.projection import projection_box

EXAMPLE = ROOT / "sweeps" / "energy_budget.py"
HORIZON, SEEDS, DELAY, SIZE = 500, 4, 5, 8
STEPS = np.geomspace(2, 50, 16)
make = runpy.run_path(str(EXAMPLE))["make"]


def jaxopt_run(seed, alpha, eta):
    problem = make(jax.random.key(seed), HORIZON)

    def p2(x, old, gradient, previous, price, slot):
        distances = alpha * jnp.sum((x - old) ** 2) + eta * jnp.sum((x - previous) ** 2)
        return gradient @ x + price @ problem.constraint(x, slot) + distances

    solver = ProjectedGradient(p2, projection_box)

    def step(carry, t):
        x, queue, price, line = carry
        slot = problem.slot(jnp.maximum(t - DELAY, 0))
        solved = solver.run(x, (0.0, 1.0), *line[t % DELAY], x, price, slot).params
        x = jnp.where(t >= DELAY, solved, x)
        excess = jnp.where(t >= DELAY, problem.constraint(x, slot), 0)
        queue = jnp.maximum(-excess, queue + excess)
        loss, gradient = jax.value_and_grad(problem.loss)(x, problem.slot(t))
        return (x, queue, queue + excess, line.at[t % DELAY].set(jnp.stack([x, gradient]))), loss

    first = (jnp.zeros(SIZE), jnp.zeros(2), jnp.zeros(2), jnp.zeros((DELAY, 2, SIZE)))
    return jax.lax.scan(step, first, jnp.arange(HORIZON))[1].mean()


def cvxpy_runner():
    """One run, with P2 compiled once and only its parameters changed."""
    slots = jax.vmap(make(jax.random.key(0), HORIZON).slot)(jnp.arange(HORIZON))
    target, budget = np.array(slots["target"], float), np.array(slots["budget"], float)
    weights, alpha = np.linspace(0.5, 2, SIZE), STEPS[0]
    x, linear, energy_price = cp.Variable(SIZE), cp.Parameter(SIZE), cp.Parameter(nonneg=True)
    objective = linear @ x + 2 * alpha * cp.sum_squares(x) + energy_price * (weights @ cp.square(x))
    p2 = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 1])

    def run():
        chosen, queue, price = np.zeros((HORIZON, SIZE)), np.zeros(2), np.zeros(2)
        for t in range(DELAY, HORIZON):
            old = chosen[t - DELAY]
            anchors = 2 * alpha * (old + chosen[t - 1])
            linear.value = 2 * (old - target[t - DELAY]) - price[1] / SIZE - anchors
            energy_price.value = price[0]
            p2.solve(solver=cp.CLARABEL)
            chosen[t] = x.value
            excess = np.array([weights @ x.value**2 - budget[t - DELAY], 0.1 - x.value.mean()])
            queue = np.maximum(-excess, queue + excess)
            price = queue + excess
        return np.sum((chosen - target) ** 2) / HORIZON

    return run


def measure():
    spec = {"horizon": HORIZON, "seeds": SEEDS, "delay": DELAY, "regret": False}
    spec["scenario"] = {"name": f"{EXAMPLE}:make"}
    spec["algorithm"] = {"dtc_oco": {"alpha": STEPS, "eta": STEPS, "gamma": 1}}
    grid = [axis.ravel() for axis in np.meshgrid(np.arange(SEEDS), STEPS, STEPS, indexing="ij")]

    def swept(**keys):
        return dtc.sweep(spec | keys)["dtc_oco"]["mean_cost"].values.ravel()

    costs, seconds = race(
        {
            "product": lambda: swept(verify=False),
            "checked": swept,
            "cvxpy": cvxpy_runner(),
        }
    )
    flat = jax.jit(jax.vmap(jaxopt_run)).lower(*grid).compile()
    flat_seconds, flat_costs = timed(lambda: np.asarray(flat(*grid)))

    exact = swept(dtype="float64")
    errors = [np.max(np.abs(found / exact - 1)) for found in (costs["product"], flat_costs)]
    assert errors[0] <= max(errors[1], 1e-6) < 1e-2
    np.testing.assert_allclose(costs["cvxpy"], costs["product"][0], rtol=1e-5)
    slots = len(exact) * HORIZON / 1e6
    speed, unit = slots / seconds["product"], "M slots/s"
    return [
        row(
            "Curved, against a flat vmap of jaxopt's defaults",
            speed,
            unit,
            slots / flat_seconds,
            target="≥ 10",
        ),
        row("Curved, against CVXPY", speed, unit, HORIZON / 1e6 / seconds["cvxpy"], target="≥ 300"),
        row(
            "Curved, with the self-check against without",
            seconds["checked"],
            "s",
            seconds["product"],
        ),
        row("Curved, largest relative error in cost", errors[0], "", errors[1]),
    ]
