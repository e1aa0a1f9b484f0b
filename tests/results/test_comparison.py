import csv
import re

import numpy as np
import pytest
import xarray as xr
from synthetic_results import flag, make_group, make_results

import dtcoco_jax as dtc
from dtcoco_jax.report import export_comparison, write_report
from dtcoco_jax.report.opening import opening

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


@pytest.mark.parametrize(
    ("by_seed", "ending"),
    [
        ([5, -4], "a has the least cost within the limit, .* Against b: no clear difference."),
        ([-5, 4], "b has the least cost within the limit, .* Against a: no clear difference."),
        ([5, 5], r"a has the least cost within the limit, [\d. ±]+ mW\."),
    ],
)
def test_the_summary_says_when_the_winner_is_not_clear(by_seed, ending):
    a, b = (make_group(seed=SEEDS, delay=[1]) for _ in "ab")
    b["mean_cost"] += xr.DataArray(by_seed * 4, dims="seed")
    _, (_, finding) = opening("", 8, 100, dtc.compare(make_results({"a": a, "b": b})), "mW")
    assert re.fullmatch(f"At delay = 1: {ending}", finding)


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

    sheet, latex = export_comparison(results, dtc.compare(results), tmp_path)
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
