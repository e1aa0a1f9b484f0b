"""A study of one's own: delays that vary, other domains and measures, and objects in a spec."""

import csv

import jax
import numpy as np
import pytest
from notebook_cell import CELL

import dtcoco_jax as dtc
from dtcoco_jax.engine.feedback import Feedback
from dtcoco_jax.report import export_csv, write_report
from dtcoco_jax.spec import DelayModel

SMALL = {"horizon": 300, "seeds": 2, "regret": False, "scenario": {"J": 2, "K": 3}}


@pytest.fixture
def cell():
    names = {"__name__": "__main__"}
    exec(CELL, names)
    return names


@pytest.mark.parametrize(("backend", "alphas"), [("auto", 20), ("auto", 2), ("vmap", 2)])
@pytest.mark.slow
def test_varying_delays_give_the_plain_run_and_its_ages(backend, alphas):
    spec = SMALL | {"delay": [2, 9], "backend": backend, "dtype": "float64"}
    spec["delay_model"] = {"name": "geometric", "loss": [0, 0.7], "max_delay": 15}
    spec["algorithm"] = {"dtc_oco": {"alpha": np.linspace(20, 40, alphas)}}
    results = dtc.sweep(spec)["dtc_oco"]
    where = {"seed": 1, "delay": 9, "loss": 0.7, "alpha": 40.0}
    cost = np.mean(np.asarray(dtc.replay(spec, "dtc_oco", **where).losses))
    assert results["mean_cost"].sel(where) == pytest.approx(cost, rel=1e-9)
    delays = Feedback(DelayModel("geometric", max_delay=15), None).delays(1, 9, 0.7, 300)
    heard = [[s for s in range(t) if s + delays[s] <= t] for t in range(300)]
    ages = [t - each[-1] for t, each in enumerate(heard) if each]
    assert results["mean_age"].sel(where) == pytest.approx(np.mean(ages))
    assert results["peak_age"].sel(where) == max(ages) > 15


@pytest.mark.parametrize("name", ["uniform", "geometric"])
def test_random_delays_have_their_mean_and_their_loss(name):
    feedback = Feedback(DelayModel(name), None)
    kept, lossy = (feedback.delays(0, 10, loss, 200_000) for loss in (0, 0.2))
    assert np.mean(kept == np.inf) < 0.001 and kept.min() == 1
    assert kept[kept < np.inf].mean() == pytest.approx(10, rel=0.015)
    assert np.mean(lossy == np.inf) == pytest.approx(0.2, abs=0.005)
    np.testing.assert_array_equal(feedback.delays(0, 10, 0, 500), kept[:500])


@pytest.mark.slow
def test_recorded_equal_delays_give_the_fixed_run_but_no_bound(tmp_path):
    file = tmp_path / "rtt.csv"
    file.write_text("size,rtt\n" + "7,11\n9,15\n" * 20)
    model = {"name": "recorded", "file": file, "column": "rtt", "slot_length": 5}
    spec = {"scenario": {"name": "tracking"}, "delay_model": model}
    recorded = dtc.sweep(spec)["dtc_oco"]
    fixed = dtc.sweep({"scenario": {"name": "tracking"}, "horizon": 40, "delay": 3})["dtc_oco"]
    for name in ("mean_cost", "violation", "mean_age", "peak_age", "dynamic_regret"):
        np.testing.assert_array_equal(recorded[name], fixed[name])
    assert fixed["violation_bound_applies"].all() and not recorded["violation_bound_applies"].any()
    for change, message in (
        ({"horizon": 41}, "Set horizon = 40 or less"),
        ({"delay": 2}, "leave delay out"),
        ({"delay_model": model | {"column": None}}, "Name the one"),
        ({"delay_model": model | {"name": "uniform"}}, 'add name = "recorded"'),
        ({"constraint_delay": 2}, "Remove constraint_delay"),
    ):
        with pytest.raises(dtc.InputError, match=message):
            dtc.sweep(spec | change)


def test_real_round_trips_read(shared_data):
    model = {"name": "recorded", "file": shared_data / "5g_round_trips.txt", "slot_length": 5}
    results = dtc.sweep(SMALL | {"delay_model": model | {"column": "delay(ms)"}})["dtc_oco"]
    assert (results["peak_age"] > results["mean_age"]).all() and results["delay"] > 2


