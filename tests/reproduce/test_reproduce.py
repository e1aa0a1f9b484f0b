import io
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from rich.console import Console

import dtcoco_jax as dtc
from dtcoco_jax.reproduce import design, experiment, pace, page, print_verdicts, reproduce, verdicts
from dtcoco_jax.reproduce.design import BASELINE, DTC_OCO, ONLY_DELAYED, ONLY_PREVIOUS
from dtcoco_jax.reproduce.published import published_points
from dtcoco_jax.scenarios.network import network
from dtcoco_jax.spec.parsing import read_spec


def runs(costs, violation=0.0, spread=0.0):
    """One pattern, delays 1 and 20, four seeds, with both violations equal."""
    coords = {"pattern": ["iid"], "seed": range(4), "delay": [1, 20]}
    cost = np.array(costs, float) + spread * np.array([[[-1], [1], [-1], [1]]])
    values = {"mean_cost": cost, "dynamic_benchmark_cost": 0 * cost + 90}
    values |= dict.fromkeys(("mean_violation", "worst_violation"), 0 * cost + violation)
    return xr.Dataset({name: (list(coords), value) for name, value in values.items()}, coords)


def judged(claim, ours, baseline=None, rival=None):
    """The verdicts on `claim`: first with the paper's step sizes, last with each one's best."""
    singles = dict.fromkeys((ONLY_DELAYED, ONLY_PREVIOUS), rival or ours)
    own_best = {DTC_OCO: ours, BASELINE: baseline or ours} | singles
    compared = own_best | {
        design.variant(name, reading): group
        for name, group in singles.items()
        for reading in design.READINGS
    }
    compared = {name: group.expand_dims(cost_unit=["mW"]) for name, group in compared.items()}
    found = verdicts.judge(*map(xr.DataTree.from_dict, (compared, own_best)))
    return [verdict for verdict in found if verdict.claim == claim]


def test_nearness_is_judged_for_each_delay():
    (near,) = judged(verdicts.NEAR_BENCHMARK, runs([112, 113]))
    assert near.cases == {"iid τ=1": True, "iid τ=20": False}
    assert near.verdict == "holds in part"
    assert "1.24 to 1.26" in near.evidence


@pytest.mark.parametrize(
    ("baseline", "expected"),
    [
        (runs([110, 110]), "holds"),
        (runs([110, 90]), "holds in part"),
        (runs([100.5, 100.5]), "does not hold"),
        (runs([110, 110], spread=20), "undecided"),
        (runs([50, 50], spread=20), "does not hold"),
        (runs([50, 50], violation=20), "undecided"),
        (runs([np.nan, np.nan]), "undecided"),
    ],
)
def test_cheaper_needs_a_clear_margin_at_a_fair_violation(baseline, expected):
    found = judged(verdicts.CHEAPER, runs([100, 100]), baseline)
    assert [one.verdict for one in found] == [expected] * 3


@pytest.mark.parametrize(
    ("baseline", "expected"),
    [
        (runs([80, 100]), "holds"),
        (runs([200, 205]), "does not hold"),
        (runs([80, 100], violation=[20, 0]), "undecided"),
    ],
)
def test_tolerance_compares_the_rise_in_cost(baseline, expected):
    assert judged(verdicts.TOLERANT, runs([100, 110]), baseline)[0].verdict == expected


def test_violation_that_the_signed_sum_hides_is_named():
    baseline = runs([90, 90]).assign(worst_violation=runs([0, 0], 7)["worst_violation"])
    matched, strict, _ = judged(verdicts.CHEAPER, runs([100, 100]), baseline)
    assert (matched.verdict, strict.verdict) == ("does not hold", "undecided")
    assert "violates a constraint, by up to 7.0 MB/s" in matched.evidence


def test_essential_leaves_out_delay_one_and_a_win_bought_with_violation():
    rival = runs([100, 120])
    assert judged(verdicts.ESSENTIAL, runs([100, 100]), rival=rival)[0].cases == {"iid τ=20": True}
    assert judged(verdicts.ESSENTIAL, runs([100, 100], 2), rival=rival)[0].verdict == "undecided"


def mean_cost(algorithm, unit="mW"):
    problem = network(jax.random.key(0), 40, J=2, K=2, cost_unit=unit)
    return float(dtc.simulate(problem, algorithm, delay=3).losses.mean())


