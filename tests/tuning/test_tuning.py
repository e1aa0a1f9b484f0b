import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tomli_w

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study
from dtcoco_jax.results import Limit
from dtcoco_jax.spec.parsing import read_spec
from dtcoco_jax.tuning import measuring, outcome
from dtcoco_jax.tuning.descent import Descent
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


def scores(costs, slopes, excess=-1.0):
    costs = np.array(costs, float)
    excess = np.broadcast_to(excess, costs.shape)
    return Scores(costs, LIMIT + excess, LIMIT + excess, slopes, slopes, costs, excess, excess)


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


@pytest.mark.slow
def test_one_setting_for_all_delays_that_keeps_the_theorems():
    tuned = dtc.tune(spec({"per_delay": False, "keep_theorems": True}))
    first, second = (row["step_sizes"] for row in tuned_rows(tuned))
    beta_squared = (7 + np.sqrt(49 - 16)) / 2
    assert first == second and first["eta"] >= beta_squared * first["gamma"] ** 2
    assert (tuned.paths["eta"] >= beta_squared * tuned.paths["gamma"] ** 2).all()


@pytest.mark.slow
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


def test_a_rules_row_says_what_it_does_not_show():
    table = {"saddle_point": {"primal_step": [0.1, 1], "dual_step": [0.1, 1]}}
    space = Space(build_study(read_spec(spec() | {"algorithm": table})), "saddle_point", False)
    measured = measuring.Measured(np.ones(2), {"mean_cost": 1.0})
    rule = {"primal_step": np.array([2e5, 7e5, 5e6]), "damping": 0.0}
    note = measuring._rule_note(space, rule, measured, Limit(LIMIT))
    assert "leaves dual_step unset" in note and "from 2e+05 to 5e+06" in note
    assert "damping" not in note