@pytest.mark.slow
def test_own_measures_reach_results_exports_and_figures(cell, tmp_path):
    spec = cell["spec"] | {"violation_measure": "hard_violation", "violation_limit": 2.0}
    results = dtc.sweep(spec, tmp_path)
    played = np.asarray(dtc.replay(spec, "mine", seed=1, delay=3, alpha=8).decisions)
    one = results["mine"].sel(seed=1, delay=3, alpha=8)
    assert one["mean_energy"] == pytest.approx((played**2).sum(1).mean(), rel=1e-5)
    assert one["mean_first"] == pytest.approx((played[:, 0] > 0.32).mean())
    means = results["mine"].to_dataset().mean("seed").sel(delay=1)
    limit = float(means["hard_violation"].median())
    expected = means["mean_cost"].where(means["hard_violation"] <= limit).idxmin()
    assert dtc.best_step_sizes(results, limit)["step_sizes"][0]["alpha"] == expected
    export_csv(results, tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv") as file:
        assert {"mean_energy", "hard_violation", "peak_age"} <= set(next(csv.reader(file)))
    assert "Mean energy" in write_report(results, tmp_path, figure_files=False).read_text()


@pytest.mark.parametrize("variable", ["WEIGHT", "SLOWDOWN"])
@pytest.mark.slow
def test_a_changed_cell_never_gives_the_old_results(cell, variable, tmp_path):
    def cost(*out):
        return dtc.sweep(cell["spec"], *out)["mine"]["mean_cost"].values

    first = cost(tmp_path)
    exec(CELL, cell)
    np.testing.assert_array_equal(cost(tmp_path), cost())
    cell[variable] = 2.0
    assert (cost() != first).all()
    with pytest.raises(dtc.InputError, match="computes has changed"):
        cost(tmp_path)


def test_built_in_objects_are_the_built_ins():
    spec = {"horizon": 9, "regret": False, "scenario": {"name": dtc.scenarios.network, "K": 2}}
    group = dtc.sweep(spec | {"algorithm": {"a": {"name": dtc.DTCOCO}}})["a"]
    assert group.attrs["algorithm"] == "dtc_oco" and group["mean_cost"].attrs["units"] == "mW"


@pytest.mark.slow
def test_a_problem_with_no_constraint_has_regret_bounds_and_a_report(tmp_path):
    def make(key, horizon):
        prices = jax.random.normal(key, (horizon, 3))
        return dtc.Problem(lambda x, c: c @ x, domain=dtc.Ball(np.zeros(3), 2), slots=prices)

    spec = {"horizon": 50, "seeds": 2, "delay": [1, 2, 4], "gradients": True, "trajectories": True}
    dtc.sweep(spec | {"scenario": {"name": make}}, tmp_path)
    results, prices = dtc.load(tmp_path), np.asarray(make(jax.random.key(1), 50).slots)
    one = results["dtc_oco"].sel(seed=1, delay=2)
    best = -2 * np.linalg.norm(prices.sum(0))
    assert one["static_regret"] == pytest.approx(50 * float(one["mean_cost"]) - best, rel=1e-5)
    assert one["R"] == 4 and one["D"] == pytest.approx(np.linalg.norm(prices, axis=1).max())
    assert 0 < one["static_regret_bound_ratio"] < 1 and not one["lemma6_bound_applies"]
    assert one["worst_violation"] == one["hard_violation"] == 0
    write_report(results, tmp_path, figure_files=False)
    export_csv(results, tmp_path / "runs.csv")


@pytest.mark.slow
def test_tuning_under_lost_feedback_keeps_a_limit_on_hard_violation(cell):
    spec = cell["spec"] | {"seeds": 8, "delay": 3, "delay_model": {"name": "uniform", "loss": 0.1}}
    spec["algorithm"] = {"dtc_oco": {"alpha": [0.1, 100], "gamma": [0.1, 10], "eta": 1}}
    spec |= {"violation_measure": "hard_violation", "violation_limit": 1.0}
    tuned = dtc.tune(spec)
    row = tuned.table.iloc[-1]
    assert row["setting"] == "tuned" and 0.3 < row["hard_violation"] <= 1
    repeated = dtc.sweep(tuned.specs[3])["dtc_oco"]["hard_violation"].mean()
    assert repeated == pytest.approx(row["hard_violation"], rel=1e-4)
