import csv
import re

import numpy as np
import pytest
from scipy import stats
from synthetic_results import flag, make_group, make_results

import dtcoco_jax as dtc
from dtcoco_jax.report import export_comparison, write_report
from dtcoco_jax.report.opening import opening
from dtcoco_jax.results import PERHAPS_OVER

SEEDS, DELAYS = list(range(8)), list(range(1, 401))


def noisy(rng, shared, shift=0.0, alphas=1):
    """Each delay is an independent experiment, in which no step size is better than another."""
    alpha = np.arange(1.0, alphas + 1).tolist()
    group = make_group(False, seed=SEEDS, delay=DELAYS, alpha=alpha, eta=8.0)
    group["mean_cost"].values[:] = shared + shift + rng.normal(size=group["status"].shape)
    return group


def test_intervals_cover_and_a_large_grid_of_noise_wins_nothing():
    rng = np.random.default_rng(0)
    shared = 100 * rng.normal(size=(8, 400, 1))
    groups = {
        "a": noisy(rng, shared),
        "b": noisy(rng, shared, 5),
        "grid": noisy(rng, shared, 0, 200),
    }
    table = dtc.compare(make_results(groups))
    worse, grid = (table[table["algorithm"] == label] for label in ("b", "grid"))
    assert 0.92 < np.mean(abs(worse["difference"] - 5) <= worse["difference_interval"]) < 0.98
    assert np.mean(worse["verdict"] == "costlier") > 0.95
    assert np.mean(grid["verdict"] == "no clear difference") > 0.92
    assert abs(grid["difference"].mean()) < 0.1


def test_it_names_what_is_over_the_limit_on_an_edge_or_flagged(tmp_path):
    cheating = make_group(eta=[0.1, 0.2])
    cheating["mean_cost"] -= 500
    groups = {
        "plain": make_group(),
        "=cheat_&": cheating,
        "edge": make_group(alpha=[0.1, 0.5, 1.0]),
    }
    groups["broken"] = flag(make_group(), 1, seed=2)
    results = make_results(groups)
    rows = dtc.compare(results).query("delay == 4").set_index("algorithm")
    assert (
        "never meets" in rows["note"]["=cheat_&"] and "alpha is at the edge" in rows["note"]["edge"]
    )
    assert list(rows["verdict"]) == [
        "reference",
        "cheaper, but over the limit",
        "costlier",
        "no result",
    ]
    assert rows["difference"]["edge"] == pytest.approx(1) and rows["mean_cost"]["plain"] == 105.5

    sheet, latex, _ = export_comparison(results, dtc.compare(results), tmp_path)
    with sheet.open() as file:
        assert list(csv.DictReader(file))[1]["algorithm"] == "'=cheat_&"
    assert (
        r"=cheat\_\hspace{0pt}\&" in latex.read_text() and latex.read_text().count(" & ") == 3 * 9
    )
    page = write_report(results, tmp_path, figure_files=False).read_text()
    assert page.index("Comparison") < page.index("Checks") and "Best step sizes" not in page


def test_too_few_seeds_are_refused():
    with pytest.raises(dtc.InputError, match="at least 3"):
        dtc.compare(make_results({name: make_group(seed=[0, 1]) for name in "ab"}))


def pair(cost_b, violation_b=0.0, cost_a=None, same_input=None, **more):
    """Fixed step sizes. The arguments are by seed."""
    seeds = len(cost_b)
    cost_a = 10.0 + np.arange(seeds) if cost_a is None else cost_a
    groups = {}
    for label, (cost, violation) in ({"a": (cost_a, 0), "b": (cost_b, violation_b)} | more).items():
        group = make_group(seed=list(range(seeds)), delay=1, alpha=1.0, eta=8.0)
        group["mean_cost"].values[:] = cost
        group["worst_violation"].values[:] = violation
        groups[label] = group.assign_attrs({} if same_input is None else {"same_input": same_input})
    return make_results(groups)


