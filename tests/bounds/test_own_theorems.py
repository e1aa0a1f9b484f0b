"""An algorithm's own bounds, through sweeps, folders, reports and the search."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import dtcoco_jax as dtc
from dtcoco_jax.adversary.general_search import Family
from dtcoco_jax.bounds import instance_constants
from dtcoco_jax.hindsight import slater_margin
from dtcoco_jax.report import write_report
from dtcoco_jax.report.counterexamples import counterexample_sections
from dtcoco_jax.report.tightness import tightness_sections
from dtcoco_jax.results import Evidence, Store

pytestmark = pytest.mark.slow
CLAIM = {}


class Descent(dtc.Algorithm):
    rate: float

    def step(self, problem, state, slot, memo):
        return state._replace(decision=problem.project(state.decision - self.rate * memo[1])), True

    def theorems(self, c):
        return CLAIM["theorems"](self, c)


def proved(self, c):
    steps = self.rate * c.D**2 * c.horizon * (c.delay - 0.5)
    return {"static_regret": {"radius": c.R**2 / (2 * self.rate), "steps": steps}}


def hopeful(self, c):
    return {"static_regret": {"<b>root</b>": 0.1 * c.D * c.R * math.sqrt(c.horizon)}}


@pytest.fixture
def claim(monkeypatch):
    return lambda theorems: monkeypatch.setitem(CLAIM, "theorems", theorems)


def spec_of(rate=0.1, table=(), **changes):
    spec = {"horizon": 40, "seeds": 3, "delay": [1, 2, 4], "regret": ["static"]}
    own = {"mine": {"name": Descent, "rate": rate, **dict(table)}}
    return spec | {"scenario": {"name": "linear"}, "algorithm": own} | changes


def test_bounds_are_stored_fitted_and_set_beside_d_r_t(claim):
    claim(lambda self, c: proved(self, c) | {"dynamic_regret": {"a": 1}})
    with pytest.warns(dtc.InputWarning, match='Add "dynamic" to regret'):
        results = dtc.sweep(spec_of(rate=1.0))
    group = results["mine"]
    # The gradients have length 1, and the square's diagonal is √8.
    by_hand = 4 + 40 * (np.array([1, 2, 4]) - 0.5)
    np.testing.assert_allclose(group["static_regret_bound"], [by_hand] * 3, rtol=1e-6)
    assert group["static_regret_term"].values.tolist() == ["radius", "steps"]
    assert "dynamic_regret_bound" not in group and "dynamic_regret" in group.attrs["bounds_note"]
    assert counterexample_sections(results) == []

    row = dtc.growth_exponents(results).iloc[0]
    assert row.predicted == pytest.approx(np.polyfit(np.log([1, 2, 4]), np.log(by_hand), 1)[0])
    assert "above D R T at delay = 4," in row.note
    (note,) = tightness_sections(results, Evidence.SAMPLES)[0].tables[0].notes
    assert "says nothing in 3 runs" in note and "1.27 times that, at delay = 4" in note
    ax = Figure().subplots()
    dtc.figures.plot_bound_growth(results, ax, axis="delay")
    (dotted, _) = (line for line in ax.lines if line.get_linestyle() == ":")
    np.testing.assert_allclose(dotted.get_ydata(), 40 * 8**0.5, rtol=1e-6)


def test_a_counterexample_comes_with_a_line_that_replays_it(claim):
    claim(hopeful)
    results = dtc.sweep(spec := spec_of(rate=[0.1, 1 / 3]))
    (section,) = counterexample_sections(results)
    run = eval(section.listing, {"dtc": dtc, "spec": spec})
    seed = int(re.search(r"seed=(\d+)", section.listing)[1])
    best = dtc.static_benchmark(dtc.scenarios.linear(jax.random.key(seed), 40))
    regret = run.losses.sum() - best.losses.sum()
    assert regret == pytest.approx(float(results["mine"]["static_regret"].max()), rel=1e-4)
    assert regret > 0.1 * (8 * 40) ** 0.5 and "estimated" not in section.tables[0].notes[0]


def test_a_counterexample_comes_first_and_says_that_it_rests_on_an_estimate(claim, tmp_path):
    def coupled(key, horizon):
        return dtc.Problem(lambda x, c: jnp.exp(c @ x), None, -1, np.ones(2), np.ones((horizon, 2)))

    claim(lambda self, c: {"static_regret": {"<b>root</b>": c.D / 100}})
    results = dtc.sweep(spec_of(seeds=1, delay=1, curve_points=0, scenario={"name": coupled}))
    page = write_report(results, tmp_path, figure_files=False).read_text("utf-8")
    first = page.split("<section")[1]
    assert "Counterexamples" in first and "estimated D" in first and "dtc.replay(" in first
    assert "<b>" not in page and "&lt;b&gt;root" in page


def test_a_bound_may_be_meant_for_a_state(claim):
    def battery(key, horizon):
        return dtc.Problem(
            lambda x, slot, level: -x[0],
            lambda x, slot, level: level + x - 1,
            *([0.0], [1.0], np.zeros(horizon)),
            state=0.0,
            evolve=lambda x, slot, level: level / 2 + x[0],
        )

    claim(lambda self, c: {"violation": {"a": np.where(c.has_state, 2, np.nan)}})
    spec = spec_of(seeds=1, delay=1, scenario={"name": battery})
    results = dtc.sweep(spec)
    assert (results["mine"]["violation_bound"] == 2).all()
    assert "has a state" in counterexample_sections(results)[0].text[1]


def test_a_cluster_gives_the_same_bounds():
    class Mine(dtc.DTCOCO):
        def theorems(self, c):
            return {"static_regret": {"a": c.R * self.alpha / 4}}

    spec = spec_of(algorithm={"mine": {"name": Mine}})
    distributed = pytest.importorskip("distributed")
    alone = {
        "processes": False,
        "n_workers": 1,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
    }
    with distributed.Client(protocol="tcp", **alone) as client:
        remote = dtc.sweep(spec, scheduler=client)["mine"]
    local = dtc.sweep(spec)["mine"]
    for name in ("static_regret_bound_ratio", "static_regret_bound_exceeded"):
        assert remote[name].identical(local[name])


def test_rounding_in_losses_that_cancel_is_no_counterexample(claim):
    """The one good decision is played from the start, so the regret is exactly 0."""

    def shifted(key, horizon, sign):
        offsets = 1e5 * (-1.0) ** np.arange(horizon)
        return dtc.Problem(lambda x, c: (x[0] + sign * 0.01) + c, None, [0.3], [1.0], offsets)

    claim(lambda self, c: {"static_regret": {"none": 0}})
    results = dtc.sweep(spec_of(seeds=1, delay=1, scenario={"name": shifted, "sign": [-1, 1]}))
    assert (results["mine"]["static_regret"] > 1e-2).any()
    assert not results["mine"]["static_regret_bound_exceeded"].any()
    assert counterexample_sections(results) == []


def test_a_folder_never_keeps_stale_bounds(claim, tmp_path, tasks):
    claim(proved)
    first = dtc.sweep(spec_of(), tmp_path)["mine"]
    written = (tmp_path / "results.nc").stat().st_mtime_ns
    dtc.sweep(spec_of(), tmp_path)
    assert (tmp_path / "results.nc").stat().st_mtime_ns == written

    tasks.clear()
    claim(hopeful)
    dtc.sweep(spec_of(), tmp_path)
    stored = dtc.load(tmp_path)["mine"]
    assert not tasks and stored["mean_cost"].equals(first["mean_cost"])
    np.testing.assert_allclose(stored["static_regret_bound"], 0.1 * 320**0.5, rtol=1e-6)

    claim(lambda self, c: {"hard_violation": {"all": c.G * c.horizon}})
    dtc.sweep(spec_of(seeds=4), tmp_path, extend=True)
    stored = dtc.load(tmp_path)["mine"]
    assert not [name for name in stored.variables if name.startswith("static_regret_bound")]
    np.testing.assert_allclose(stored["hard_violation_bound"], np.full((4, 3), 60), rtol=1e-6)


def test_editing_the_theorem_in_a_file_keeps_the_runs(tmp_path, monkeypatch):
    code = "import dtcoco_jax as dtc\nclass A(dtc.DTCOCO):\n def theorems(self, c): return {}"
    monkeypatch.chdir(tmp_path)
    spec = spec_of(algorithm={"mine": {"name": "mine.py:A"}})
    for limit in (5, 70):
        (tmp_path / "mine.py").write_text(code.format({"violation": {"a": limit}}))
        dtc.sweep(spec, "out")
        assert (dtc.load("out")["mine"]["violation_bound"] == limit).all()


def test_an_unfinished_folder_has_only_the_papers_bounds(claim, tmp_path, monkeypatch):
    claim(proved)
    spec = spec_of()
    spec["algorithm"]["dtc_oco"] = {}
    monkeypatch.setattr(Store, "finish", lambda *_: None)
    whole = dtc.sweep(spec, tmp_path)
    claim(None)
    so_far = dtc.load(tmp_path)
    assert so_far["dtc_oco"].to_dataset().identical(whole["dtc_oco"].to_dataset())
    assert "static_regret" in so_far["mine"] and "static_regret_bound" not in so_far["mine"]


def test_varying_delays_count_only_for_a_bound_that_is_meant_for_them(claim):
    claim(lambda self, c: {"static_regret": {"a": max(1, c.delay)}, "violation": {"a": c.peak_age}})
    group = dtc.sweep(spec_of(delay_model={"name": "uniform"}))["mine"]
    assert not group["static_regret_bound_applies"].any() and "vary" in group.attrs["bounds_note"]
    np.testing.assert_array_equal(group["violation_bound"], group["peak_age"])


def test_a_schedule_leaves_no_bound(claim):
    claim(hopeful)
    group = dtc.sweep(spec_of(table={"schedule": {"rate": {"power": -0.5}}}))["mine"]
    assert group.attrs["uncovered"] == "schedules" and group["static_regret_bound"].isnull().all()


def test_a_bad_theorem_stops_a_sweep_before_any_run(claim, tasks):
    claim(lambda self, c: {"static_regret": c.D})
    with pytest.raises(dtc.InputError, match="no named terms"):
        dtc.sweep(spec_of())
    assert not tasks


@pytest.mark.parametrize("shape", ["ball", "simplex"])
def test_the_searchs_constants_are_the_instances(shape):
    family = Family("dynamic_regret", 12, 2.0, 3.0, 3, True, 5.0, shape)
    candidate = jax.jit(family.projected)(family.drawn(np.random.default_rng(0), 2), None)
    slots, initial, comparator = jax.device_get(jax.jit(family.instance)(candidate))
    problem = family.problem(slots, initial)
    found = instance_constants(problem, comparator, slater_margin(problem))
    for name, value in jax.jit(family.constants)(slots, comparator).items():
        assert value == pytest.approx(found[name].value, rel=1e-4), name


def test_the_search_follows_the_ratio_and_a_saved_case_keeps_the_verdict(claim, tmp_path):
    """No violation exceeds G T, so only a small G, and so a small violation, breaks this bound."""
    claim(lambda self, c: {"hard_violation": {"square": 1.1 * c.G**2 * c.horizon}})
    case = dtc.worst_case("hard_violation", 12, 2, algorithm=Descent(0.5), starts=8, steps=100)
    run = dtc.simulate(case.problem, case.algorithm, case.delay)
    assert case.value == pytest.approx(np.maximum(np.asarray(run.constraints), 0).sum(), rel=1e-5)
    assert case.history[-1] == pytest.approx(case.ratio, rel=1e-3) and case.constants["G"] < 0.9
    dtc.save_worst_case(case, tmp_path / "case.nc")
    loaded = dtc.load_worst_case(tmp_path / "case.nc")
    assert loaded.is_counterexample and loaded.has_own_bound and loaded.by_ratio

    claim(lambda self, c: {"hard_violation": {"all": c.G * c.horizon}})
    other = dtc.load_worst_case(tmp_path / "case.nc", Descent(0.01))
    run = dtc.simulate(case.problem, Descent(0.01), case.delay)
    assert other.value == pytest.approx(np.maximum(np.asarray(run.constraints), 0).sum(), rel=1e-5)
    assert other.bound == pytest.approx(12 * case.constants["G"]) and not other.is_counterexample


def test_only_the_searchs_own_d_is_spared_the_doubt(claim):
    claim(hopeful)
    family = Family("static_regret", 40, 2.0, 1.0, 1, False, math.inf)
    slots = {"price": np.full((40, 1), 2, np.float32)}
    for make, is_doubted in ((family.found_problem, False), (family.problem, True)):
        problem = make(slots, np.zeros(1))
        scenario = {"name": lambda key, horizon: problem}  # noqa: B023
        (section,) = counterexample_sections(dtc.sweep(spec_of(0.001, scenario=scenario)))
        assert ("unchecked" in section.tables[0].notes[0]) == is_doubted


def test_a_sweep_with_no_regret_says_that_it_stores_no_bound(claim):
    claim(proved)
    with pytest.warns(dtc.InputWarning, match="regret = false"):
        dtc.sweep(spec_of(regret=False))


def test_a_bound_that_is_attained_has_no_counterexample_and_may_use_plain_python(claim):
    """With no step, the regret can be D R T and no more."""
    claim(lambda self, c: {"static_regret": {"all": c.D * c.R * c.horizon if c.G >= 0 else 0}})
    options = {"algorithm": Descent(0.0), "starts": 4, "steps": 150, "constrained": True}
    with pytest.warns(dtc.InputWarning, match="needs jnp"):
        case = dtc.worst_case("static_regret", 12, 2, D=3.0, **options)
    assert case.ratio > 0.999 and not case.is_counterexample
