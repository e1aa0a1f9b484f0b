"""`theorems` gives each run what it would give that run alone, or a clear error."""

import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dtcoco_jax as dtc
from dtcoco_jax.bounds import INPUTS, Cases, is_above, state_bounds, try_theorems

RUNS = 40
RANDOM = np.random.default_rng(0)
RATES = RANDOM.uniform(0.1, 2, RUNS)
KNOWN = {name: RANDOM.uniform(1, 3, RUNS) for name in INPUTS}
KNOWN |= {"horizon": RANDOM.choice([8.0, 30], RUNS), "delay": RANDOM.choice([1.0, 5], RUNS)}
KNOWN["path_length"][::2] = np.nan


def cases(theorems, **varied):
    class Mine(dtc.Algorithm):
        rate: float
        order: int = 1

    Mine.theorems = theorems
    return Cases(Mine, {"order": 1}, {"rate": RATES} | varied, KNOWN)


def totals(term, estimated=(), **varied):
    stated = cases(lambda self, c: {"violation": {"only": term(self, c)}}, **varied)
    bound = state_bounds(stated, estimated)["violation"]
    return bound.terms[:, 0], bound.estimated


def in_place(self, c):
    value = c.D
    value *= 2
    return value


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda self, c: c.D / self.rate, KNOWN["D"] / RATES),
        (lambda self, c: 3, np.full(RUNS, 3)),
        (lambda self, c: math.sqrt(c.G), KNOWN["G"] ** 0.5),
        (lambda self, c: jnp.sqrt(c.G), KNOWN["G"] ** 0.5),
        (lambda self, c: np.max([c.D, c.R]), np.maximum(KNOWN["D"], KNOWN["R"])),
        (lambda self, c: c.R if self.rate < 1 else np.nan, np.where(RATES < 1, KNOWN["R"], np.nan)),
        (lambda self, c: sum(range(c.delay + 1)), np.where(KNOWN["delay"] == 1, 1, 15)),
        (in_place, 2 * KNOWN["D"]),
        (lambda self, c: max(1, c.path_length), KNOWN["path_length"]),
        (lambda self, c: min(9, c.path_length), KNOWN["path_length"]),
        (lambda self, c: math.ceil(c.path_length), np.ceil(KNOWN["path_length"])),
    ],
)
def test_each_run_gets_its_own_value_however_the_term_is_written(term, expected):
    np.testing.assert_allclose(totals(term)[0], expected, rtol=1e-14)


def test_a_swept_option_is_a_plain_number():
    orders = np.arange(RUNS) % 3
    found, _ = totals(lambda self, c: [c.D, c.R, c.G][self.order], order=orders)
    np.testing.assert_array_equal(found, np.choose(orders, [KNOWN[k] for k in "DRG"]))


@pytest.mark.parametrize("at_once", [2, RUNS])
def test_runs_may_state_different_bounds_and_terms(at_once, monkeypatch):
    monkeypatch.setattr("dtcoco_jax.bounds.stating._RUNS_AT_ONCE", at_once)

    def theorems(self, c):
        if self.rate > 1.5:
            return {}
        return {"violation": {"base": 1} | ({"more": 2} if self.rate > 1 else {})}

    found = state_bounds(cases(theorems))["violation"].terms.sum(axis=1)
    np.testing.assert_array_equal(found, np.select([RATES > 1.5, RATES > 1], [np.nan, 3], 1))


def test_only_a_bound_that_rests_on_an_estimate_is_marked():
    def theorems(self, c):
        return {
            "static_regret": {"a": np.maximum(c.D, 100)},
            "dynamic_regret": {"a": np.where(c.beta < 50, c.R, np.nan)},
            "violation": {"a": c.R},
        }

    bounds = state_bounds(cases(theorems), ["D", "beta", "G"])
    assert [bound.estimated for bound in bounds.values()] == [("D",), ("beta",), ()]


