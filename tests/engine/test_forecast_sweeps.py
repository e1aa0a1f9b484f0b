"""A forecast in sweeps: what is stored, and the features that must work beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dtcoco_jax as dtc

pytestmark = pytest.mark.slow
T = 40
WEIGHTS = np.array([0.05, 1, 8])


def aims_of(key):
    return jax.random.uniform(key, (T, 3), np.float32, 0.2, 1)


def make(key, horizon):
    return dtc.Problem(
        lambda x, aim: jnp.sum(WEIGHTS * (x - aim) ** 2),
        lambda x, aim: jnp.stack([aim[0] * x[0] + x[2] - 0.6]),
        0.0,
        np.array([30, 0.5, 1]),
        aims_of(key),
        affine=True,
        forecast=np.zeros((T, 3)),
    )


STEP_SIZES = {"name": "dtc_oco", "alpha": 2, "eta": [10, 30]}
SPEC = {
    "horizon": T,
    "seeds": 2,
    "delay": 3,
    "regret": False,
    "verify": False,
    "trajectories": True,
    "scenario": {"name": make},
    "forecast": {"error": [0, 0.5], "lag": [0, 2]},
    "algorithm": {"plain": STEP_SIZES, "ahead": STEP_SIZES | {"ahead": True}},
}
LAST = {"forecast_error": 0.5, "forecast_lag": 2, "seed": 1, "eta": 30}


@pytest.fixture(scope="module")
def results():
    return dtc.sweep(SPEC)


def test_the_table_replaces_the_scenarios_forecast_and_its_errors_are_stored(results):
    aims = np.asarray(aims_of(jax.random.key(1)), float)
    misses = aims - aims[np.maximum(np.arange(T) - 2, 0)]
    for label, uses in (("plain", 0), ("ahead", 1)):
        assert results[label].attrs["uses_forecast"] == uses
        exact = results[label].to_dataset().sel(LAST | {"forecast_error": 0, "forecast_lag": 0})
        assert exact["mean_forecast_gradient_error"] == 0
        late = results[label].to_dataset().sel(LAST | {"forecast_error": 0})
        in_gradient = np.linalg.norm(2 * WEIGHTS * misses, axis=1).mean()
        assert late["mean_forecast_gradient_error"] == pytest.approx(in_gradient, rel=1e-5)
        in_constraints = np.abs(misses[:, 0] * late["decisions"].values[:, 0]).mean()
        assert late["mean_forecast_constraint_error"] == pytest.approx(in_constraints, rel=1e-5)


def test_a_replay_and_the_other_precision_meet_the_same_forecast(results):
    stored = results["ahead"]["decisions"].sel(LAST)
    unblurred = results["ahead"]["decisions"].sel(LAST | {"forecast_error": 0})
    assert abs(stored - unblurred).max() > 0.01
    for dtype in ("float32", "float64"):
        run = dtc.replay(SPEC | {"dtype": dtype}, "ahead", **LAST)
        np.testing.assert_allclose(run.decisions, stored, atol=1e-5)


def test_the_benchmarks_stay_and_no_theorem_covers_ahead():
    spec = SPEC | {"seeds": 1, "regret": ["static", "dynamic"], "forecast": {"error": 0.5}}
    spec["scenario"] = {"name": "network", "J": 2, "K": 3, "arrival_high": 20}
    found = dtc.sweep(spec)
    del spec["forecast"]
    expected = dtc.sweep(spec | {"algorithm": {"plain": STEP_SIZES}})["plain"]
    assert np.isfinite(expected["dynamic_regret_bound_ratio"]).all()
    for name, values in expected.data_vars.items():
        xr.testing.assert_allclose(found["plain"][name].variable, values.variable, 1e-4, 1e-4)
    ahead = found["ahead"]
    for name in ("static_benchmark_cost", "dynamic_benchmark_cost"):
        np.testing.assert_allclose(ahead[name], expected[name], 1e-9)
    assert "uncovered" not in found["plain"].attrs
    assert "forecast" in ahead.attrs["uncovered"]
    assert not any(ahead[name].any() for name in ahead.data_vars if name.endswith("_applies"))


def test_a_perfect_forecast_has_no_error_of_rounding_for_the_self_check_to_trip_on():
    spec = SPEC | {"verify": True, "forecast": {}, "scenario": {"pattern": "periodic"}}
    found = dtc.sweep(spec | {"backend": "vmap", "algorithm": {"plain": STEP_SIZES}})
    assert "verified" in found.attrs and "rounding" not in found.attrs["verified"]
    assert not found["plain"]["mean_forecast_gradient_error"].any()


def test_a_folder_is_extended_but_not_with_another_forecast(results, tmp_path):
    smaller = SPEC | {"seeds": 1, "algorithm": {"plain": STEP_SIZES}}
    dtc.sweep(smaller, tmp_path)
    extended = dtc.sweep(SPEC, tmp_path, extend=True)
    xr.testing.assert_allclose(extended, results, rtol=1e-5, atol=1e-6)
    switched = {"plain": STEP_SIZES | {"ahead": True}, "ahead": SPEC["algorithm"]["ahead"]}
    for change in ({"forecast": {"error": [0, 0.4], "lag": [0, 2]}}, {"algorithm": switched}):
        with pytest.raises(dtc.InputError, match="different sweep"):
            dtc.sweep(SPEC | change, tmp_path, extend=True)


def test_a_cluster_gives_the_local_results(results):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        remote = dtc.sweep(SPEC, scheduler=cluster.scheduler_address)
    xr.testing.assert_allclose(remote, results, rtol=1e-6)


def test_tuning_ahead_finds_the_step_that_reaches_a_perfect_forecast():
    def following(key, horizon):
        return dtc.Problem(
            lambda x, aim: jnp.sum((x - aim) ** 2), None, 0.0, np.ones(3), aims_of(key)
        )

    spec = {"horizon": T, "seeds": 2, "delay": 3, "regret": False, "verify": False, "forecast": {}}
    spec["scenario"] = {"name": following}
    spec["algorithm"] = {"dtc_oco": {"ahead": True, "alpha": 0, "eta": [0.2, 30], "gamma": 1}}
    tuned = dtc.tune(spec | {"tune": {"budget": 256, "iterations": 2, "held_out_seeds": 2}})
    (step_sizes,) = tuned.comparison["step_sizes"]
    assert step_sizes["eta"] == pytest.approx(1, rel=0.03)
    again = dtc.sweep(tuned.specs[3])["dtc_oco"]
    assert again["mean_cost"].max() < 1e-3


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"scenario": {"name": "tracking"}}, r"add a \[forecast\] table"),
        ({"delay_model": {"name": "uniform"}}, 'Set use = "each"'),
    ],
)
def test_a_spec_that_ahead_cannot_run_is_refused_with_the_fix(change, advice):
    spec = {key: value for key, value in SPEC.items() if key != "forecast"}
    with pytest.raises(dtc.InputError, match=advice):
        dtc.sweep(spec | change)
