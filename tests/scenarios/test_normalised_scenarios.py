import jax
import numpy as np
import pytest

from dtcoco_jax import InputError
from dtcoco_jax.scenarios import fixed_constraints, linear, tracking
from dtcoco_jax.scenarios.jumps import jump_table, stretch

KEY = jax.random.key(0)


def all_slots(problem):
    return jax.device_get(jax.jit(jax.vmap(problem.slot))(np.arange(problem.horizon)))


@pytest.mark.parametrize("exponent", [0, 0.3, 0.95, 1])
def test_stretches_match_whole_number_arithmetic(exponent):
    table = jump_table(exponent)
    slots = [*range(1, 70), *np.random.default_rng(0).integers(1, 2**31, 200).tolist()]
    expected = []
    for t in slots:
        power = t.bit_length() - 1
        first, last = int(table[power]), int(table[power + 1])
        expected.append(first + (t - 2**power) * (last - first) // 2**power)
    assert jax.jit(stretch)(table, np.array(slots) - 1).tolist() == expected


@pytest.mark.parametrize(
    "rates", [(0.5, 0.5, 0.5), (0.4, 0.4, 0.7), (0.9, 0.3, 0.5), (1, 1, 1), (0, 0, 0)]
)
def test_tracking_has_the_chosen_growth_rates(rates):
    delta, nu, kappa = rates
    slots = all_slots(tracking(KEY, 2**17, delta=delta, nu=nu, kappa=kappa))
    # The optimum is the target with its last entry at 0, and |x| ≤ 1.
    moves = np.linalg.norm(np.diff(slots["target"][:, :-1], axis=0), axis=1)
    changes = np.abs(np.diff(slots["weight"][:, 0].astype(float)))
    for steps, rate in zip((moves, changes**2, changes), rates, strict=True):
        early, late = steps[2**8 : 2**11].sum(), steps[2**14 :].sum()
        if rate:
            assert np.log(late / early) / np.log(2**6) == pytest.approx(rate, abs=0.03)
        else:
            assert steps.sum() == 0


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (tracking, {"delta": 0.8, "nu": 0.5, "kappa": 0.7}),
        pytest.param(fixed_constraints, {"delta": 0.6}, marks=pytest.mark.slow),
        pytest.param(linear, {"jitter": 0.3, "bias": 0.1}, marks=pytest.mark.slow),
    ],
)
def test_input_depends_on_the_key_but_not_on_horizon_or_precision(make, settings):
    def draw(key, horizon):
        return jax.vmap(make(key, horizon, **settings).slot)(np.arange(3000))

    keys = jax.vmap(jax.random.key)(np.arange(2))
    short = jax.device_get(jax.jit(jax.vmap(lambda key: draw(key, 3000)))(keys))
    with jax.enable_x64(True):
        long = jax.device_get(jax.jit(lambda key: draw(key, 9000))(KEY))
    for name, values in long.items():
        np.testing.assert_allclose(short[name][0], values, rtol=1e-6)
    assert any((first != second).any() for first, second in short.values())


def test_fixed_constraints_do_not_vary_and_cut_off_the_first_target():
    @jax.jit
    def first_two_slots(key):
        problem = fixed_constraints(key, 100, dimension=3, constraints=4, delta=1)
        slots = jax.vmap(problem.slot)(np.arange(2))
        return slots["target"], jax.vmap(problem.constraint, (None, 0))(slots["target"][0], slots)

    targets, values = jax.device_get(first_two_slots(KEY))
    assert (targets[0] > 0).all() and (targets[1] < 0).all()
    assert values.shape == (2, 4) and (values == values[0]).all() and (values > 0).all()


def test_linear_prices_and_budgets_follow_their_laws():
    slots = all_slots(linear(KEY, 20_000, dimension=4, bias=0.2, budget=0.1, jitter=0.3))
    np.testing.assert_allclose(np.unique(slots["price"]), [-0.6, 0.4], rtol=1e-6)
    assert slots["price"].mean() == pytest.approx(-0.1, abs=0.006)
    assert (slots["budget"].min(), slots["budget"].max()) == pytest.approx((-0.2, 0.4), abs=1e-3)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (tracking, {"nu": 0.6, "kappa": 0.5}, "Choose nu from 0 to 0.5"),
        (tracking, {"nu": 0.5, "kappa": 0.9}, "Choose nu from 0.8 to 0.9"),
        (tracking, {"delta": 1.5}, "delta must be from 0 to 1"),
        (tracking, {"dimension": 1}, "at least 2"),
        (fixed_constraints, {"constraints": 2.5}, "whole number"),
        (fixed_constraints, {"budget": -1}, "budget must be at least 0"),
        (linear, {"bias": float("nan")}, "finite number"),
        (linear, {"jitter": 2}, "Raise budget"),
    ],
)
def test_impossible_settings_are_refused(make, settings, message):
    with pytest.raises(InputError, match=message):
        make(KEY, 10, **settings)