@pytest.mark.slow
def test_the_baselines_step_sizes_carry_over_to_watts():
    fields = {"primal_step": 0.01, "dual_step": 0.5, "damping": 0.3}
    in_watts = dtc.SaddlePoint(**design.baseline_in_unit(fields, "W"))
    expected = mean_cost(dtc.SaddlePoint(**fields)) / 1000
    assert mean_cost(in_watts, "W") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "anchor", "weight"),
    [(ONLY_DELAYED, "delayed", "own"), (ONLY_PREVIOUS, "previous", "sum")],
)
@pytest.mark.slow
def test_zero_weights_are_the_single_regularisation_variants(name, anchor, weight):
    table = design.as_in_the_paper(9.0, 5.0)[design.variant(name, weight)]
    expected = mean_cost(dtc.SingleRegularisation(9.0, 5.0, anchor=anchor, weight=weight))
    assert mean_cost(dtc.DTCOCO(table["alpha"], table["eta"])) == pytest.approx(expected, rel=1e-5)


def closed_form_sweep(spec, out):
    """Stands in for the engine, whose compilations would take most of a minute.

    In mW, the baseline costs least at primal_step = 0.01 / τ, and violates by its damping less 1.
    """
    seeds = read_spec(spec).seeds
    scenario = {name: spec["scenario"][name] for name in ("pattern", "cost_unit")}
    shared = scenario | {"horizon": spec["horizon"], "seed": list(seeds), "delay": spec["delay"]}
    groups = {}
    for label, table in spec["algorithm"].items():
        steps = {name: value for name, value in table.items() if not isinstance(value, str)}
        if table["name"] == "dtc_oco":
            steps = {"alpha": 8.0, "eta": 20.0, "gamma": 1.0} | steps
        data = xr.Dataset(coords=shared | steps, attrs={"step_sizes": " ".join(steps)})
        zero = xr.DataArray(np.zeros(tuple(data.sizes.values())), dims=list(data.sizes))
        scale = xr.where(data.cost_unit == "W", 1e-3, 1.0)
        cost, violation = 100 + zero, zero
        if table["name"] == "saddle_point":
            cost = cost + 10 + np.log(data.primal_step * scale * data.delay / 0.01) ** 2
            violation = zero + data.damping * scale**2 - 1
        data["status"], data["mean_cost"] = zero.astype(int), cost * scale
        data["mean_violation"] = data["worst_violation"] = violation
        by_seed = 0 * data.seed + xr.zeros_like(data.pattern, dtype=float)
        data["dynamic_benchmark_cost"] = 90 + by_seed
        data["long_term_dynamic_benchmark_cost"] = 70 + by_seed
        data.coords["slot"] = ("point", [1, spec["horizon"]])
        for name in ("cost", "violation"):
            data[f"{name}_curve"] = data[f"mean_{name}"] + 0 * data.slot
            for kind in ("dynamic", "long_term_dynamic"):
                data[f"{kind}_benchmark_{name}_curve"] = by_seed + 0 * data.slot
        groups[label] = data
    return xr.DataTree.from_dict(groups)


def closed_form_play(study, executor, label, sizes, at, differentiate):
    cost, violation = 100 + 0 * next(iter(sizes.values())), 0 * next(iter(sizes.values()))
    if label.startswith("saddle"):
        (delay,), violation = study.spec.delays["delay"].values, sizes["damping"] - 1
        cost = cost + 10 + np.log(sizes["primal_step"] * delay / 0.01) ** 2
    results = dict.fromkeys(("mean_violation", "worst_violation", "hard_violation"), violation)
    return results | {"mean_cost": cost, "violation": 64 * violation[..., None]}


