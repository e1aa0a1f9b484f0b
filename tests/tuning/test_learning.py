import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from notebook_cell import CELL

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study
from dtcoco_jax.report import write_tuning_report
from dtcoco_jax.spec import read_spec
from dtcoco_jax.tuning.factors import Factors
from dtcoco_jax.tuning.learning import Learning, _clipped_sum
from dtcoco_jax.tuning.reverse_mode import Differentiable
from dtcoco_jax.tuning.scores import Goal, mean_cost

SPEC = {"horizon": 120, "seeds": 8, "delay": 3, "regret": False, "violation_limit": 0.5}
SPEC["scenario"] = {"J": 2, "K": 4, "pattern": "periodic"}
SPEC["algorithm"] = {"dtc_oco": {"alpha": [1, 300], "eta": [1, 300], "gamma": [0.2, 3]}}
SPEC["tune"] = {"learn": ["groups", "schedule"], "learning_steps": 240, "iterations": 3, "knots": 4}


@pytest.mark.slow
def test_the_gradient_of_cost_and_violation_matches_finite_differences(float64):
    study = build_study(read_spec(SPEC | {"dtype": "float64", "horizon": 40}))
    factors = Factors(study, "dtc_oco", ("alpha", "eta", "gamma"))
    runs = Differentiable(study, "dtc_oco", factors, np.arange(3), verify=False)
    sizes = {3: {"alpha": 30.0, "eta": 60.0, "gamma": 1.0}}
    learning = Learning(runs, sizes, Goal(mean_cost, "worst_violation", 40), 8)
    zeros, unravel = ravel_pytree(factors.first())
    at = np.random.default_rng(0).normal(0, 0.2, len(zeros))

    def mixed(point):
        judged = learning.evaluate(unravel(point))
        return judged.objective + 1e4 * judged.cautious

    expected = [(mixed(at + step) - mixed(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    found = learning.slope(learning.evaluate(unravel(at)), (1, 1e4)).sum(0)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-2)


def test_a_run_whose_gradient_explodes_does_not_steer():
    rows = np.array([[1.0, 0], [1, 0], [1, 0], [0, 1e30], [np.nan, 0], [1e200, 1e200]])
    np.testing.assert_allclose(_clipped_sum(rows, np.inf)[0], [3, 3])


@pytest.mark.slow
def test_learning_beats_three_numbers_and_its_spec_repeats_that(tmp_path):
    tuned = dtc.tune(SPEC, tmp_path)
    rows = tuned.table.set_index("setting")
    assert rows["mean_cost"]["learned"] < 0.95 * rows["mean_cost"]["tuned"]
    assert rows["meets_limit"]["learned"] and tuned.violation_unit == "MB/s"
    again = dtc.sweep(tmp_path / "tuned-delay-3.toml")["dtc_oco"]["mean_cost"].mean()
    assert float(again) == pytest.approx(rows["mean_cost"]["learned"], rel=1e-5)
    assert set(tuned.specs[3]["algorithm"]["dtc_oco"]["weights"]["eta"]) == {"links", "servers"}
    assert set(tuned.robustness["horizon"]) == {60, 120, 240}
    assert set(tuned.robustness["played_delay"]) == {1, 3, 6}
    assert "Learned schedule" in write_tuning_report(tuned, tmp_path).read_text()


@pytest.mark.slow
def test_a_reckless_optimiser_never_makes_a_users_algorithm_worse():
    cell = {"__name__": "__main__"}
    exec(CELL, cell)
    spec = cell["spec"] | {"delay": 2, "delay_model": {"name": "uniform"}}
    spec["tune"] = {"learn": ["groups", "schedule"], "learning_steps": 6, "iterations": 2}
    tuned = dtc.tune(spec, optimizer=optax.sgd(1e6))
    learned = tuned.specs[2] | {"seeds": 2}
    table = learned["algorithm"]["mine"]
    assert len(table["weights"]["alpha"]) == 3
    plain = learned | {"algorithm": {"mine": table | {"weights": None, "schedule": None}}}
    after, before = (float(dtc.sweep(s)["mine"]["mean_cost"].mean()) for s in (learned, plain))
    assert after <= before * (1 + 1e-5)


def test_what_cannot_be_learned_is_refused():
    rival = {"algorithm": {"clasp": {"step": [0.1, 1]}}, "tune": {"learn": ["groups"]}}
    with pytest.raises(dtc.InputError, match="schedule"):
        dtc.tune(SPEC | rival)
    with pytest.raises(dtc.InputError, match="keep_theorems"):
        dtc.tune(SPEC | {"tune": {"learn": "groups", "keep_theorems": True}})
