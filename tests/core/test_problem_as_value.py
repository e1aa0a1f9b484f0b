"""A problem stays what it was when it was made, and a state keeps the types that hold it."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.core import staged
from dtcoco_jax.tracing import digest

STEPS = dtc.DTCOCO(2.0, 2.0)
AIMS = np.random.default_rng(0).uniform(size=(12, 2))
POINT = np.array([0.25, 0.5])


class Market:
    """Each function reads the object in another way."""

    def __init__(self, dtype=float):
        self.price = np.array([0.1, 7.3], dtype)
        self.aims = AIMS.astype(dtype)
        self.upper = np.array([1, 3], dtype)
        self.fee = 0.3

    def loss(self, x, aim):
        return jax.jit(lambda y: self.price @ y)((x - aim) ** 2) + self.fee

    def limit(self, x, aim):
        return self.price * x - 9

    def problem(self):
        return dtc.Problem(self.loss, self.limit, 0.0, self.upper, self.aims)

    def refill(self):
        for array in (self.price, self.aims, self.upper):
            array *= 0.5


def assert_is_the_first_market(problem, rtol):
    slot = problem.slot(3)
    expected = [0.1, 7.3] @ (POINT - AIMS[3]) ** 2 + 0.3
    np.testing.assert_allclose(problem.loss(POINT, slot), expected, rtol)
    np.testing.assert_allclose(problem.constraint(POINT, slot), [0.1, 7.3] * POINT - 9, rtol)
    np.testing.assert_array_equal(problem.upper, [1, 3])


@pytest.mark.parametrize("made_in_float64", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_later_changes_reach_neither_precision(dtype, made_in_float64):
    market = Market(dtype)
    with jax.enable_x64(made_in_float64):
        problem = market.problem()
    market.refill()
    market.fee = 5.0
    assert_is_the_first_market(problem, 1e-6)
    with jax.enable_x64(True):
        assert_is_the_first_market(problem, 1e-14 if dtype == "f8" else 1e-6)
    assert float(market.problem().constraint(POINT, AIMS[0])[1]) == pytest.approx(3.65 * 0.5 - 9)


@pytest.mark.slow
def test_a_run_and_a_benchmark_meet_the_problem_that_was_made():
    market = Market()
    problem = market.problem()
    market.refill()
    market.fee = 5.0
    run = dtc.simulate(problem, STEPS)
    misses = np.asarray(run.decisions) - AIMS
    np.testing.assert_allclose(run.losses, misses**2 @ [0.1, 7.3] + 0.3, 1e-5)
    least = np.sum((AIMS - AIMS.mean(0)) ** 2 @ [0.1, 7.3] + 0.3)
    assert dtc.static_benchmark(problem).losses.sum() == pytest.approx(least, rel=1e-9)


def test_a_call_that_no_trace_serves_is_right_or_refused():
    weights = np.array([1.0, 2.0])
    problem = dtc.Problem(lambda x, aim: jnp.sum(weights * x), None, 0.0, np.ones(2), AIMS)
    assert problem.loss(np.ones((3, 2)), AIMS[0]) == 9
    weights[0] = 5
    with pytest.raises(dtc.InputError, match="has changed since the problem was made"):
        problem.loss(np.ones((3, 2)), AIMS[0])


def test_a_pickled_problem_keeps_its_arrays_and_a_changed_number_is_refused():
    market = Market()
    market.problem_made = dtc.Problem(Market().loss, market.limit, 0.0, market.upper, market.aims)
    market.refill()
    assert_is_the_first_market(pickle.loads(pickle.dumps(market)).problem_made, 1e-6)
    problem = (market := Market()).problem()
    market.fee = 5.0
    assert_is_the_first_market(copy.deepcopy(problem), 1e-6)
    with pytest.raises(dtc.InputError, match="cannot be sent or saved"):
        pickle.dumps(problem)


def with_loss(loss, **more):
    return dtc.Problem(loss, None, 0.0, np.ones(2), AIMS, **more)


def test_a_forward_rule_is_kept_and_a_changed_backward_rule_is_refused():
    slope = np.array([2.0, 3.0], "f4")
    forward = jax.custom_jvp(lambda x: x.sum())
    forward.defjvp(lambda at, moves: (at[0].sum(), slope @ moves[0]))
    backward = jax.custom_vjp(lambda x: x.sum())
    backward.defvjp(lambda x: (x.sum(), None), lambda _, weight: (weight * slope,))
    kept, live = (with_loss(lambda x, _, f=f: f(x)) for f in (forward, backward))
    np.testing.assert_array_equal(jax.grad(live.loss)(POINT, AIMS[0]), [2, 3])
    slope[:] = 0
    np.testing.assert_array_equal(jax.grad(kept.loss)(POINT, AIMS[0]), [2, 3])
    with pytest.raises(dtc.InputError, match="backward rule"):
        jax.grad(live.loss)(POINT, AIMS[0])


def test_a_rule_may_close_over_the_slot():
    def loss(x, aim):
        total = jax.custom_jvp(lambda y: y.sum())
        total.defjvp(lambda at, moves: (at[0].sum(), aim @ moves[0]))
        return total(x)

    slope = jax.grad(with_loss(loss).loss)(POINT, jnp.asarray(AIMS[5]))
    np.testing.assert_allclose(slope, AIMS[5], 1e-6)


def test_all_that_a_problem_holds_is_in_its_digest():
    def identity(slope=1.0, name="level", **more):
        clip = jax.custom_jvp(lambda level: jnp.clip(level, 0, 0.4))
        clip.defjvp(lambda at, moves: (clip(at[0]), slope * moves[0]))
        parts = {"state": {name: 0.0}, "evolve": lambda x, aim, z: {name: clip(z[name]) + x[0]}}
        return digest(staged(with_loss(lambda x, aim, z: x @ aim, **parts | more)))

    others = [{"slope": 0.0}, {"name": "charge"}, {"groups": {"a": [0], "b": [1]}}]
    assert len({identity(), identity(), *(identity(**other) for other in others)}) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "slots",
    [
        lambda t: jax.random.randint(jax.random.fold_in(jax.random.key(0), t), (), 0, t + 1),
        lambda t: jnp.frexp(t + 1.0)[0],
    ],
)
def test_jaxs_own_large_constants_are_no_wrapped_integers(slots):
    problem = dtc.Problem(lambda x, s: x.sum() * s, None, 0.0, np.ones(2), slots, horizon=20)
    assert 0 <= problem.slot(9) <= 9


def stateful(loss, state, evolve):
    """The loss pushes x up from 0."""
    slots = np.zeros(30)
    pushed = lambda x, _, z: loss(z) - x[0]  # noqa: E731
    return dtc.Problem(pushed, None, 0.0, np.ones(1), slots, state=state, evolve=evolve)


def states_of(problem):
    run = dtc.simulate(problem, dtc.DTCOCO(1.0, 1.0))
    assert run.status == dtc.Status.SOUND
    return np.asarray(run.losses + run.decisions[:, 0]), np.asarray(run.decisions[:, 0])


def test_a_state_is_not_cut_to_the_whole_numbers_that_follow():
    problem = stateful(lambda on: on, 0.7, lambda x, _, on: jnp.where(x[0] > 0.5, 1, 0))
    states, decisions = states_of(problem)
    np.testing.assert_allclose(states, [0.7, *(decisions[:-1] > 0.5)], atol=1e-6)


def test_a_switch_that_is_written_as_zero_is_false():
    problem = stateful(lambda on: 1.0 * ~on, 0, lambda x, _, on: x[0] > 0.5)
    assert problem.loss(np.zeros(1), problem.slot(0)) == 1


def test_a_state_that_is_written_as_zeros_becomes_floats_where_it_must():
    first = {"order": 0, "stock": 0, "day": 0}
    move = lambda x, _, z: {"order": x[0], "stock": z["order"], "day": z["day"] + 1}  # noqa: E731
    problem = stateful(lambda z: z["stock"], first, move)
    states, decisions = states_of(problem)
    np.testing.assert_allclose(states[2:], decisions[:-2], atol=1e-6)
    assert problem.state["day"].dtype == np.int32


@pytest.mark.slow
def test_a_state_may_hold_a_key():
    key = jax.random.key(0)
    problem = stateful(jax.random.uniform, key, lambda x, _, key: jax.random.split(key)[0])
    expected = [jax.random.uniform(key), jax.random.uniform(jax.random.split(key)[0])]
    np.testing.assert_allclose(states_of(problem)[0][:2], expected, atol=1e-6)
    spec = {"horizon": 30, "regret": False, "scenario": {"name": lambda key, horizon: problem}}
    swept = dtc.sweep(spec | {"algorithm": {"dtc_oco": {"alpha": 1, "eta": 1}}})["dtc_oco"]
    plain = dtc.simulate(problem, dtc.DTCOCO(1.0, 1.0)).losses.mean().item()
    assert swept["mean_cost"].item() == pytest.approx(plain, rel=1e-5)


def test_a_clock_that_runs_past_a_table_is_refused():
    with pytest.raises(dtc.InputError, match="In slot 25, loss reads past the end"):
        stateful(lambda hour: jnp.arange(24.0)[hour], 0, lambda x, _, hour: hour + 1)
    stateful(lambda hour: jnp.arange(24.0)[hour], 0, lambda x, _, hour: (hour + 1) % 24)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "status"), [(40, dtc.Status.SOUND), (9, dtc.Status.NON_FINITE)])
def test_a_run_whose_decisions_take_an_index_past_a_table_is_flagged(rows, status):
    table = np.arange(float(rows))
    count = lambda x, _, uses: uses + (x[0] > 0.9)  # noqa: E731
    problem = stateful(lambda uses: jnp.asarray(table)[uses], 0, count)
    run = dtc.simulate(problem, dtc.DTCOCO(1.0, 1.0))
    assert run.status == status
    uses = np.r_[0, np.cumsum(run.decisions[:8, 0] > 0.9)]
    np.testing.assert_allclose(run.losses[:9] + run.decisions[:9, 0], uses, atol=1e-6)
    spec = {"horizon": 30, "regret": False, "scenario": {"name": lambda key, horizon: problem}}
    swept = dtc.sweep(spec | {"algorithm": {"dtc_oco": {"alpha": 1, "eta": 1}}})["dtc_oco"]
    assert swept["status"].item() == status
