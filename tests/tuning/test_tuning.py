import tomllib

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tomli_w

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study
from dtcoco_jax.spec.parsing import read_spec
from dtcoco_jax.tuning.descent import Descent, default_optimizer
from dtcoco_jax.tuning.population import Population
from dtcoco_jax.tuning.scores import Scores
from dtcoco_jax.tuning.space import Space

LIMIT = 0.5


def spec(tune=None, **table):
    intervals = {"alpha": {"log": [1, 300], "count": 12}, "eta": {"log": [1, 300], "count": 12}}
    return {
        "horizon": 200,
        "seeds": 8,
        "delay": [2, 6],
        "regret": False,
        "scenario": {"J": 2, "K": 4, "arrival_high": 60},
        "algorithm": {"dtc_oco": intervals | {"gamma": [0.2, 3]} | table},
        "tune": {"violation_limit": LIMIT} | (tune or {}),
    }


def tuned_rows(tuned):
    return tuned.table[tuned.table["setting"] == "tuned"].to_dict("records")


@pytest.mark.slow
def test_tuning_matches_a_grid_and_its_specs_repeat_its_figures(tmp_path):
    tuned = dtc.tune(spec(), tmp_path)
    assert not set(tuned.tuning_seeds) & set(tuned.held_out_seeds)
    grid = spec(gamma={"log": [0.2, 3], "count": 6}) | {"seeds": tuned.held_out_seeds}
    means = dtc.sweep(grid)["dtc_oco"].dataset[["mean_cost", "worst_violation"]].mean("seed")
    best = (
        means["mean_cost"].where(means["worst_violation"] <= LIMIT).min(["alpha", "eta", "gamma"])
    )
    for row in tuned_rows(tuned):
        assert row["meets_limit"] and row["mean_cost"] < 1.01 * best.sel(delay=row["delay"])
        again = dtc.sweep(tmp_path / f"tuned-delay-{row['delay']}.toml")["dtc_oco"]
        assert again["mean_cost"].mean() == pytest.approx(row["mean_cost"], rel=1e-5)
    with pytest.raises(dtc.InputError, match="another spec"):
        dtc.tune(spec(gamma=1), tmp_path)


def test_one_setting_for_all_delays_that_keeps_the_theorems():
    tuned = dtc.tune(spec({"per_delay": False, "keep_theorems": True}))
    first, second = (row["step_sizes"] for row in tuned_rows(tuned))
    beta_squared = (7 + np.sqrt(49 - 16)) / 2
    assert first == second and first["eta"] >= beta_squared * first["gamma"] ** 2
    assert (tuned.paths["eta"] >= beta_squared * tuned.paths["gamma"] ** 2).all()


def test_your_own_objective_and_optimiser():
    def on_target(measures):
        return (jnp.mean(measures["worst_violation"]) - 1.234) ** 2

    one = spec({"violation_limit": 1e9, "iterations": 30}, alpha=10, eta=20) | {"delay": [2]}
    schedule = optax.exponential_decay(0.02, 30, 0.01)
    tuned = dtc.tune(one, objective=on_target, optimizer=optax.adam(schedule))
    by_iteration = tuned.paths.groupby("iteration")["objective"].min()
    assert by_iteration.min() < min(1e-5, by_iteration[0])
    assert tuned_rows(tuned)[0]["step_sizes"]["alpha"] == 10


@pytest.mark.slow
def test_the_command_says_when_nothing_meets_the_limit(dtcoco, tmp_path):
    (tmp_path / "trace.csv").write_text("a,b\n" + "5,7\n3,1\n9,4\n" * 10)
    document = {"seeds": 2, "scenario": {"arrivals": "trace.csv", "K": 2}, "regret": False}
    document["algorithm"] = {"saddle_point": {"primal_step": [1e-3, 1e30]}}
    document["tune"] = {"violation_limit": -1000, "iterations": 2, "held_out_seeds": [7, 8]}
    (tmp_path / "spec.toml").write_text(tomli_w.dumps(document))
    result = dtcoco("tune", "spec.toml", "--out", "out")
    assert "No step sizes tried meet the limit" in " ".join(result.stdout.split())
    written = tmp_path / "out" / "tuned-delay-1.toml"
    assert tomllib.loads(written.read_text())["scenario"]["arrivals"] == "../trace.csv"
    assert (tmp_path / "out" / "report.html").exists()


def test_wild_gradients_never_lose_the_best_start():
    space = Space(build_study(read_spec(spec())), "dtc_oco", keep_theorems=False)
    population = Population(space, np.array([2]), LIMIT)
    points, zeros = np.log([[5.0, 5, 1], [50, 50, 1]]), np.zeros(2)
    population.note(points, Scores(np.array([2.0, 1]), zeros, zeros, 0 * points, 0 * points))
    descent = Descent(population, 2, 4, default_optimizer())
    for slope in (np.nan, np.inf, 1e300, -1e30):
        wild = np.full((2, 3), slope)
        descent.step(Scores(np.array([np.nan, 3.0]), zeros, zeros, wild, wild))
        assert np.all((space.lower <= descent.points) & (descent.points <= space.upper))
    np.testing.assert_array_equal(population.best()[0], points[1])


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (spec(alpha=1, eta=1, gamma=1), "nothing to tune"),
        (spec(alpha=[0, 5]), "above 0"),
        (spec({"held_out_seeds": [7, 8]}), "Seed 7 is in both"),
        (spec() | {"horizon": [100, 200]}, "one value of horizon"),
    ],
)
def test_bad_input_names_its_cause(document, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.tune(document)
