"""Forecasts and `Ahead` in one run. `tests/combinations` holds both to a plain loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.core import reads_forecast, staged, with_blurred_forecast
from dtcoco_jax.core.simulation import simulate_keeping
from dtcoco_jax.tracing import programs

slow = pytest.mark.slow
T = 40
KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
AIMS = RANDOM.uniform(0.2, 1, (T, 3))
GUESSES = 0.7 * AIMS + RANDOM.uniform(-0.1, 0.1, (T, 3))
WEIGHTS = np.array([0.05, 1, 8])
VARYING = RANDOM.integers(1, 7, T)
PLAIN = dtc.DTCOCO(6.0, 4.0, 1.5)
AHEAD = dtc.Ahead(PLAIN)


def loss(x, aim):
    return jnp.sum(WEIGHTS * (x - aim / 2) ** 2)


def constraint(x, aim):
    return jnp.stack([aim[0] - x[0] - x[2], aim[1] * x[1] - 0.1])


def make(slots=AIMS, forecast=GUESSES, **more):
    upper = np.array([30, 0.5, 1])
    return dtc.Problem(loss, constraint, 0.0, upper, slots, True, forecast=forecast, **more)


def carrying(slots, forecast=None, **more):
    """A problem that only holds this input."""
    return dtc.Problem(lambda x, _: x @ x, None, 0.0, np.ones(1), slots, forecast=forecast, **more)


@jax.jit
def every_forecast(problem):
    return jax.vmap(lambda t: problem.slot(t).forecast)(np.arange(problem.horizon))


def forecasts_of(problem):
    return jax.device_get(every_forecast(staged(problem)))


def traced(problem, algorithm, *delay, **options):
    return jax.eval_shape(lambda: dtc.simulate(problem, algorithm, *delay, key=KEY, **options))


# Refusals

COUNTS = np.arange(T)
REFUSED = {
    "width": (lambda: make(forecast=AIMS[:, :2]), r"shapes \[2\], but its data has \[3\]"),
    "function": (lambda: make(forecast=lambda t: 1.0), r"shapes \[\], but its data has \[3\]"),
    "names": (lambda: carrying({"a": AIMS}, {"b": AIMS}), r"'b': \[3\].*'a': \[3\].*form of slots"),
    "short": (lambda: make(forecast=AIMS[:9]), r"\(9, 3\).*40 slots. Give it a row for each"),
    "long": (lambda: make(AIMS[:9]), r"\(40, 3\).*9 slots. Give it a row for each"),
    "number": (lambda: make(forecast=0.5), "forecast must be given as slots are"),
    "text": (lambda: make(forecast=np.full(T, "a")), "forecast must be given as slots are"),
    "failing": (lambda: make(forecast=lambda t: AIMS[t]), r"forecast\(t\) failed"),
    "floats": (lambda: carrying(COUNTS, COUNTS + 0.5), "cut its values. Give both one type"),
    "bytes": (lambda: carrying(COUNTS.astype("u1"), COUNTS * 9), "hold uint8, which would cut"),
    "flags": (lambda: carrying(COUNTS > 9, COUNTS), "hold bool, which would cut"),
    "measure": (lambda: make(measures={"forecast_gradient_error": loss}), "Rename your measure"),
    "frozen": (lambda: make(forecast=lambda t: RANDOM.random(3)), "other numbers at each call"),
    "none": (lambda: traced(make(forecast=None), AHEAD), r"forecast=, or add a \[forecast\]"),
    "newest": (lambda: traced(make(), AHEAD, VARYING), 'Set use = "each"'),
    "class": (lambda: dtc.Ahead(dtc.DTCOCO), "with its step sizes"),
    "twice": (lambda: dtc.Ahead(AHEAD), "Wrap it once"),
    "twice apart": (lambda: dtc.Ahead(dtc.Bandit(AHEAD, 0.1)), "Wrap it once"),
    "interleaved": (lambda: dtc.Interleaved(AHEAD), "Remove Interleaved"),
    "scheduled": (lambda: dtc.Scheduled(AHEAD, eta=dtc.Power(1)), "Schedule the innermost"),
    "bandit inside": (lambda: dtc.Ahead(dtc.Bandit(PLAIN, 0.1)), "Remove one of Ahead and Bandit"),
    "bandit around": (lambda: traced(make(), dtc.Bandit(AHEAD, 0.1)), "remove the Bandit"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_mistake_is_refused_with_its_fix(name):
    attempt, advice = REFUSED[name]
    with pytest.raises(dtc.InputError, match=advice):
        attempt()


@slow
def test_a_forecast_that_looks_past_the_end_of_its_table_is_refused():
    with pytest.raises(dtc.InputError, match=r"In slot 40, .* reads past the end"):
        make(forecast=lambda t: jnp.asarray(AIMS)[t + 1])


@slow
@pytest.mark.parametrize("replaced", [False, True])
def test_a_forecast_does_not_hide_an_index_that_decisions_take_past_a_table(replaced):
    problem = dtc.Problem(
        lambda x, aim, uses: jnp.arange(9.0)[uses] - x[0],
        lower=0.0,
        upper=np.ones(1),
        slots=AIMS,
        state=0,
        evolve=lambda x, aim, uses: uses + (x[0] > 0.9),
        forecast=GUESSES,
    )
    if replaced:
        problem = with_blurred_forecast(problem, KEY, 0.5, 0)
    assert dtc.simulate(problem, dtc.DTCOCO(1.0, 1.0)).status == dtc.Status.NON_FINITE


# A problem's own forecast


def test_the_horizon_cuts_the_forecast_with_the_slots_and_later_edits_do_not_reach_it():
    guesses = GUESSES.copy()
    problem = make(forecast=guesses, horizon=9)
    guesses[:] = 0
    np.testing.assert_allclose(forecasts_of(problem), GUESSES[:9], 1e-6)


def test_a_forecast_keeps_the_digits_that_the_slots_keep():
    problem = make()
    with jax.enable_x64(True):
        np.testing.assert_array_equal(forecasts_of(problem), GUESSES)


# The forecast that a spec's [forecast] gives

LONG = 2000
NUMBERED = {"real": np.outer(np.arange(LONG), [1, -1e-3]), "whole": np.arange(LONG)}
"""Slot t holds t, so a forecast shows which slots went into it."""


def numbered(kind):
    if kind == "function":
        tables = jax.tree.map(jnp.asarray, NUMBERED)
        return carrying(lambda t: jax.tree.map(lambda rows: rows[t], tables), horizon=LONG)
    own = jax.tree.map(np.zeros_like, NUMBERED) if kind == "replaced" else None
    return carrying(NUMBERED, own)


def blurred(problem, error, lag=0, key=KEY):
    return forecasts_of(with_blurred_forecast(problem, key, error, lag))


@slow
@pytest.mark.parametrize(
    ("kind", "wide"), [("stored", False), ("stored", True), ("function", True), ("replaced", False)]
)
def test_a_blurred_forecast_follows_its_formula(kind, wide):
    drawn = blurred(numbered("stored"), 1)["whole"]
    with jax.enable_x64(wide):
        problem = numbered(kind)
        for error, lag in [(0, 0), (0.3, 7), (1, 7), (0, 10**12)]:
            found = blurred(problem, error, lag)
            near = np.maximum(np.arange(LONG) - lag, 0)
            expected = (1 - error) * NUMBERED["real"][near] + error * NUMBERED["real"][drawn]
            assert found["real"].dtype == (np.float64 if wide else np.float32)
            np.testing.assert_allclose(found["real"], expected, 1e-14 if wide else 1e-6)
            is_swapped = found["whole"] != near
            np.testing.assert_array_equal(found["whole"][is_swapped], drawn[is_swapped])
            # Four standard errors of a share of 2,000.
            assert is_swapped.mean() == pytest.approx(error, abs=0.04)


@slow
def test_the_slot_that_blurs_is_uniform_and_independent():
    problem = numbered("stored")
    drawn = blurred(problem, 1)["whole"]
    assert np.abs(np.sort(drawn) - np.arange(LONG)).max() < 0.04 * LONG
    other_seed = blurred(problem, 1, key=jax.random.key(1))["whole"]
    is_swapped = blurred(problem, 0.5)["whole"] != np.arange(LONG)
    scenarios = jax.vmap(lambda t: jax.random.uniform(jax.random.fold_in(KEY, t)))(np.arange(LONG))
    for other in (np.arange(LONG), np.roll(drawn, 1), other_seed, is_swapped, scenarios):
        assert abs(np.corrcoef(drawn, other)[0, 1]) < 0.09


@slow
def test_a_slot_with_no_share_leaves_no_trace_in_the_forecast():
    slots = {"cap": np.where(COUNTS % 2, np.inf, 1.0), "price": np.full(T, 0.7, np.float32)}
    problem = carrying(slots)
    np.testing.assert_array_equal(blurred(problem, 0)["cap"], slots["cap"])
    assert set(blurred(problem, 1)["cap"]) == {1, np.inf}
    np.testing.assert_array_equal(blurred(problem, 0.123)["price"], slots["price"])


def test_all_errors_and_lags_share_one_program():
    problem = make(forecast=None)
    first, second = (
        programs(staged(with_blurred_forecast(problem, KEY, *settings)).slots)
        for settings in [(0, 0), (0.5, 3)]
    )
    assert first == second


# Nothing true is seen early


@pytest.mark.parametrize("method", ["init", "step", "before_play"])
@pytest.mark.parametrize("wrap", [lambda inner: inner, dtc.Ahead], ids=["plain", "ahead"])
def test_an_algorithm_cannot_look_a_slot_up(method, wrap):
    def look(problem, during):
        if during == method:
            problem.slot(5)

    class Looking(dtc.Algorithm):
        def init(self, problem):
            look(problem, "init")
            return super().init(problem)

        def step(self, problem, state, slot, memo):
            look(problem, "step")
            return state, True

        def before_play(self, problem, state, now):
            look(problem, "before_play")
            return state

    with pytest.raises(dtc.InputError, match=r"would see it early.*now\.forecast"):
        traced(make(), wrap(Looking()))


class Seen(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    total: jax.Array


def total_of(*given):
    arrays = [leaf for leaf in jax.tree.leaves(given) if hasattr(leaf, "dtype")]
    return sum(jnp.sum(leaf) for leaf in arrays if jnp.issubdtype(leaf.dtype, jnp.floating))


class Absorbing(dtc.Algorithm):
    """Its decision rests on every number that it is handed, the problem's own arrays included."""

    def init(self, problem):
        return Seen(*super().init(problem), total_of(problem.initial, problem.slots))

    def step(self, problem, state, slot, memo):
        values = [each(state.decision, slot) for each in problem.functions.values()]
        total = jnp.sin(total_of(state, vars(problem), slot, memo, values))
        return state._replace(total=total), True

    def before_play(self, problem, state, now):
        total = jnp.sin(total_of(state, vars(problem), now))
        return state._replace(decision=problem.project(0.2 + total * jnp.full(3, 0.1)), total=total)


