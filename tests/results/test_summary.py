import io

import numpy as np
import pytest
from rich.console import Console
from scipy import stats
from synthetic_results import flag, make_group, make_results

from dtcoco_jax import InputError
from dtcoco_jax.display.formatting import number, with_interval
from dtcoco_jax.report.terminal import print_summary
from dtcoco_jax.results import best_step_sizes, mean_interval


def printed(results, width=80):
    console = Console(file=io.StringIO(), width=width)
    print_summary(results, console)
    return console.file.getvalue()


def test_interval_is_students():
    values = np.random.default_rng(0).normal(size=(3, 7))
    mean, half_width = mean_interval(values, 1)
    expected = stats.t.interval(0.95, 6, values.mean(1), stats.sem(values, axis=1))
    np.testing.assert_allclose((mean - half_width, mean + half_width), expected)


def test_one_value_has_no_interval_and_nan_is_not_skipped():
    np.testing.assert_array_equal(mean_interval([2.0], 0), (2, np.nan))
    assert np.isnan(mean_interval([1.0, np.nan, 3.0], 0)).all()


@pytest.mark.parametrize(
    ("limit", "eta", "meets"), [(None, 8, True), (1 / 16, 16, True), (0.001, 32, False)]
)
def test_best_is_cheapest_within_the_limit_or_else_least_violating(limit, eta, meets):
    table = best_step_sizes(make_results(), limit)
    assert list(table["delay"]) == [1, 4]
    assert list(table["step_sizes"]) == [{"alpha": 3, "eta": eta, "gamma": 1}] * 2
    np.testing.assert_allclose(table["mean_cost"], 101 + table["delay"] + (np.log2(eta) - 3) ** 2)
    np.testing.assert_allclose(table["mean_cost_interval"], stats.t.ppf(0.975, 2) / 3**0.5)
    assert list(table["meets_limit"]) == [meets] * 2
    assert ("none meets the limit" in table["note"][0]) != meets
    assert ("eta is at the edge" in table["note"][0]) == (eta == 32)


def test_best_agrees_with_a_plain_search_on_random_results():
    group = make_group(pattern=["iid", "periodic"], gamma=[1.0, 2.0])
    random = np.random.default_rng(1)
    for name in ("mean_cost", "worst_violation"):
        group[name].values[:] = random.uniform(size=group.status.shape)
    group["status"].values[:] = random.uniform(size=group.status.shape) < 0.1
    runs = group[["status", "mean_cost", "worst_violation"]].to_dataframe()
    means = runs.groupby(["pattern", "delay", "alpha", "eta", "gamma"]).mean()
    allowed = means[(means.status == 0) & (means.worst_violation <= 0.4)]
    table = best_step_sizes(make_results({"a": group}, limit=0.4))
    assert len(table) == 4
    for row in table.itertuples():
        costs = allowed.mean_cost.loc[row.pattern, row.delay]
        assert tuple(row.step_sizes.values()) == costs.idxmin()
        assert row.mean_cost == pytest.approx(costs.min())


@pytest.mark.parametrize("status", [1, 2, -1])
def test_one_bad_seed_rules_step_sizes_out(status):
    group = flag(make_group(), status, delay=4, seed=2, alpha=3, eta=8)
    table = best_step_sizes(make_results({"a": group}))
    assert list(table["mean_cost"]) == [102, 106]
    assert ("not computed yet" in table["note"][1]) == (status == -1)


def test_nothing_sound_gives_no_numbers():
    table = best_step_sizes(make_results({"a": flag(make_group(), 1)}))
    assert table["mean_cost"].isna().all()
    assert list(table["step_sizes"]) == [{}, {}]
    assert not table["meets_limit"].any()


def test_step_sizes_from_a_rule_follow_their_dimensions():
    group = make_group(alpha=1.0, eta=8.0).assign_coords(alpha=("delay", [10.0, 5.0]))
    results = make_results({"a": group.assign_coords(eta=("seed", [1.0, 2.0, 3.0]))})
    assert [steps["alpha"] for steps in best_step_sizes(results)["step_sizes"]] == [10, 5]
    assert "eta=(by seed)" in printed(results)


def test_a_limit_of_nan_is_refused():
    with pytest.raises(InputError, match="violation_limit"):
        best_step_sizes(make_results(), np.nan)


def test_terminal_keeps_labels_as_text_and_numbers_whole():
    label = "[bold][red]" + "long" * 20 + "\x1b[2J"
    text = printed(make_results({label: make_group(alpha=123456.0)}), width=40)
    assert label[:-4] + "\\x1b[2J" in text
    assert "alpha=123456 eta=8 gamma=1  324.4 ± 2.5" in text


def test_terminal_names_every_doubt():
    group = flag(flag(make_group(), 2, alpha=0, eta=2), -1, alpha=7, seed=0)
    group["infeasible_slots"] = ("seed", [0, 5, 12])
    group["dynamic_regret_reason"] = ("seed", ["", "infeasible slots", "infeasible slots"])
    group["beta"].attrs["source"] = "estimated"
    text = " ".join(printed(make_results({"a": group})).split())
    assert "6 of 120 P2 did not converge" in text
    assert "10 of 120 not computed yet" in text
    assert "up to 12 slots, and up to 12.0%" in text
    assert "dynamic_regret is NaN for 2 of 3 inputs: infeasible slots" in text
    assert "Estimated constants: beta" in text


@pytest.mark.parametrize(
    ("mean", "half_width", "text"),
    [
        (57371.2, 183.0, "57,371 ± 183"),
        (-0.012345, 0.0021, "-0.0123 ± 0.0021"),
        (3.2e-9, 1.1e-10, "3.2e-09 ± 1.1e-10"),
        (2.5, np.nan, "2.5"),
        (np.nan, np.nan, "n/a"),
    ],
)
def test_intervals_are_rounded_to_their_width(mean, half_width, text):
    assert with_interval(mean, half_width) == text


def test_whole_numbers_are_never_rounded():
    assert (number(4294967295, 3), number(16384.0, 3)) == ("4294967295", "16384")