@pytest.mark.slow
def test_the_experiment_finds_the_baselines_best_and_reports_it(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "against_published", lambda *_: None)
    monkeypatch.setattr(experiment, "published_sections", lambda _: [])
    monkeypatch.setattr(experiment.Pictures, "draw_early", lambda *_: None)
    monkeypatch.setattr(experiment, "sweep", closed_form_sweep)
    monkeypatch.setattr("dtcoco_jax.tuning.exploring.play_all", closed_form_play)
    monkeypatch.setattr(design, "DELAYS", (1, 20))
    monkeypatch.setattr(design, "PATTERNS", ("iid",))
    monkeypatch.setattr(design, "BUDGET", 768)
    written = []
    monkeypatch.setattr(page, "write_document", lambda _, parts, *a, **k: written.extend(parts))
    result = reproduce(tmp_path, seeds=3, horizon=64)

    assert result.search_seeds == [3, 4, 5, 6]
    least = result.compared["DTC-OCO"]["long_term_dynamic_benchmark_cost"]
    np.testing.assert_allclose(least.mean(["seed", "pattern"]), [70, 0.07])
    for delay in (1, 20):
        assert result.chosen["mW", "iid", delay]["primal_step"] == pytest.approx(0.01 / delay, 0.1)
        assert result.chosen["W", "iid", delay]["primal_step"] == pytest.approx(10 / delay, 0.1)
    costs = result.compared[BASELINE]["mean_cost"].mean(["seed", "pattern"])
    np.testing.assert_allclose(costs, [[110, 110], [0.11, 0.11]], rtol=1e-3)
    assert {(one.claim, one.verdict) for one in result.verdicts} == {
        (verdicts.NEAR_BENCHMARK, "holds"),
        (verdicts.CHEAPER, "holds"),
        (verdicts.TOLERANT, "does not hold"),
        (verdicts.ESSENTIAL, "does not hold"),
    }
    console = Console(file=io.StringIO(), width=200)
    print_verdicts(result, console)
    assert "paper's step sizes, W: holds (2 of 2)" in console.file.getvalue()
    assert "no match" not in console.file.getvalue()
    for section in written:
        for panel in section.panels[-1:]:
            ax = Figure().add_subplot()
            panel.draw(ax)
            assert BASELINE in [text.get_text() for text in ax.get_legend().get_texts()]


def test_one_parts_fault_ends_the_others_at_their_next_step():
    shared = pace.Pace(10)
    with pytest.raises(dtc.InputError), shared.step(1):
        raise dtc.InputError("another sweep")
    with pytest.raises(dtc.InputError, match="another sweep"), shared.step(1):
        pytest.fail("it went on")


@pytest.mark.parametrize(("violation", "note"), [(5, ""), (6, "higher"), (-6, "lower")])
def test_a_baseline_that_does_not_match_is_named(violation, note):
    ours, baseline = (runs([1, 1], each).assign(status=0) for each in (0, violation))
    found = page.match_note(ours, baseline)
    assert f"violation is {note}" in found if note else not found


@pytest.mark.parametrize("size", [{"seeds": 1}, {"horizon": 30}])
def test_sizes_too_small_to_judge_are_refused(tmp_path, size):
    with pytest.raises(dtc.InputError, match="at least"):
        reproduce(tmp_path, **size)


@pytest.mark.slow
def test_the_fit_comes_near_the_published_values():
    spec = tomllib.loads((Path(__file__).parents[2] / "sweeps/published_fit.toml").read_text())
    means = dtc.sweep(spec | {"regret": False})["dtc_oco"].to_dataset().mean("seed")
    ends = published_points().query("series == 'dtc_oco' and slot == 1000")
    assert len(ends) == 4
    for row in ends.itertuples():
        ours = means.sel(pattern=row.pattern, delay=row.delay)
        assert ours["mean_cost"] / 1000 == pytest.approx(row.cost, rel=0.1)
        assert ours["mean_violation"] == pytest.approx(row.violation, rel=0.2)


@pytest.mark.slow
def test_the_whole_command_sets_both_readings_beside_the_published_points(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "BUDGET", 128)
    real = pace.Pace(experiment._total_work(2, 40))
    monkeypatch.setattr(pace, "Pace", lambda total: real)
    # An earlier release left this, with the static benchmark too.
    old = {"horizon": 40, "seeds": 2, "delay": [1, 5, 10, 20], "curve_points": 40}
    old["scenario"] = {"name": "network", "pattern": ["iid", "periodic"], "cost_unit": "mW"}
    dtc.sweep(old | {"regret": True}, tmp_path / "sweeps" / "benchmark")
    found = reproduce(tmp_path, seeds=2, horizon=40)
    with xr.open_datatree(tmp_path / "own_best.nc", engine="h5netcdf") as kept:
        xr.testing.assert_equal(kept[BASELINE]["mean_cost"], found.own_best[BASELINE]["mean_cost"])
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == 50
    published = found.published
    assert real.share == pytest.approx(1)
    ends = published.points.query("slot == 1000 and series == 'dynamic_benchmark'")
    costs = ends.set_index(["reading", "pattern"])["our_cost"]
    assert costs["as written", "iid"] == pytest.approx(49, rel=0.05)
    assert costs["fit", "iid"] == pytest.approx(13.2, rel=0.05)
    assert {one.condition for one in published.verdicts} == {"published", "as written", "fit"}
    for one in published.verdicts:
        assert (one.verdict == "no verdict") == (one.condition == "published")
    assert "not the authors" in (tmp_path / "report.html").read_text()