def with_state(slots):
    return dtc.Problem(
        lambda x, aim, level: loss(x, aim) + level * x[0],
        lambda x, aim, level: constraint(x, aim) + level,
        0.0,
        np.ones(3),
        slots,
        forecast=GUESSES,
        state=0.0,
        evolve=lambda x, aim, level: 0.5 * level + 0.1 * aim[0],
    )


def with_agents(slots):
    both = np.stack([slots, slots[:, ::-1]], axis=1)
    return make(both, np.stack([GUESSES] * 2, axis=1), agents=dtc.Agents(np.full((2, 2), 0.5)))


def from_function(slots):
    return make(lambda t: jnp.asarray(slots)[t], horizon=T)


@slow
@pytest.mark.parametrize(
    ("build", "algorithm", "delay", "use"),
    [
        (make, Absorbing(), 4, "newest"),
        (from_function, Absorbing(), VARYING, "newest"),
        (with_state, Absorbing(), VARYING, "each"),
        (with_state, dtc.Ahead(Absorbing()), 4, "newest"),
        (with_agents, dtc.Ahead(Absorbing()), 4, "newest"),
    ],
    ids=["stored", "function", "state", "state ahead", "agents ahead"],
)
def test_true_data_first_counts_when_its_feedback_arrives(build, algorithm, delay, use, float64):
    play = jax.jit(lambda problem: dtc.simulate(problem, algorithm, delay, use=use).decisions)
    decisions = play(build(AIMS))
    arrivals = np.arange(T) + delay
    for first in (0, 11):
        changed = np.where(COUNTS[:, None] >= first, 1.5 - AIMS, AIMS)
        differs = np.any(play(build(changed)) != decisions, axis=1)
        assert differs.argmax() == arrivals[first:].min()


