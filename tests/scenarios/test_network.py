import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import dtcoco_jax as dtc
from dtcoco_jax.scenarios import network
from dtcoco_jax.tracing import threefry_hash

KEY = jax.random.key


@pytest.mark.slow
def test_the_reference_table_is_met_within_sampling_error():
    """The table comes from a float64 NumPy loop with 32 seeds of its own."""
    cost = [[57_370, 58_840, 60_610, 63_520], [149_330, 129_000, 130_550, 144_580]]
    violation = [[-6.8, -27.5, -48.7, -83.5], [-131.1, -149.2, -87.2, -91.3]]
    spec = {"horizon": 2000, "seeds": 32, "delay": [1, 5, 10, 20], "regret": False}
    results = dtc.sweep(spec | {"scenario": {"pattern": ["iid", "periodic"]}})["dtc_oco"]
    three_errors = 3 * np.sqrt(2 / 32)
    assert results["eta"] == pytest.approx(20.5125, abs=1e-4)
    np.testing.assert_allclose(results["mean_cost"].mean("seed"), cost, atol=500 * three_errors)
    np.testing.assert_allclose(
        results["mean_violation"].mean("seed"), violation, atol=3 * three_errors
    )


@pytest.mark.parametrize("horizon", [2000, 100_000])
@pytest.mark.slow
def test_float32_cost_is_within_1e_4_of_float64(horizon):
    spec = {"horizon": horizon, "delay": 10, "regret": False}
    spec["scenario"] = {"pattern": ["iid", "periodic"]}
    narrow, wide = (
        dtc.sweep(spec | {"dtype": t})["dtc_oco"]["mean_cost"] for t in ("float32", "float64")
    )
    assert (narrow.dtype, wide.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(narrow, wide, rtol=1e-4)


@pytest.mark.parametrize(("J", "K"), [(10, 10), (1, 4), (5, 1), (3, 7)])
@pytest.mark.slow
def test_the_constraint_is_the_papers_matrix(J, K):
    problem = network(KEY(0), 5, J=J, K=K)
    sending = np.c_[-np.kron(np.eye(J), np.ones(K)), np.zeros((J, K))]
    matrix = np.r_[sending, np.c_[np.tile(np.eye(K), J), -np.eye(K)]]
    np.testing.assert_array_equal(
        jax.jacfwd(problem.constraint)(problem.start, problem.slot(0)), matrix
    )
    assert problem.constants["beta"] == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-12)


def test_cost_follows_the_physical_settings(float64):
    fixed = {"gain_db_low": -121, "gain_db_high": -121, "cycles_low": 2, "cycles_high": 2}
    physics = {"bandwidth_mhz": 20, "noise_density_dbm": -170, "noise_figure_db": 7, "theta": 90}
    problem = network(KEY(0), 5, J=1, K=1, cost_unit="W", **fixed, **physics)
    noise_watts = 10 ** (-170 / 10) * 20e6 * 10 ** (7 / 10) / 1000
    expected = noise_watts / 10 ** (-121 / 10) * (2 ** (30 / 20) - 1) + 90 * (2 * 50 / 1000) ** 2
    assert problem.loss(jnp.array([30.0, 50.0]), problem.slot(0)) == pytest.approx(
        expected, rel=1e-12
    )


def test_periodic_arrivals_follow_the_sine_from_slot_one():
    problem = network(KEY(0), 80, pattern="periodic", arrival_low=40, arrival_high=40)
    arrivals = jax.vmap(problem.slot)(jnp.arange(80))["arrivals"][:, 0]
    np.testing.assert_allclose(arrivals, 40 + 30 * np.sin(np.pi * np.arange(1, 81) / 20), atol=1e-4)


def test_the_hash_is_threefry():
    words, counters = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(200, dtype=jnp.uint32) * 977
    expected = threefry_2x32(words, counters)[:100]
    np.testing.assert_array_equal(
        threefry_hash(*words, counters[:100], counters[100:])[0], expected
    )


@pytest.mark.slow
def test_the_exact_step_and_projected_gradient_agree():
    spec = {"horizon": 2000, "seeds": 4, "delay": [1, 10], "regret": False}
    algorithms = {"dtc_oco": {}, "iterative": {"name": "dtc_oco", "solver": "projected_gradient"}}
    results = dtc.sweep(spec | {"algorithm": algorithms})
    assert not results["iterative"]["status"].any()
    np.testing.assert_allclose(*(results[label]["mean_cost"] for label in algorithms), rtol=1e-5)


@pytest.mark.slow
def test_a_real_trace_runs_at_full_length(shared_data):
    scenario = {"arrivals": shared_data / "tweet_volume.csv", "arrival_mean": 55}
    results = dtc.sweep({"delay": 5, "scenario": scenario})["dtc_oco"].isel(seed=0)
    assert (results["horizon"], results["status"]) == (15_831, 0)
    assert 0.04 < results["infeasible_slots"] / 15_831 < 0.2
    assert np.isnan(results["dynamic_regret"])
    assert "no decision can serve" in str(results["dynamic_regret_reason"].item())
    assert np.isfinite(results["feasible_dynamic_regret"])
    assert not results["violation_bound_applies"]
