import jax
import numpy as np
import pytest
import reference_loops as loops

import dtcoco_jax as dtc

ALGORITHM = dtc.DTCOCO(2, 3, 0.8)
INPUT = loops.Quadratic.random(3, False)


def plain_loop(problem, delays, max_delay):
    """DTC-OCO on the newest feedback, with every slot kept."""
    x, queue, price, played = np.asarray(problem.initial), 0, 0, []
    jacobian = jax.jit(jax.jacfwd(problem.constraint))
    for t in range(len(delays)):
        arrived = [s for s in range(t) if s + delays[s] <= t and delays[s] <= max_delay]
        if arrived:
            s, slot = max(arrived), problem.slot(max(arrived))
            slope = INPUT.gradient(s, played[s]) + 0.8 * np.sum(price * jacobian(x, slot).T, 1)
            x = np.clip((2 * played[s] + 3 * x - slope / 2) / 5, problem.lower, problem.upper)
            excess = 0.8 * np.asarray(problem.constraint(x, slot))
            queue = np.maximum(-excess, queue + excess)
            price = queue + excess
        played.append(x)
    return np.array(played)


@pytest.mark.parametrize(
    "max_delay", [5, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 100))]
)
def test_late_overtaken_and_lost_feedback_follows_a_plain_loop(max_delay, float64):
    problem, delays = INPUT.problem(), np.random.default_rng(0).geometric(0.2, 60)
    expected = plain_loop(problem, delays, max_delay)

    def run(delays):
        return dtc.simulate(problem, ALGORITHM, delays, max_delay=max_delay)

    for found in (run(delays), jax.jit(run)(delays)):
        assert found.status == 0
        np.testing.assert_allclose(found.decisions, expected, atol=1e-12)


@pytest.mark.parametrize("delay", [1, 7])
def test_equal_delays_give_the_fixed_delay_run_exactly(delay):
    fixed, equal = (dtc.simulate(INPUT.problem(), ALGORITHM, d) for d in (delay, [delay] * 60))
    jax.tree.map(np.testing.assert_array_equal, fixed, equal)


def test_bad_delays_are_refused_or_flagged():
    problem = INPUT.problem()
    for delays, message in (
        (np.arange(60), "slot 1 is 0"),
        (np.full(60, 1.5), "whole number"),
        (np.ones(59), "each of the 60 slots"),
    ):
        with pytest.raises(dtc.InputError, match=message):
            dtc.simulate(problem, ALGORITHM, delays)
    traced = jax.jit(lambda delays: dtc.simulate(problem, ALGORITHM, delays, max_delay=9).status)
    assert traced(np.arange(60)) == dtc.Status.INVALID