def test_wild_gradients_never_lose_the_best_start():
    space = Space(build_study(read_spec(spec())), "dtc_oco", keep_theorems=False)
    population = Population(space, np.array([2]), LIMIT)
    points = np.log([[5.0, 5, 1], [50, 50, 1]])
    population.record(points, scores([2, 1], 0 * points))
    descent = Descent(population, 2, 4)
    for slope in (np.nan, np.inf, 1e300, -1e30):
        wild = np.full((2, 3), slope)
        descent.step(scores([np.nan, 3], wild))
        assert np.all((space.lower <= descent.points) & (descent.points <= space.upper))
    np.testing.assert_array_equal(population.best()[0], points[1])


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (spec(alpha=1, eta=1, gamma=1), "nothing to tune"),
        (spec(alpha=[0, 5]), "above 0"),
        (spec({"held_out_seeds": [7, 8]}), "Seed 7 is in both"),
        (spec({"learn": "groups"}) | {"limits": {"mean_backlog": 9}}, "Remove learn or limits"),
        (spec() | {"limits": {"static_regret": 9}}, "solves no benchmark"),
        (spec() | {"limits": {"mean_backlg": 9}}, "Did you mean 'mean_backlog'"),
    ],
)
def test_bad_input_names_its_cause(document, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.tune(document)


class Rounded(dtc.Algorithm):
    """Its cost is flat almost everywhere, and least near rate = 0.01."""

    rate: float

    def step(self, problem, state, slot, memo):
        return state._replace(decision=problem.project(jnp.round(jnp.log10(self.rate))[None])), True


def test_a_widened_search_leaves_its_interval_with_no_gradient_and_compares():
    def make(key, horizon):
        aims = -2 + 0.1 * jax.random.normal(key, (horizon,))
        return dtc.Problem(lambda x, aim: (x[0] - aim) ** 2, None, -9, np.full(1, 9), aims)

    tables = {
        "fixed": {"name": Rounded, "rate": 1},
        "searched": {"name": Rounded, "rate": [10, 100]},
    }
    document = {
        "horizon": 20,
        "seeds": 2,
        "scenario": {"name": make},
        "algorithm": tables,
        "verify": False,
    }
    options = {"budget": 600, "iterations": 0, "held_out_seeds": 4}
    narrow, wide = (
        dtc.tune(document | {"tune": options | {"widen": w}}).comparison for w in (False, True)
    )
    assert (
        narrow["verdict"].tolist() == ["reference", "costlier"] and wide["verdict"][1] == "cheaper"
    )
    assert (
        round(np.log10(wide["step_sizes"][1]["rate"])) == -2
        and "left its interval" in wide["note"][1]
    )
    assert wide["difference"][1] == pytest.approx(-4 * 19 / 20, rel=0.05)


def test_a_search_says_when_it_was_still_improving():
    space = Space(build_study(read_spec(spec())), "dtc_oco", keep_theorems=False)
    for costs, improving in (([9, 8, 7, 6], True), ([9, 6, 7, 5.99], False)):
        population, zeros = Population(space, np.array([2]), LIMIT), np.zeros((4, 3))
        population.record(zeros, scores(costs, zeros))
        assert population.is_still_improving() == improving


def test_each_start_moves_from_its_own_points_and_their_ends_are_compared():
    space = Space(build_study(read_spec(spec())), "dtc_oco", keep_theorems=False)
    points = np.log([[1.5, 1.5, 1], [200, 200, 1], [200, 1.5, 1]])
    for excess, expected in ((-1, 7), ([-1, -1, 1], np.inf), (1, 7)):
        population = Population(space, np.array([2]), LIMIT, with_scouts=True)
        population.record(points, scores([59, 66, 60], 0 * points, excess), np.arange(3))
        population.record(points, scores([1, 1, 1], 0 * points))
        assert population.disagreement() == expected
    moved = population.propose(256, 0.9, slice(8))
    for start, point in enumerate(points):
        own = moved[population.owners(256) == start]
        np.testing.assert_allclose(np.median(own, axis=0), point, atol=0.1)


def test_the_scouts_find_a_narrow_valley_along_the_limit():
    """A wide valley of 66 lies far inside the limit, and one of 59 within a few percent of it."""
    wide = {"log": [1e-3, 1e6], "count": 2}
    space = Space(build_study(read_spec(spec(alpha=wide, eta=wide, gamma=1))), "dtc_oco", False)
    population = Population(space, np.array([2]), LIMIT, with_scouts=True)
    for done in range(15):
        points = population.propose(128, done / 15, slice(8))
        x, y = points.T
        excess = np.minimum(x - y, x - 4)
        narrow = np.maximum(59 + (x - 9) ** 2 - 200 * excess, 0)
        costs = np.minimum(66 + x**2, np.where(x > 6, narrow, np.inf))
        population.record(points, scores(costs, 0 * points, excess), population.owners(128))
    assert population.best(start=0)[1].cost == pytest.approx(66, abs=0.1)
    assert population.best()[1].cost < 64
    assert population.disagreement() > 2


@pytest.mark.slow
def test_what_is_learned_on_a_trace_must_win_on_a_later_part(tmp_path, monkeypatch):
    harmful = {"schedule": {"gamma": {"slots": [1], "factors": [30]}}}
    monkeypatch.setattr(outcome, "learn", lambda *_: [outcome.Learned(harmful, [], True)])
    rows = np.random.default_rng(0).uniform(5, 40, 300)
    np.savetxt(tmp_path / "trace.csv", np.c_[rows, rows], "%g", ",")
    document = spec({"learn": "schedule", "iterations": 0, "budget": 384, "held_out_seeds": 4})
    document |= {"delay": 2, "seeds": 4, "scenario": {"arrivals": tmp_path / "trace.csv", "K": 4}}
    with pytest.warns(dtc.InputWarning, match="cut to 100"):
        tuned = dtc.tune(document)
    assert tuned.stretches == (range(1, 101), range(101, 201), range(201, 301))
    assert "not kept" in tuned.table["note"].iloc[-1]
    assert "schedule" not in tuned.specs[2]["algorithm"]["dtc_oco"]
    assert tuned.specs[2]["scenario"]["first_slot"] == 201
    again = dtc.sweep(tuned.specs[2])["dtc_oco"]["mean_cost"].mean()
    assert again == pytest.approx(tuned.comparison["mean_cost"].item(), rel=1e-5)
