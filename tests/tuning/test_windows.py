"""A recording's windows as the seeds, and limits, from a sweep to a tuned evaluation."""

import json
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtcoco_jax as dtc
from dtcoco_jax.engine import Windows, read_recordings
from dtcoco_jax.engine.feedback import Feedback
from dtcoco_jax.report import write_tuning_report
from dtcoco_jax.results import OVERLAP_NOTE, REFERENCE_START_MISSED, SEARCH_IN_DOUBT, START_MISSED
from dtcoco_jax.spec import narrowed, read_spec
from dtcoco_jax.tuning import measuring, outcome
from dtcoco_jax.tuning.held_out import samples_of, seeds_apart

HORIZON = 30
DEMAND = np.round(np.random.default_rng(0).uniform(1, 2, 310) + np.arange(310) / 300, 3)
DELAYS = np.random.default_rng(1).integers(1, 6, 70)


def make(key, horizon, demand, price=1.0):
    demand *= price  # in place, as users do
    return dtc.Problem(
        lambda x, wanted: (x[0] - wanted[0]) ** 2,
        None,
        0,
        np.full(1, 9.0),
        demand,
        measures={"supply": lambda x, wanted: x[0]},
    )


class Follow(dtc.Algorithm):
    rate: float

    def step(self, problem, state, slot, memo):
        decision = problem.project(state.decision - self.rate * memo[1])
        return state._replace(decision=decision), jnp.bool_(True)


def plain_loop(wanted, rate, delay):
    """The mean cost and the mean supply."""
    played = np.zeros(len(wanted))
    for t in range(delay, len(wanted)):
        slope = 2 * (played[t - delay] - wanted[t - delay])
        played[t] = np.clip(played[t - 1] - rate * slope, 0, 9)
    return np.mean((played - wanted) ** 2), played.mean()


@pytest.fixture
def spec(tmp_path):
    pd.DataFrame({"web": DEMAND, "other": 1.5}).to_csv(tmp_path / "load.csv", index=False)
    pd.DataFrame({"rtt": DELAYS}).to_csv(tmp_path / "delays.csv", index=False)

    def with_trace(**table):
        demand = {"trace": tmp_path / "load.csv", "columns": ["web"]} | table
        return {
            "horizon": HORIZON,
            "seeds": 4,
            "regret": False,
            "verify": False,
            "scenario": {"name": make, "demand": demand},
            "algorithm": {"follow": {"name": Follow, "rate": [0.001, 0.01, 0.2]}},
        }

    return with_trace


def window(seed, stride=HORIZON, skipped=0):
    return DEMAND[skipped + seed * stride :][:HORIZON]


@pytest.mark.slow
def test_each_seed_plays_its_own_rows_and_limits_choose_the_step_size(spec):
    document = spec(first_slot=5, stride=40) | {"seeds": [6, 0, 3], "limits": {"mean_supply": 1}}
    results = dtc.sweep(document)
    for seed in (6, 0, 3):
        found = results["follow"]["mean_cost"].sel(seed=seed, rate=0.2)
        assert found == pytest.approx(plain_loop(window(seed, 40, 4), 0.2, 1)[0], rel=1e-5)
    supply = np.mean([plain_loop(window(seed, 40, 4), 0.01, 1)[1] for seed in (6, 0, 3)])
    best = dtc.best_step_sizes(results)
    assert best["step_sizes"][0] == {"rate": 0.01}
    assert best["mean_supply"][0] == pytest.approx(supply, rel=1e-5)
    table = dtc.compare(results)
    assert table["step_sizes"][0] == {"rate": 0.01}
    assert table.attrs["limits"] == {"worst_violation": 0.1, "mean_supply": 1}
    assert not table.attrs["overlapping_windows"]

    results.attrs["limits"] = json.dumps({"mean_supply": 0.001})
    row = dtc.best_step_sizes(results).iloc[0]
    assert row["step_sizes"] == {"rate": 0.001} and row["clearly_over"] and not row["meets_limit"]
    assert "mean_supply is above 0.001" in row["note"]


def test_too_few_rows_are_refused_with_the_seeds_that_fit(spec):
    read_recordings(read_spec(spec() | {"seeds": 10}))
    with pytest.raises(dtc.InputError, match="Set seeds = 10,"):
        read_recordings(read_spec(spec() | {"seeds": 11}))


