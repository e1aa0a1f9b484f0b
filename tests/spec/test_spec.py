import inspect
import tomllib
from pathlib import Path

import pytest

import dtcoco_jax as dtc
from dtcoco_jax.algorithms import rules
from dtcoco_jax.engine.recipes import load_recipe
from dtcoco_jax.engine.study import load_scenario
from dtcoco_jax.spec import scenario_error
from dtcoco_jax.spec.catalogue import ALGORITHMS, RULES, SCENARIOS
from dtcoco_jax.spec.parsing import read_spec

ROOT = Path(__file__).parents[2]
TRACE = "horizon = 50\n[scenario]\narrivals = "
DTC = "horizon = 50\n[algorithm.dtc_oco]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizn = 50", "Did you mean 'horizon'"),
        ("seeds = 2", "number of slots"),
        (DTC + "alhpa = 1", "Did you mean 'alpha'"),
        (DTC + "seeds = 1", "Move it above"),
        ("horizon = 50\n[algorithm.dtc_ooc]", "Did you mean 'dtc_oco'"),
        ("horizon = 50\n[scenario]\npatern = 'iid'", "Did you mean 'pattern'"),
        ("horizon = 50\n[scenario]\npattern = 'periodc'", "Did you mean 'periodic'"),
        ("horizon = 50\n[scenario]\nbin = '1s'", "needs a trace"),
        ("horizon = 50\n[scenario]\nJ = 100000", "limit"),
        ("horizon = 50\n[scenario]\nname = 'absent.py:make'", "absent.py"),
        ("horizon = 50\n[algorithm.'a/b']\nname = 'dtc_oco'", "netCDF"),
        (DTC + "alpha = -1", "negative"),
        (DTC + "alpha = [0, 1]\neta = [0, 1]", "both be 0"),
        (DTC + "alpha = [1, 2, 1.0]", "repeated"),
        (DTC + "alpha = []", "0 values"),
        (DTC + "alpha = nan", "finite"),
        (DTC + "alpha = [1, inf]", "finite"),
        (DTC + "alpha = true", "must be a number"),
        (DTC + "alpha = 1,5", "decimals with a point"),
        (DTC + "alpha = { log = [0, 1], count = 3 }", "above 0"),
        (DTC + "alpha = { log = [1, 2] }", "count = 8"),
        (DTC + "alpha = { log = [1, 2], count = 1000000000 }", "limit"),
        ("horizon = 50\ndelay = 0", "at least 1"),
        ("horizon = 50\ndelay = 2.5", "whole number"),
        ("horizon = [50, 99]\ndelay = [1, 50]", "not below the horizon"),
        ("horizon = 50\nlimits = 3", "as a table"),
        ("horizon = 50\nlimits = { mean_backlog = '3' }", "must be a number"),
        ("horizon = 50\nlimits = { worst_violation = 3 }", "violation_limit is the limit"),
        (TRACE + "{ file = 'x.csv' }", "must be a trace"),
        (TRACE + "{ trace = 'x.csv', strid = 5 }", "Did you mean 'stride'"),
        (TRACE + "{ trace = 'x.csv', stride = -1 }", "negative"),
        (TRACE + "{ trace = 'x.csv' }\nbin = '1s'", "into the table"),
        ("[scenario]\narrivals = { trace = 'x.csv' }", "needs its length"),
        ("horizon = 50\n[delay_model]\nstride = 5", "is for a file"),
        ("horizon = 50\n[forecast]\nerror = [0, 2]", "above the limit of 1"),
        ("horizon = 50\n[forecast]\nlag = 0.5", "whole number"),
        ("horizon = 50\n[forecast]\neror = 0.5", "Did you mean 'error'"),
        ("horizon = 50\nuse = 'each'", r"belongs under \[delay_model\]"),
        (DTC + "budget = 5", r"belongs under \[tune\]"),
        ("horizon = 1e12", "limit"),
        ("horizon = 50\nseeds = 1000000000", "limit"),
        ("horizon = 50\nseeds = [1, 1]", "repeated"),
        ("horizon = 50\nregret = 'no'", "true or false"),
        ("seeds = 1e6\n" + DTC + "alpha = { log = [1, 2], count = 999 }", "runs; the limit"),
        pytest.param("horizon = " + "[" * 5000 + "]" * 5000, "nests", id="deep list"),
        pytest.param("a" + ".a" * 200_000 + " = 1", "nests", id="deep key"),
        pytest.param("#" * 1_100_000, "spec", id="large file"),
    ],
)
def test_bad_specs_name_their_cause(text, message, tmp_path):
    (tmp_path / "spec.toml").write_text(text)
    with pytest.raises(dtc.InputError, match=message):
        read_spec(tmp_path / "spec.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_windows_spec_reads_the_same(encoding, tmp_path):
    text = "# café\nhorizon = 1e4\ndelay = 5.0\n[algorithm.'naïve']\nname = 'dtc_oco'\n"
    (tmp_path / "spec.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    spec = read_spec(tmp_path / "spec.toml")
    assert spec.document == tomllib.loads(text)
    assert repr((spec.horizon.values, spec.delays["delay"].values)) == "((10000,), (5,))"


def test_an_algorithm_is_named_by_its_class():
    with pytest.raises(dtc.InputError, match='"name": CLASP'):
        read_spec({"horizon": 9, "algorithm": {"mine": {"name": dtc.CLASP(0.1)}}})


def test_a_scenario_that_fails_on_a_files_name_is_told_of_traces():
    code = read_spec({"horizon": 9, "scenario": {"name": lambda key, horizon: 0}}).scenario.code
    error = scenario_error(TypeError("no array"), code, {"demand": "load.csv", "mode": "fast"})
    assert str(error).endswith('write demand = { trace = "load.csv" }.')


def test_ranges_give_round_values():
    table = {"alpha": {"log": [1, 1000], "count": 4}, "eta": {"linear": [0.1, 0.5], "count": 5}}
    spec = read_spec({"horizon": {"log": [10, 100], "count": 3}, "algorithm": {"dtc_oco": table}})
    assert spec.horizon.values == (10, 32, 100)
    assert spec.algorithms["dtc_oco"].values["alpha"].values == (1, 10, 100, 1000)
    assert spec.algorithms["dtc_oco"].values["eta"].values == (0.1, 0.2, 0.3, 0.4, 0.5)


def test_the_catalogue_lists_the_codes_own_keys():
    assert RULES == rules.RULES
    for name, built_in in SCENARIOS.items():
        make = load_scenario(read_spec({"horizon": 9, "scenario": {"name": name}}).scenario)
        own = set(inspect.signature(make).parameters) - {"key", "horizon", "arrivals"}
        assert set(built_in.keys) == own
    for name, built_in in ALGORITHMS.items():
        table = read_spec({"horizon": 9, "algorithm": {name: {}}}).algorithms[name]
        kind = load_recipe(name, table).kind
        assert set(built_in.keys) == {*kind.step_size_names, *kind.option_names}


def test_the_shipped_specs_are_valid():
    runs = {path.name: read_spec(path).runs for path in (ROOT / "sweeps").glob("*.toml")}
    assert runs["quickstart.toml"] >= 2000
    starter = ROOT / "dtcoco_jax" / "spec" / "starter.toml"
    assert starter.read_text() == (ROOT / "sweeps" / "quickstart.toml").read_text()


def test_a_range_of_whole_numbers_drops_the_repeats_of_its_own_rounding():
    spec = read_spec({"horizon": 99, "delay": {"log": [1, 20], "count": 10}})
    assert spec.delays["delay"].values == (1, 2, 3, 4, 5, 7, 10, 14, 20)