@pytest.mark.parametrize(
    ("results", "note"),
    [
        (pair([5.0] * 4, cost_a=9, same_input=1), "every seed meets the same input"),
        (pair([5, 5, 5, 5.000001], cost_a=9, same_input=1), "every seed meets the same input"),
        (pair([5.0] * 4, cost_a=9), "every seed gives the same numbers, as on the same input"),
        (pair([5.0], cost_a=9), "one seed gives no interval"),
    ],
)
def test_seeds_that_repeat_one_run_give_no_interval_and_no_verdict(results, note):
    table = dtc.compare(results)
    assert list(table["verdict"]) == ["reference", "no verdict"]
    assert table["difference"][1] == pytest.approx(-4)
    assert list(table["note"]) == [note] * 2
    for each in (table, dtc.best_step_sizes(results)):
        assert each.filter(like="_interval").isna().all(axis=None)


def test_chance_on_one_input_gives_a_verdict_for_that_input_alone():
    row = dtc.compare(pair([5, 5.1, 4.9, 5], cost_a=9, same_input=1)).iloc[1]
    assert row["verdict"] == "cheaper" and "for that input alone" in row["note"]
    assert row["difference_interval"] == pytest.approx(stats.t.ppf(0.975, 3) * (0.02 / 12) ** 0.5)


@pytest.mark.parametrize("costs", [[3.0, 4.5], [1.0, 2, 3, 14]])
def test_with_fixed_step_sizes_all_seeds_measure(costs):
    table = dtc.compare(pair(costs))
    assert table.attrs["choosing_seeds"] == []
    assert table.attrs["measuring_seeds"] == list(range(len(costs)))
    assert table["mean_cost"][1] == np.mean(costs)


@pytest.mark.parametrize(
    ("violations", "verdict", "note"),
    [
        ([0.5, 1.3, 0.9, 1.1], "cheaper", ""),
        ([0.8, 1.4, 0.9, 1.3], "cheaper, but perhaps over the limit", PERHAPS_OVER),
        ([1.8, 2.4, 1.9, 2.3], "cheaper, but over the limit", "over the limit"),
    ],
)
def test_a_row_that_is_barely_over_the_limit_is_told_apart(violations, verdict, note):
    results = pair([1, 2.1, 3, 4], violations)
    row = dtc.compare(results).iloc[1]
    assert (row["verdict"], row["note"]) == (verdict, note)
    assert row["clearly_over"] == (note == "over the limit")
    assert dtc.best_step_sizes(results)["note"][1] == note
    mirrored = verdict.replace("cheaper", "costlier").replace("but", "but the reference is")
    assert dtc.compare(results, "b")["verdict"][0] == mirrored


NOISE = np.array([1.0, -1.2, 0.8, -0.5])
A = 10 + np.arange(4)


@pytest.mark.parametrize(
    ("results", "finding"),
    [
        (pair(A + NOISE), "no clear difference from the cheapest: a costs .* and b costs .*"),
        (pair(A - NOISE), "no clear difference from the cheapest: b costs .* and a costs .*"),
        (pair(A + 5 + NOISE), r"a has the least cost within the limit, 11.5 ± 2.1 mW\."),
        # Both clearly beat the reference, but neither beats the other.
        (
            pair(A - 5, c=(A - 5 + NOISE, 0)),
            "no clear difference from the cheapest: b costs [^,]* and c costs [^,]*",
        ),
        (pair(A - 5, 2 + NOISE / 9), "only a is within the limit, at a cost of [^b]*"),
        (
            pair(A - 5, 1.1 + NOISE),
            "no clear winner: .* Over the limit by less than its interval: b.",
        ),
        (
            pair([5.0] * 4, cost_a=9),
            r"no verdict\. Within the limit, b costs 5 mW and a costs 9 mW\.",
        ),
        (pair([np.nan] * 4), "only a is within the limit, .* No result: b."),
        (pair([np.nan] * 4, cost_a=np.nan), "there is no result, .*"),
    ],
)
def test_the_summary_names_a_winner_only_if_it_clearly_beats_all_others(results, finding):
    _, (_, found) = opening("", 4, 100, dtc.compare(results), "mW")
    assert re.fullmatch(f"At delay = 1: {finding}", found)


def test_a_table_that_was_not_measured_apart_names_no_winner():
    a, b = (make_group(seed=[0, 1], delay=[1]) for _ in "ab")
    b["mean_cost"] += 50
    _, (_, found) = opening("", 2, 100, dtc.best_step_sizes(make_results({"a": a, "b": b})), "")
    assert found.startswith("At delay = 1: no verdict.")