@pytest.mark.parametrize("repeat", [False, True])
def test_overlap_is_what_the_rows_show(repeat):
    for stride in range(1, 12):
        for seeds in ((0, 1), (0, 2), (1, 2, 3)):
            windows = Windows("x", 17 if repeat else 99, stride, 5, repeat)
            rows = [(seed * stride + t) % windows.rows for seed in seeds for t in range(5)]
            assert windows.overlap(seeds) == (len(set(rows)) < len(rows))


def test_recorded_delays_have_windows_that_can_go_round(spec, tmp_path):
    model = {"name": "recorded", "file": tmp_path / "delays.csv", "stride": 30}
    with pytest.raises(dtc.InputError, match=r"Set seeds = 2,.*repeat = true"):
        read_recordings(read_spec(spec() | {"delay_model": model}))
    with pytest.warns(dtc.InputWarning, match="too narrow"):
        settled, found = read_recordings(
            read_spec(spec() | {"delay_model": model | {"repeat": True}})
        )
    assert found.overlap and OVERLAP_NOTE in found.notes
    assert settled.delays["delay"].values == (round(DELAYS.mean()),)
    played = Feedback(settled.delay_model, found.delays).delays(2, 3, 0, HORIZON)
    np.testing.assert_array_equal(played, [*DELAYS[60:], *DELAYS[:20]])


def test_a_folder_is_not_extended_by_other_windows(spec):
    def of_network(**table):
        document = spec(**table) | {"horizon": [30], "algorithm": {}}
        return document | {"scenario": {"arrivals": document["scenario"]["demand"]}}

    stored = read_spec(of_network()).text
    assert narrowed(read_spec(of_network() | {"seeds": 6, "horizon": [20, 30]}), stored)
    assert not narrowed(read_spec(of_network() | {"horizon": [30, 40]}), stored)
    assert not narrowed(read_spec(of_network(columns=["other"]) | {"seeds": 6}), stored)


def test_tuning_holds_out_later_windows_that_share_no_row(spec):
    def samples(document, **tune):
        return samples_of(read_spec(document | {"tune": tune}))

    assert samples(spec()).reporting.seeds == (4, 5, 6, 7, 8, 9)
    assert samples(spec(stride=10), held_out_seeds=2).reporting.seeds == (6, 7)
    learning = samples(spec(), learn="schedule")
    assert (learning.checking.seeds, learning.reporting.seeds) == ((4, 5, 6), (7, 8, 9))
    thirds = samples(spec(stride=0), split_trace=True)
    assert thirds.stretches == (range(1, 31), range(104, 134), range(207, 237))
    assert (
        thirds.reporting.of(read_spec(spec(stride=0))).scenario.traces["demand"].first_slot == 207
    )
    assert seeds_apart([Windows("x", 310, 30, 30)], range(4, 10), 60) == [4, 6, 8]
    with pytest.raises(dtc.InputError, match="shares rows"):
        samples(spec(stride=10), held_out_seeds=[5])
    with pytest.raises(dtc.InputError, match="Set held_out_seeds = 6"):
        samples(spec(), held_out_seeds=7)
    with pytest.raises(dtc.InputError, match="0 are left"):
        samples(spec() | {"seeds": 10})


@pytest.mark.parametrize("tune", [{}, {"learn": "schedule"}, {"held_out_seeds": 3}])
@pytest.mark.parametrize("seeds", [7, 8, 50])
def test_the_advice_on_too_many_seeds_works_and_names_the_shortest_file(
    spec, tmp_path, tune, seeds
):
    model = {"name": "recorded", "file": tmp_path / "delays.csv", "stride": 6}
    document = spec() | {"delay_model": model, "tune": tune}
    with pytest.raises(dtc.InputError, match=r"delays\.csv has room for 7 windows") as raised:
        samples_of(read_spec(document | {"seeds": seeds}))
    advised = int(re.search(r"seeds = (\d+) or fewer", str(raised.value))[1])
    samples = samples_of(read_spec(document | {"seeds": advised}))
    assert len(samples.reporting.seeds) == tune.get("held_out_seeds", 2)
    assert samples.limiting_file == ("" if "held_out_seeds" in tune else "delays.csv")


