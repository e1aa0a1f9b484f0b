"""Loss values alone, on problems that are not tidy."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.core import Now, streams_of

KEY = jax.random.key(0)
slow = pytest.mark.slow


def squared(x, aim):
    return jnp.sum((x - aim) ** 2)


def spec_of(make, horizon, **table):
    spec = {"horizon": horizon, "regret": False, "scenario": {"name": make}}
    return spec | {"algorithm": {"dtc_oco": table}}


def on_the_limit(key, horizon):
    aims = jnp.full(horizon, 0.5)
    return dtc.Problem(squared, lambda x, aim: x - 0.5, -1.0, jnp.ones(1), aims, affine=True)


@slow
def test_a_wide_side_loses_only_the_radius():
    upper = jnp.array([10.0, 0.25])
    problem = dtc.Problem(lambda x, aim: (x[0] - aim) ** 2, None, 0.0, upper, jnp.full(2000, 9.0))
    run = dtc.simulate(problem, dtc.Bandit(dtc.DTCOCO(0.0, 10.0), 0.1), key=jax.random.key(1))
    assert run.decisions[-1, 0] == pytest.approx(9, abs=1e-3)


@slow
def test_hard_violation_counts_the_points_played_and_older_folders_are_refused(tmp_path):
    spec = spec_of(on_the_limit, 1000, alpha=0, eta=5, bandit={"radius": [0.2]})
    results = dtc.sweep(spec, tmp_path)["dtc_oco"]
    assert results["hard_violation"].item() == pytest.approx(99.1, abs=0.05)

    manifest = json.loads((tmp_path / "sweep.json").read_text())
    del manifest["identity"]["algorithm.dtc_oco.bandit_method"]  # as release 0.3 wrote it
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    wider = spec_of(on_the_limit, 1000, alpha=0, eta=5, bandit={"radius": [0.2, 0.1]})
    for attempt, extend in ((spec, False), (wider, True)):
        with pytest.raises(dtc.InputError, match=r"corrected in release 0\.4"):
            dtc.sweep(attempt, tmp_path, extend=extend)
    assert dtc.load(tmp_path)["dtc_oco"]["status"].item() == 0


@slow
def test_its_draws_are_independent_of_a_scenario_with_the_same_key():
    def slots(t):
        return jax.random.uniform(jax.random.fold_in(KEY, t), (2,))

    problem = dtc.Problem(squared, domain=dtc.Ball(jnp.zeros(2), 2.0), horizon=20000, slots=slots)
    run = dtc.simulate(problem, dtc.Bandit(dtc.DTCOCO(0.0, 100.0), 0.5, points=1), key=KEY)
    # The aims' variance and the radius squared, which no algorithm that is blind to them can beat.
    assert run.losses[10000:].mean() == pytest.approx(1 / 6 + 0.25, abs=0.02)


@slow
def test_rounding_takes_no_point_out_of_the_box():
    def make(key, horizon):
        prices = jnp.ones((horizon, 1))
        return dtc.Problem(lambda x, c: jnp.sum(x**1.5 + c * x), None, 0.0, jnp.ones(1), prices)

    radii = [0.001, 0.01, 0.03, 0.1, 0.3]
    results = dtc.sweep(spec_of(make, 300, alpha=1, eta=1, bandit={"radius": radii}))
    assert not results["dtc_oco"]["status"].any()


@slow
def test_a_slope_that_is_lost_in_rounding_gets_a_warning_and_no_other_does():
    def offset_by(constant):
        def make(key, horizon):
            aims = jnp.full((horizon, 2), 0.8)
            return dtc.Problem(lambda x, a: squared(x, a) + constant, None, 0.0, jnp.ones(2), aims)

        return make

    bandit = dtc.Bandit(dtc.DTCOCO(10.0, 10.0), 1e-4)
    bandit.check_problem(offset_by(0.0)(KEY, 20))
    with pytest.warns(dtc.InputWarning, match=r"radius = 0\.0001.*float64"):
        dtc.simulate(offset_by(1e4)(KEY, 20), bandit, key=KEY)
    spec = spec_of(offset_by(1e4), 20, alpha=10, eta=10, bandit={"radius": [0.3, 1e-4]})
    with pytest.warns(dtc.InputWarning, match=r"radius = 0\.0001"):
        dtc.sweep(spec)
    assert dtc.sweep(spec | {"dtype": "float64"})["dtc_oco"].attrs["path"] == "fused loop"


@slow
def test_a_kinked_step_works_on_the_smaller_simplex():
    problem = dtc.Problem(
        squared, lambda x, _: jnp.stack([x @ x - 0.5]), domain=dtc.Simplex(3), slots=np.eye(3)
    )
    run = dtc.simulate(problem, dtc.Bandit(dtc.COLDQ(1.0, 0.05, 2.0), 0.05), key=KEY)
    assert run.status == 0 and run.decisions.min() >= 0.05 * (2 / 3) ** 0.5 - 1e-6


@slow
def test_the_two_point_estimate_is_unbiased_in_the_free_variables_with_the_known_spread():
    aim = np.array([0.6, 0.3, 0.1, 0.9])
    problem = dtc.Problem(squared, None, np.r_[-1, -1, -1, 0], np.r_[1, 1, 1, 0], aim[None])
    observer = dtc.Bandit(dtc.DTCOCO(1.0, 1.0), 0.3)._observer()

    def estimate(key):
        return observer.observe(problem, jnp.zeros(4), aim, Now(0, streams_of(key))).gradient

    estimates = np.asarray(jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 40_000)))
    gradient = -2 * aim * [1, 1, 1, 0]
    np.testing.assert_allclose(estimates.mean(0), gradient, atol=0.02)
    assert (estimates**2).sum(1).mean() == pytest.approx(3 * gradient @ gradient, rel=0.02)
