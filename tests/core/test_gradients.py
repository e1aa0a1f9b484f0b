from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_loops
from reference_loops import Quadratic

import dtcoco_jax as dtc
from dtcoco_jax.scenarios import network


def central_differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]).T / (2 * step)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("curved", "solver"), [(False, "auto"), (False, "projected_gradient"), (True, "auto")]
)
@pytest.mark.slow
def test_derivatives_match_differences_of_a_plain_loop(curved, solver, mode, float64):
    p = Quadratic.random(11, curved)
    point = np.array([1.5, 2.0, 0.9, 0.1])

    def plain(point):
        moved = replace(p, target=p.target + point[3])
        x, _ = reference_loops.dtc_oco(moved, 3, *point[:3])
        on_bound = (x[3:] == p.lower) | (x[3:] == p.upper)
        assert 0 < on_bound.mean() < 1
        violation = sum(p.g(t, x[t]) for t in range(len(x)))
        return np.r_[np.sum((x - moved.target) ** 2), violation]

    def product(point):
        problem = replace(p, target=p.target + point[3]).problem()
        run = dtc.simulate(problem, dtc.DTCOCO(*point[:3], solver=solver), 3)
        return jnp.r_[run.losses.sum(), run.constraints.sum(axis=0)]

    expected = central_differences(plain, point)
    np.testing.assert_allclose(jax.jit(mode(product))(point), expected, rtol=1e-4)


def network_cost(horizon):
    problem = network(jax.random.key(0), horizon)
    return lambda sizes: dtc.simulate(problem, dtc.DTCOCO(*sizes), 10).losses.mean()


@pytest.mark.slow
def test_checkpointed_reverse_mode_is_right(float64):
    cost, point = jax.jit(network_cost(8300)), np.array([45.0, 60.0, 1.0])
    expected = central_differences(cost, point, 1e-7)
    np.testing.assert_allclose(jax.jit(jax.grad(cost))(point), expected, rtol=1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
@pytest.mark.slow
def test_gradient_memory_stays_small_at_100_000_slots(mode):
    compiled = jax.jit(mode(network_cost(100_000))).lower(jnp.ones(3)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20e6


@pytest.mark.parametrize(
    "solver", ["auto", pytest.param("projected_gradient", marks=pytest.mark.slow)]
)
def test_a_sweep_stores_derivatives(solver):
    def results(alpha, gamma, gradients):
        table = {"alpha": alpha, "gamma": gamma, "eta": 30, "solver": solver}
        spec = {"horizon": 80, "delay": 3, "dtype": "float64", "regret": False}
        spec |= {"gradients": gradients, "scenario": {"J": 2, "K": 3}}
        return dtc.sweep(spec | {"algorithm": {"dtc_oco": table}})["dtc_oco"].isel(seed=0)

    step = 1e-6 * np.array([-1, 0, 1])
    stored = results(9 + step, 1 + step, gradients=True)
    for name in ("mean_cost", "worst_violation"):
        values = stored[name].values
        differences = {"alpha": values[2, 1] - values[0, 1], "gamma": values[1, 2] - values[1, 0]}
        for size, difference in differences.items():
            assert stored[f"d_{name}_d_{size}"][1, 1] == pytest.approx(difference / 2e-6, rel=1e-4)