def test_a_start_that_missed_the_limit_is_not_called_a_difference_in_cost():
    table = pd.DataFrame(
        {
            "algorithm": list("abab"),
            "delay": [1, 1, 2, 2],
            "disagreement": [np.inf, 1, 1, np.inf],
            "difference": [0, 5, 0, 5],
        }
    )
    table = measuring._with_doubts(table.assign(reference="a", note=""))
    assert table["note"].tolist() == ["", REFERENCE_START_MISSED, "", START_MISSED]
    assert table["search_in_doubt"].tolist() == [False, True, False, True]


def test_a_difference_is_in_doubt_where_either_search_disagrees_by_more():
    table = pd.DataFrame(
        {
            "algorithm": list("abcabc"),
            "delay": [1, 1, 1, 2, 2, 2],
            "disagreement": [0.1, 7, np.nan, 3, 0, np.nan],
            "difference": [0, 5, -5, 0, 5, -2],
        }
    )
    table = measuring._with_doubts(table.assign(reference="a", note=""))
    assert table["search_in_doubt"].tolist() == [False, True, False, False, False, True]
    assert ((table["note"] == SEARCH_IN_DOUBT) == table["search_in_doubt"]).all()


@pytest.mark.slow
def test_the_network_rescales_the_whole_trace_and_plays_windows_of_it(spec):
    document = spec() | {"algorithm": {}, "seeds": 10}
    document["scenario"] = {"arrivals": document["scenario"]["demand"], "arrival_mean": 20, "K": 2}
    first_slots = dtc.sweep(document | {"trajectories": True})["dtc_oco"].isel(time=0)
    arrived = first_slots["constraints"][:, 0] + first_slots["decisions"][:, :2].sum("variable")
    np.testing.assert_allclose(arrived, 20 * DEMAND[:300:30] / DEMAND.mean(), rtol=1e-5)


@pytest.mark.slow
def test_the_windows_belong_to_a_folder_and_travel_to_workers(spec, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "inproc://", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, **options) as client:
        results = dtc.sweep(spec(), tmp_path / "out", scheduler=client)
    expected = [plain_loop(window(seed), 0.2, 1)[0] for seed in range(4)]
    np.testing.assert_allclose(results["follow"]["mean_cost"].sel(rate=0.2), expected, rtol=1e-5)
    with pytest.raises(dtc.InputError, match="stride was 30 and is now 31"):
        dtc.sweep(spec(stride=31), tmp_path / "out")
    with pytest.raises(dtc.InputError, match="limits"):
        dtc.sweep(spec() | {"limits": {"mean_supply": 1}}, tmp_path / "out")


@pytest.mark.slow
def test_one_tuning_gives_the_evaluation_at_every_setting(spec, tmp_path):
    document = spec() | {"delay": [1, 3], "regret": "static", "limits": {"mean_supply": 1.2}}
    document["scenario"]["price"] = [1.0, 2.0]
    document["algorithm"]["fixed"] = {"name": Follow, "rate": 0.001}
    tuned = dtc.tune(document | {"tune": {"budget": 512, "iterations": 2}}, tmp_path / "out")
    assert tuned.held_out_seeds == [4, 5, 6, 7, 8, 9]
    rows = tuned.comparison[tuned.comparison["algorithm"] == "follow"]
    assert rows[["price", "delay"]].values.tolist() == [[1, 1], [1, 3], [2, 1], [2, 3]]
    for row in rows.itertuples():
        runs = tuned.results["follow"].sel(price=row.price, delay=row.delay)
        rate = row.step_sizes["rate"]
        assert runs["rate"] == rate
        wanted = [row.price * window(seed) for seed in range(10)]
        costs, supplies = np.transpose([plain_loop(each, rate, row.delay) for each in wanted])
        np.testing.assert_allclose(runs["mean_cost"], costs[4:], rtol=1e-4)
        regrets = HORIZON * (costs - np.var(wanted, axis=1))
        np.testing.assert_allclose(runs["static_regret"], regrets[4:], rtol=1e-3)
        assert row.mean_supply == pytest.approx(supplies[4:].mean(), rel=1e-4)
        # More supply would be cheaper, so the search ends at the limit, less its margin.
        margin = 3 * supplies[:4].std(ddof=1) * np.sqrt(1 / 4 + 1 / 6)
        assert 1.18 < supplies[:4].mean() + margin <= 1.2001
        assert row.meets_limit == (row.mean_supply <= 1.2)
        assert 0 <= row.disagreement < 0.05 * row.mean_cost

    again = dtc.sweep(tuned.specs[3, 2.0])["follow"]["mean_cost"].mean()
    assert again == pytest.approx(rows["mean_cost"].iloc[-1], rel=1e-5)
    assert tuned.at(price=2.0).specs[3] == tuned.specs[3, 2.0]
    assert len(list((tmp_path / "out").glob("tuned-delay-*.toml"))) == 4
    with pytest.raises(dtc.InputError, match="Choose one"):
        tuned.at()
    write_tuning_report(tuned, tmp_path / "out")
    stored = dtc.load(tmp_path / "out" / "evaluation" / "results.nc")
    np.testing.assert_array_equal(stored["follow"]["rate"], tuned.results["follow"]["rate"])