def test_it_is_known_which_algorithms_read_the_forecast():
    assert reads_forecast(make(), AHEAD)
    assert not reads_forecast(make(), PLAIN)
    assert not reads_forecast(make(forecast=None), PLAIN)


# What a forecast changes, and what it does not


@slow
def test_a_forecast_changes_neither_the_benchmarks_nor_a_run_that_ignores_it():
    bare = make(forecast=None)
    others = [make(), with_blurred_forecast(bare, KEY, 0.5, 2)]
    for solve in (dtc.static_benchmark, dtc.dynamic_benchmark):
        expected = solve(bare)
        assert np.isfinite(expected.losses).all()
        for problem in others:
            np.testing.assert_allclose(solve(problem).losses, expected.losses, 1e-12)
    expected = dtc.simulate(bare, PLAIN, 3).decisions
    for problem in others:
        np.testing.assert_allclose(dtc.simulate(problem, PLAIN, 3).decisions, expected, 1e-6)


@slow
def test_with_a_perfect_forecast_ahead_sees_the_present_slot_at_any_delay(float64):
    weight = PLAIN.alpha + PLAIN.eta
    x = np.zeros(3)
    queue = price = np.zeros(2)
    expected = []
    for aim in AIMS:
        slopes = np.array([[-1, 0, -1], [0, aim[1], 0]])
        push = 2 * WEIGHTS * (x - aim / 2) + PLAIN.gamma * price @ slopes
        x = np.clip(x - push / (2 * weight), 0, [30, 0.5, 1])
        excess = PLAIN.gamma * (slopes @ x + [aim[0], -0.1])
        queue = np.maximum(-excess, queue + excess)
        price = queue + excess
        expected.append(x)
    for delay in (1, 25, VARYING):
        run = dtc.simulate(make(forecast=AIMS), AHEAD, delay, use="each")
        np.testing.assert_allclose(run.decisions, expected, atol=1e-12)


