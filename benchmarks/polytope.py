"""A polytope of 24 variables and 96 rows: a sweep beside CVXPY in each slot."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from timing import race, row

import dtcoco_jax as dtc

SIZE, ROWS = 24, 96
HORIZON, SEEDS, DELAY = 500, 4, 5
STEPS = np.geomspace(2, 50, 8)
SOLVERS = {
    "OSQP": {"eps_abs": 1e-5, "eps_rel": 1e-5, "polishing": False},
    "CLARABEL": {},
    "HIGHS": {},
    "SCS": {"eps_abs": 1e-5, "eps_rel": 1e-5},
}
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(ROWS, SIZE))
B = RANDOM.uniform(1, 2, ROWS)
PULL = RANDOM.normal(size=SIZE)


def make(key, horizon):
    """The targets lie well outside, so that about ten rows bind in each slot."""
    noise = jax.random.normal(key, (horizon, SIZE), np.float32)  # the same in both precisions
    return dtc.Problem(
        lambda x, target: jnp.sum((x - target) ** 2),
        lambda x, target: (x.mean() - 0.02)[None],
        domain=dtc.Polytope(A, B, lower=-1, upper=1),
        slots=PULL.astype(np.float32) + 0.5 * noise,
        affine=True,
    )


def cvxpy_runner(solver, step, binding):
    """One run. The projection is compiled once, and each solve starts from the last."""
    targets = np.asarray(make(jax.random.key(0), HORIZON).slots, float)
    x = cp.Variable(SIZE, bounds=[-1, 1])
    aim = cp.Parameter(SIZE)
    projection = cp.Problem(cp.Minimize(cp.quad_form(x, np.eye(SIZE)) - 2 * aim @ x), [A @ x <= B])

    def run():
        chosen = np.zeros((HORIZON, SIZE))
        queue = price = 0.0
        for t in range(DELAY, HORIZON):
            old = chosen[t - DELAY]
            slope = 2 * (old - targets[t - DELAY]) + price / SIZE
            aim.value = (old + chosen[t - 1]) / 2 - slope / (4 * step)
            projection.solve(solver=solver, warm_start=True, **SOLVERS[solver])
            chosen[t] = x.value
            excess = chosen[t].mean() - 0.02
            queue = max(-excess, queue + excess)
            price = queue + excess
        binding[solver] = np.mean(np.sum(chosen @ A.T > B - 1e-4, axis=1))
        return np.sum((chosen - targets) ** 2) / HORIZON

    return run


def measure():
    spec = {"horizon": HORIZON, "seeds": SEEDS, "delay": DELAY, "regret": False}
    spec["scenario"] = {"name": f"{__file__}:make"}
    spec["algorithm"] = {"dtc_oco": {"alpha": STEPS, "eta": STEPS, "gamma": 1}}

    def swept(**keys):
        return dtc.sweep(spec | keys)["dtc_oco"]["mean_cost"].squeeze()

    middle = STEPS[len(STEPS) // 2]
    binding = {}
    solvers = [solver for solver in SOLVERS if solver in cp.installed_solvers()]
    contenders = {solver: cvxpy_runner(solver, middle, binding) for solver in solvers}
    costs, seconds = race(contenders | {"product": swept})

    found = costs["product"].sel(seed=0, alpha=middle, eta=middle)
    np.testing.assert_allclose([costs[solver] for solver in solvers], found, rtol=1e-4)
    error = float(np.max(np.abs(costs["product"] / swept(dtype="float64") - 1)))
    assert error < 1e-5
    fastest = min(solvers, key=seconds.get)
    peer = HORIZON / 1e3 / seconds[fastest]
    slots = costs["product"].size * HORIZON / 1e3
    unit = "k slots/s"
    work = f"Polytope with {binding[fastest]:.0f} rows binding, against CVXPY with {fastest}"
    return [
        row(work, slots / seconds["product"], unit, peer, target="≥ 100"),
        row("Polytope, largest relative error in cost", error, ""),
    ]