@pytest.mark.slow
def test_results_say_when_the_input_has_changed_since_tuning(spec, tmp_path):
    tuned = dtc.tune(spec() | {"tune": {"budget": 128, "iterations": 0}})
    pd.DataFrame({"web": 2 * DEMAND}).to_csv(tmp_path / "load.csv", index=False)
    with pytest.warns(dtc.InputWarning, match="not those that tuning measured"):
        assert "Tune again" in tuned.results.attrs["notes"]


@pytest.mark.slow
def test_what_is_learned_must_win_on_windows_of_its_own(spec, monkeypatch):
    harmful = {"schedule": {"rate": {"slots": [1], "factors": [0.01]}}}
    monkeypatch.setattr(outcome, "learn", lambda *_: [outcome.Learned(harmful, [], True)])
    tuned = dtc.tune(spec() | {"tune": {"learn": "schedule", "budget": 128, "iterations": 0}})
    assert (tuned.checking_seeds, tuned.held_out_seeds) == ([4, 5, 6], [7, 8, 9])
    assert "schedule" not in tuned.specs[1]["algorithm"]["follow"]
    doubled = tuned.robustness.query("variant == '2T' and setting == 'tuned'")
    rate = tuned.specs[1]["algorithm"]["follow"]["rate"]
    expected = plain_loop(DEMAND[210:270], rate, 1)[0]
    assert doubled["mean_cost"].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_forecast_table_is_tuned_as_a_setting(spec):
    document = spec() | {"delay": 3, "forecast": {"error": [0, 1]}}
    document["algorithm"]["follow"]["ahead"] = True
    tuned = dtc.tune(document | {"tune": {"budget": 128, "iterations": 0}})
    assert tuned.specs[3, 1.0]["forecast"] == {"error": [1.0]}
    costs = tuned.results["follow"]["mean_cost"].mean(["seed", "delay"])
    np.testing.assert_allclose(costs, tuned.comparison["mean_cost"], rtol=1e-5)
    assert costs.sel(forecast_error=0) < costs.sel(forecast_error=1)


@pytest.mark.slow
def test_results_join_horizons_and_bounds_as_each_spec_alone_gives_them():
    document = {"horizon": [20, 30], "seeds": 2, "delay": [1, 2], "regret": "static"}
    document["scenario"] = {"name": "tracking", "dimension": 2}
    document["algorithm"] = {"dtc_oco": {"alpha": [1, 100]}}
    tuned = dtc.tune(document | {"tune": {"budget": 8, "iterations": 0, "held_out_seeds": 2}})
    alone = dtc.sweep(tuned.specs[2, 30])["dtc_oco"].to_dataset()
    joined = tuned.results["dtc_oco"].to_dataset().sel(horizon=[30], delay=[2])
    assert set(joined.variables) == set(alone.variables)
    for name, expected in alone.variables.items():
        if expected.dtype.kind in "fib":
            found, expected = xr.broadcast(joined[name], alone[name])
            np.testing.assert_allclose(found, expected.transpose(*found.dims), 1e-5, 1e-6)
            assert joined[name].attrs == alone[name].attrs
