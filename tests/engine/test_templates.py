"""Many seeds come from one trace of the scenario, and have the bits of its plain calls."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.core import staged
from dtcoco_jax.engine import build_study, cases, surveys
from dtcoco_jax.spec import read_spec

SEEDS = 21
ONES = np.ones(2)
pytestmark = pytest.mark.slow


def problem_of(aims, price=1.0, upper=ONES, constraint=None):
    loss = lambda x, aim: jnp.sum(price * (x - aim) ** 2)  # noqa: E731
    return dtc.Problem(loss, constraint, 0.0, upper, aims)


def aims_of(key, horizon):
    return jax.random.uniform(key, (horizon, 2))


def spec_of(make, **keys):
    spec = {"horizon": 30, "seeds": SEEDS, "regret": False, "scenario": {"name": make}}
    return spec | {"algorithm": {"dtc_oco": {"alpha": 2, "eta": 2}}} | keys


def case_of(make):
    (case,) = build_study(read_spec(spec_of(make))).cases
    return case


def assert_plain(case, make):
    for seed in range(SEEDS):
        plain = staged(make(jax.random.key(seed), 30))
        assert all(map(cases.same_bits, *map(jax.tree.leaves, (plain, case.staged(seed)))))


def rounding(key, horizon):
    """Merged by a compiler, these operations would round otherwise."""
    aims = (0.6 + 0.3 * aims_of(key, horizon)) / 3.0
    return problem_of(aims, jnp.exp(aims.sum(0)), 1 + aims[0] * jnp.linspace(1, 2, 2))


def reading_a_constant(key, horizon):
    return problem_of(aims_of(key, horizon) * float(jnp.ones(3).sum()))


def using_numpy(key, horizon):
    return problem_of(np.asarray(aims_of(key, horizon)))


@pytest.mark.parametrize(
    ("make", "way"), [(rounding, "compiled"), (reading_a_constant, "mapped"), (using_numpy, None)]
)
def test_every_seed_has_the_bits_of_a_plain_call(make, way, monkeypatch):
    monkeypatch.setattr(cases, "_MOST_AT_ONCE", 4)
    monkeypatch.setattr(cases, "_KEPT_CHUNKS", 1)
    case = case_of(make)
    template = case._template
    assert way == (template and ("compiled" if template.is_compiled else "mapped"))
    assert_plain(case, make)
    if template:
        seeds = [20, 3, 4, 5, 9, 9, 8]
        expected = [make(jax.random.key(seed), 30).slots for seed in seeds]
        np.testing.assert_array_equal(case.stacked(seeds, template.varies).slots, expected)


def test_more_seeds_cost_no_more_calls(monkeypatch):
    def make(key, horizon):
        return problem_of(aims_of(key, horizon))

    calls = []
    build = cases.Case.build
    monkeypatch.setattr(cases.Case, "build", lambda *given: calls.append(1) or build(*given))
    runs = dtc.sweep(spec := spec_of(make, seeds=3000))["dtc_oco"]
    assert len(calls) <= 13
    plain = dtc.replay(spec, "dtc_oco", seed=2999).losses.mean().item()
    assert runs["mean_cost"].sel(seed=2999).item() == pytest.approx(plain, rel=1e-5)


def test_a_scenario_that_fills_a_cache_is_traced_and_left_with_numbers():
    kept = {}
    scale = functools.cache(lambda: jnp.linspace(1, 2, 2))

    def make(key, horizon):
        first = kept.setdefault("first", aims_of(key, horizon))
        return problem_of(first + aims_of(key, horizon), scale())

    case = case_of(make)
    assert case.is_drawn_together
    assert all(np.isfinite(np.asarray(each)).all() for each in (*kept.values(), scale()))
    assert_plain(case, make)


LOG = []


def logged(aims):
    LOG.append(aims)
    return aims


class World:
    total = 0.0

    def summing(self, key, horizon):
        aims = aims_of(key, horizon)
        self.total = self.total + aims.sum()
        return problem_of(aims)

    def logging(self, key, horizon):
        return problem_of(logged(aims_of(key, horizon)))


@pytest.mark.parametrize("name", ["summing", "logging"])
def test_a_scenario_that_keeps_its_draws_is_never_traced(name):
    world = World()
    case = case_of(getattr(world, name))
    assert not case.is_drawn_together
    assert all(np.isfinite(np.asarray(each)).all() for each in (world.total, *LOG))
    assert_plain(case, getattr(world, name))


@pytest.mark.parametrize("source", [random, random.Random(), np.random, np.random.RandomState()])
def test_a_rare_draw_from_another_generator_is_refused(source):
    def make(key, horizon):
        return problem_of(aims_of(key, horizon) * (100 if source.random() < 0.05 else 1))

    source.seed(0)
    with pytest.raises(dtc.InputError, match="two different problems"):
        build_study(read_spec(spec_of(make, seeds=200)))


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda key, horizon: np.random.default_rng(key), "key_data"),
        (lambda key, horizon: key[1], "key_data"),
        (lambda horizon: None, r"make\(key, horizon\)"),
    ],
)
def test_a_mistake_with_the_key_is_named_with_its_fix(make, advice):
    with pytest.raises(dtc.InputError, match=advice):
        case_of(make)


def test_a_scenario_that_counts_its_calls_is_refused(forgetful):
    counts = iter(range(99))
    with pytest.raises(dtc.InputError, match="two different problems"):
        case_of(lambda key, horizon: problem_of(aims_of(key, horizon) + next(counts)))


def is_last(key):
    return jax.random.key_data(key)[1] == SEEDS - 1


def reversed_box(key, horizon):
    return problem_of(aims_of(key, horizon), upper=jnp.where(is_last(key), -1.0, jnp.ones(2)))


def past_the_end(key, horizon):
    items = jnp.where(is_last(key), 2, jnp.zeros(horizon, int))
    return dtc.Problem(lambda x, item: x[item], None, 0.0, np.ones(2), items)


@pytest.mark.parametrize(("make", "said"), [(reversed_box, "reversed"), (past_the_end, "the end")])
def test_a_fault_of_the_last_seed_alone_is_found(make, said):
    with pytest.raises(dtc.InputError, match=said):
        case_of(make)


def test_a_folder_notices_a_change_in_the_last_seed_alone(tmp_path):
    shift = np.zeros(2)

    def make(key, horizon):
        return problem_of(aims_of(key, horizon) + is_last(key) * jnp.asarray(shift))

    dtc.sweep(spec_of(make, verify=False), tmp_path)
    shift[1] = 1e-3
    with pytest.raises(dtc.InputError, match="what the scenario computes has changed"):
        dtc.sweep(spec_of(make, verify=False), tmp_path)


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_beta_is_found_where_it_is_read_or_cheap(rows, monkeypatch):
    def make(key, horizon):
        matrices = jax.random.normal(key, (horizon, rows, 2)) * 1e-25
        parts = (lambda x, _: x @ x, lambda x, matrix: matrix @ x, 0.0, np.ones(2), matrices)
        return dtc.Problem(*parts, affine=True)

    def betas(**algorithm):
        spec = spec_of(make, verify=False, algorithm={"dtc_oco": algorithm})
        return dtc.sweep(spec)["dtc_oco"]["beta"].values

    matrices = np.array([make(jax.random.key(seed), 30).slots for seed in range(SEEDS)], float)
    expected = np.linalg.norm(matrices, 2, (2, 3)).max(1)
    np.testing.assert_allclose(betas(eta=2), expected, 1e-6)
    monkeypatch.setattr(surveys, "_CHEAP_ENTRIES", 0)
    assert np.isnan(betas(eta=2)).all()
    np.testing.assert_allclose(betas(), expected, 1e-6)


def test_a_beta_that_no_key_reaches_is_found_once(monkeypatch):
    def make(key, horizon):
        return problem_of(aims_of(key, horizon), constraint=lambda x, aim: 3 * x[:1] - aim[:1])

    monkeypatch.setattr(surveys, "_CHEAP_ENTRIES", 0)
    (survey,) = build_study(read_spec(spec_of(make))).surveys
    assert survey.has_cheap_betas
    np.testing.assert_allclose(survey.betas, np.full(SEEDS, 3))


def test_a_few_whole_numbers_are_compiled_too():
    def make(key, horizon):
        return problem_of(jax.random.key_data(key)[1] % 3 + jnp.zeros(horizon))

    case = case_of(make)
    assert case._template.is_compiled
    assert_plain(case, make)
