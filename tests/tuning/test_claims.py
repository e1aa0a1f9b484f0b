"""What `tune` reports must be true of the call that was made, or be withheld."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rich.console import Console

import dtcoco_jax as dtc
from dtcoco_jax.backends import current_job, program
from dtcoco_jax.core import replaced
from dtcoco_jax.engine import build_study
from dtcoco_jax.report import print_tuning
from dtcoco_jax.results import Limit
from dtcoco_jax.spec import read_spec
from dtcoco_jax.tuning import explore, explore_each, exploring, measuring, reverse_mode
from dtcoco_jax.tuning.scores import Goal, sensitivities
from dtcoco_jax.tuning.space import Space

RIVALS = {"dtc_oco": {"alpha": 0, "eta": [1, 100]}, "clasp": {"step": [0.001, 0.01]}}
ALONE = {"dtc_oco": RIVALS["dtc_oco"]}


def make(key, horizon):
    aims = jax.random.uniform(key, (horizon, 2))
    return dtc.Problem(lambda x, aim: jnp.sum((x - aim) ** 2), None, 0.0, jnp.ones(2), aims)


def spec(algorithms, scenario=make, verify=False, **options):
    return {
        "horizon": 50,
        "seeds": 4,
        "regret": False,
        "verify": verify,
        "scenario": {"name": scenario},
        "algorithm": algorithms,
        "tune": {"budget": 128, "iterations": 0, "held_out_seeds": 4} | options,
    }


def plain_cost(step_sizes, seeds):
    algorithm = dtc.DTCOCO(**step_sizes)
    runs = [dtc.simulate(make(jax.random.key(seed), 50), algorithm) for seed in seeds]
    return np.mean([run.losses.mean() for run in runs])


def objective_values(objective):
    totals = {"mean_cost": np.full((1, 1, 2), 3.0), "hard_violation": np.zeros((1, 1, 2))}
    totals["violation"] = np.zeros((1, 1, 2, 1))
    slopes, values = sensitivities(totals, Goal(objective, "worst_violation", 10), 2)
    return values[0, 0], slopes["mean_cost"][0, 0].sum()


def test_an_objective_is_read_anew_with_its_own_derivative():
    scaled = jax.custom_jvp(lambda cost: weight * cost)
    scaled.defjvp(lambda at, tangents: (scaled(at[0]), slope * tangents[0]))

    def objective(measures):
        return scaled(measures["mean_cost"].mean())

    for weight, slope in ((1.0, 1.0), (2.0, 1.0), (2.0, 5.0)):
        assert objective_values(objective) == (3 * weight, slope)


@pytest.mark.parametrize(
    ("objective", "cause"),
    [(lambda m: m["mean_cost"], r"shape \(1, 2\)"), (lambda m: m["cost"].mean(), "KeyError")],
)
def test_an_objective_that_gives_no_number_is_named(objective, cause):
    with pytest.raises(dtc.InputError, match=f"objective must .*{cause}"):
        objective_values(objective)


@pytest.mark.slow
def test_tune_follows_an_edited_objective():
    document = spec({"dtc_oco": {"alpha": 5.0, "eta": 5.0, "gamma": [0.01, 10]}}, "tracking")
    document |= {"horizon": 100, "violation_limit": 1e9}

    def objective(measures):
        return jnp.mean(measures["mean_cost"] + weight * measures["hard_violation"])

    found = []
    for weight in (0.0, 10.0):  # noqa: B007
        found.append(dtc.tune(document, objective=objective).table["step_sizes"].iloc[-1]["gamma"])
    assert found[0] < 0.02 and found[1] > 4


@pytest.mark.slow
def test_an_objective_that_is_never_finite_is_refused():
    with pytest.raises(dtc.InputError, match="objective was NaN or infinite"):
        dtc.tune(spec(ALONE), objective=lambda measures: jnp.log(-measures["mean_cost"]).mean())


@pytest.mark.slow
def test_searches_that_share_their_batches_try_what_each_would_alone(monkeypatch):
    algorithms = {"dtc_oco": {"alpha": [0.1, 100], "eta": [0.1, 100]}}
    own = read_spec(spec(algorithms, "tracking", budget=512))
    limits = [Limit(0.0), Limit(1e-2, "mean_violation")]
    alone = [explore_each(own, [limit])[0] for limit in limits]
    real = exploring.play_all
    played = []
    monkeypatch.setattr(
        exploring, "play_all", lambda *given: played.append(len(given[3]["eta"])) or real(*given)
    )
    together = explore_each(own, limits)
    assert not alone[0].equals(alone[1]) and played[0] == 128 < played[-1]
    assert all(one.equals(other) for one, other in zip(alone, together, strict=True))


@pytest.fixture
def faulty_fused_loop(monkeypatch, forgetful):
    """It reads every aim 20% too large. vmap and `simulate` do not."""
    real = program._play

    def play(mapped, form, state, inputs, tables, span):
        spoilt = inputs._replace(problem=replaced(inputs.problem, slots=1.2 * inputs.problem.slots))
        return real(mapped, form, state, inputs if mapped else spoilt, tables, span)

    monkeypatch.setattr(program, "_play", play)


@pytest.mark.slow
def test_search_descent_and_table_leave_a_fused_loop_that_fails_its_check(faulty_fused_loop):
    document = spec(ALONE, verify=None, iterations=1, starts=2)
    with pytest.warns(dtc.InputWarning, match="failed the self-check"):
        tuned = dtc.tune(document)
        tried = explore(read_spec(document)).iloc[5]
    for row in tuned.table.itertuples():
        expected = plain_cost(row.step_sizes, tuned.held_out_seeds)
        assert row.mean_cost == pytest.approx(expected, rel=1e-5)
    start = tuned.paths.iloc[0]
    for eta, cost in ((start["eta"], start["objective"]), (tried["eta"], tried["mean_cost"])):
        assert cost == pytest.approx(plain_cost({"alpha": 0.0, "eta": eta}, range(4)), rel=1e-5)

    unchecked = dtc.tune(spec(ALONE)).table.iloc[-1]
    assert unchecked["mean_cost"] > 1.1 * plain_cost(unchecked["step_sizes"], range(4, 8))


@pytest.mark.slow
@pytest.mark.parametrize("spoilt", ["totals", "slopes"])
def test_learning_leaves_a_fused_loop_that_fails_its_check(spoilt, monkeypatch):
    def learned():
        study = build_study(read_spec(spec(ALONE, learn="schedule", knots=2)))
        factors = reverse_mode.Factors(study, "dtc_oco", ("eta",))
        runs = reverse_mode.Differentiable(study, "dtc_oco", factors, np.arange(4), verify=True)
        at = (factors.first(), {"alpha": 0.0, "eta": 9.0, "gamma": 1.0}, 1)
        runs.slopes(*at, jax.tree.map(np.ones_like, runs.totals(*at)))
        totals = runs.totals(*at)
        return totals, runs.slopes(*at, jax.tree.map(np.ones_like, totals))

    def faulty(function, *arguments):
        factor = 1.2 if current_job().fusing and function.__name__ == spoilt else 1
        return jax.tree.map(lambda leaf: factor * leaf, real(function, *arguments))

    expected = learned()
    real = reverse_mode.for_each
    monkeypatch.setattr(reverse_mode, "for_each", faulty)
    with pytest.warns(dtc.InputWarning, match="failed the self-check"):
        found = learned()
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-4), found, expected)


@pytest.mark.slow
def test_every_learned_figure_comes_from_a_checked_loop(faulty_fused_loop, monkeypatch):
    monkeypatch.setattr(measuring, "VARIANTS", {"as tuned": (1, 1), "T / 2": (1, 0.5)})
    with pytest.warns(dtc.InputWarning, match="failed the self-check"):
        tuned = dtc.tune(spec(ALONE, verify=None, learn="schedule", knots=2, learning_steps=1))
    rows = tuned.robustness.set_index(["variant", "setting"])["mean_cost"]
    algorithm = dtc.DTCOCO(**tuned.table["step_sizes"].iloc[-1])
    for variant, horizon in (("as tuned", 50), ("T / 2", 25)):
        problems = [make(jax.random.key(seed), horizon) for seed in tuned.held_out_seeds]
        costs = [dtc.simulate(problem, algorithm).losses.mean() for problem in problems]
        assert rows[variant, "tuned"] == pytest.approx(np.mean(costs), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [[0.01, 0.4], 0.05])
def test_the_rule_plays_a_wrappers_step_size_as_the_spec_gives_it(radius):
    table = {"alpha": [0.1, 100], "eta": 1, "bandit": {"radius": radius}}
    tuned = dtc.tune(spec({"dtc_oco": table}))
    rule, best = tuned.table.itertuples()
    assert rule.step_sizes["radius"] == pytest.approx(np.exp(np.log(radius).mean()))
    assert np.isfinite(rule.mean_cost) and ("middle" in rule.note) == isinstance(radius, list)
    again = dtc.sweep(tuned.specs[1])["dtc_oco"]["mean_cost"].mean()
    assert again == pytest.approx(best.mean_cost, rel=1e-5)


class Halving(dtc.Algorithm):
    """Its default rate gives NaN."""

    rate: float = 2.0

    def step(self, problem, state, slot, memo):
        return state._replace(decision=state.decision * jnp.sqrt(1 - self.rate)), True


@pytest.mark.slow
def test_a_row_without_numbers_says_why():
    table = dtc.tune(spec({"mine": {"name": Halving, "rate": [0.1, 0.9]}})).table
    assert table["mean_cost"].isna().tolist() == [True, False]
    assert "flagged" in table["note"][0]


@pytest.mark.slow
def test_seeds_that_are_all_alike_give_no_interval_no_verdict_and_no_claim():
    tuned = dtc.tune(spec(RIVALS, lambda key, horizon: make(jax.random.key(0), horizon)))
    for table in (tuned.table, tuned.comparison):
        assert table.filter(like="interval").isna().all(axis=None)
    assert tuned.comparison["verdict"].tolist() == ["reference", "no verdict"]
    assert tuned.comparison["note"].str.contains("every seed meets the same input").all()
    console = Console(width=300, record=True)
    print_tuning(tuned, console)
    text = " ".join(console.export_text().split())
    assert "same input" in text and not re.search("never saw|did not use|held-out", text)


@pytest.mark.slow
def test_one_held_out_seed_gives_no_verdict():
    table = dtc.tune(spec(RIVALS, held_out_seeds=1)).comparison
    assert table["verdict"].tolist() == ["reference", "no verdict"]
    assert table["difference_interval"].isna().all()


@pytest.mark.slow
def test_a_tuned_spec_repeats_the_tuned_table():
    fixed = {"fixed": {"name": "dtc_oco", "alpha": 3, "eta": 3, "descent_steps": [2]}}
    tuned = dtc.tune(spec(RIVALS | fixed))
    again = dtc.compare(dtc.sweep(tuned.specs[1]))
    assert again.attrs["measuring_seeds"] == tuned.held_out_seeds
    assert again["verdict"].tolist() == tuned.comparison["verdict"].tolist()
    numbers = ["mean_cost", "mean_cost_interval", "difference", "difference_interval"]
    np.testing.assert_allclose(again[numbers], tuned.comparison[numbers], rtol=1e-4, atol=1e-6)


def test_a_step_size_has_left_only_the_interval_that_the_spec_gives():
    study = build_study(read_spec(spec({"dtc_oco": {"alpha": [0, 1, 10], "eta": 1}}, "tracking")))
    space = Space(study, "dtc_oco", keep_theorems=False, widen=True)
    for alpha, remarks in ((0.973, []), (1e-6, []), (10, []), (11, ["alpha left its interval"])):
        assert space.remarks(np.log([alpha])) == remarks