@slow
@pytest.mark.parametrize("delay", [5, VARYING], ids=["fixed", "varying, some lost"])
def test_violation_is_within_the_queue_and_the_errors_not_yet_heard(delay, float64):
    run = dtc.simulate(make(), AHEAD, delay, max_delay=5, use="each")
    errors = np.array(run.constraints - jax.vmap(constraint)(run.decisions, GUESSES))
    arrivals = np.where(np.less_equal(delay, 5), COUNTS + delay, np.inf)
    unheard = np.array([errors[: t + 1][arrivals[: t + 1] > t].sum(axis=0) for t in range(T)])
    violation = np.cumsum(run.constraints, axis=0)
    queues = np.array(run.queues) / PLAIN.gamma
    assert np.all(violation <= queues + unheard + 1e-12)
    # The queues have counted just these sums, so no error counts twice either.
    told = np.diff(violation - unheard, axis=0)
    np.testing.assert_allclose(queues[1:], np.maximum(-told, queues[:-1] + told), atol=1e-12)


@slow
def test_the_errors_are_measured_at_the_decisions_played(float64):
    def errors_of(problem, eta):
        algorithm = AHEAD.with_step_sizes(eta=eta)
        kept, _ = simulate_keeping(
            lambda slot: (slot.decision, slot.measures), problem, algorithm, [3]
        )
        return kept

    x, found = errors_of(make(), 4.0)
    misses = AIMS - GUESSES
    in_gradient = np.linalg.norm(WEIGHTS * misses, axis=1)
    np.testing.assert_allclose(found["forecast_gradient_error"], in_gradient)
    in_constraints = np.hypot(misses[:, 0], misses[:, 1] * x[:, 1])
    np.testing.assert_allclose(found["forecast_constraint_error"], in_constraints)
    perfect = make(forecast=AIMS)
    error, slope = jax.value_and_grad(lambda eta: total_of(errors_of(perfect, eta)[1]))(4.0)
    assert error == 0 and slope == 0


def test_a_subclass_of_ahead_gets_back_the_memo_that_it_sent():
    class Mine(dtc.Ahead):
        def remember(self, state, gradient):
            return {"usual": super().remember(state, gradient)}

        def step(self, problem, state, slot, memo):
            return super().step(problem, state, slot, memo["usual"])

    assert traced(make(), Mine(PLAIN), 3).decisions.shape == (T, 3)