@pytest.mark.parametrize(
    ("theorems", "message"),
    [
        (lambda self, c: None, "must return a dict.*not None"),
        (lambda self, c: {"static": {"a": 1}}, "Did you mean 'static_regret'"),
        (lambda self, c: {"violation": c.G}, "no named terms for violation"),
        (lambda self, c: {"violation": {}}, "no named terms for violation"),
        (lambda self, c: {"violation": {1: 1}}, "names a term 1"),
        (lambda self, c: {"violation": {"a": None}}, "gives None as the term 'a'"),
        (lambda self, c: {"violation": {"a": c.D > 1}}, "as the term 'a'"),
        (lambda self, c: {"violation": {"a": (-1) ** 0.5}}, "gives a complex"),
        (lambda self, c: {"violation": {"a": np.ones(RUNS)}}, r"shape \(40,\)"),
        (lambda self, c: {"violation": {"a": c.Beta}}, "at line .*Did you mean 'beta'"),
        (lambda self, c: {"violation": {"a": self.step_size}}, "at line .*AttributeError"),
    ],
)
def test_a_bad_theorem_is_explained_before_and_after_the_runs(theorems, message):
    for state in (lambda each: try_theorems(each.part(np.array([1]))), state_bounds):
        with pytest.raises(dtc.InputError, match=message) as raised:
            state(cases(theorems))
        assert raised.type is dtc.InputError and "lemma6" not in str(raised.value)


def test_made_up_constants_cause_no_error():
    faulty = cases(lambda self, c: {"violation": {"a": math.sqrt(-c.D)}})
    try_theorems(faulty.part(np.array([0])))
    with pytest.raises(dtc.InputError, match="ValueError"):
        state_bounds(faulty)


def test_a_subclass_inherits_theorems_only_with_the_algorithm():
    class Claim:
        def theorems(self, c):
            return {"violation": {"a": 1}}

    class Renamed(dtc.DTCOCO):
        gamma: float = 2.0

        @classmethod
        def defaults(cls, given, setting):
            return {"alpha": 1, "eta": 1}

    class Noise(dtc.Algorithm):
        def before_play(self, problem, state, now):
            return state._replace(decision=0 * state.decision)

    class Noisy(dtc.DTCOCO, Noise):
        pass

    class Claimed(Claim, Noisy):
        def helper(self):
            return 1

    class Helped(Claimed):
        def helper(self):
            return 2

    c = SimpleNamespace(**dict.fromkeys(INPUTS, 1.0) | {"has_state": False})
    assert len(Renamed(1, 9).theorems(c)) == 5 and Claimed(1, 9).theorems(c)
    for kind in (dtc.DoublingDTCOCO, dtc.SingleRegularisation, Noisy, Helped):
        assert kind(1, 9).theorems(c) == {}
    assert dtc.Interleaved(dtc.DTCOCO(1, 9)).theorems(c) == {}


@pytest.mark.parametrize(
    ("changes", "sizes", "expected"),
    [
        ({}, {}, True),
        ({"static_regret": 10.001}, {}, False),
        ({"static_benchmark_gap": 0.02}, {}, False),
        ({"mean_cost": np.float32(1e5)}, {}, False),
        ({"mean_cost": np.float64(1e5)}, {}, True),
        ({}, {"loss": 1e5}, False),
        ({}, {"decision": 1e5}, False),
        ({"static_regret": -1.0, "static_regret_bound": -2.0}, {}, True),
        ({"static_regret": -2.0, "static_regret_bound": -1.0}, {}, False),
        ({"static_regret": np.nan}, {}, False),
    ],
)
def test_a_counterexample_is_more_than_rounding_and_the_gap(changes, sizes, expected):
    run = {"horizon": 100, "D": 1.0, "R": 1.0, "mean_cost": np.float32(1)}
    run |= {"static_regret": 11.0, "static_regret_bound": 10.0, "static_benchmark_gap": 1e-9}
    sizes = {name: xr.DataArray(size) for name, size in sizes.items()}
    assert is_above(xr.Dataset(run | changes), "static_regret", sizes) == expected
