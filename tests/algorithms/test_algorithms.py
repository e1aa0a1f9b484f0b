"""One contract for every algorithm."""

from collections import deque
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
import reference_loops as loops

import dtcoco_jax as dtc
from dtcoco_jax.core.algorithm import Setting

Single = partial(dtc.SingleRegularisation, 2, 3, 0.8)
CASES = {
    "dtc_oco": (dtc.DTCOCO(2, 3, 0.8), loops.dtc_oco, (2, 3, 0.8)),
    "delayed, own": (Single(), loops.dtc_oco, (2, 0, 0.8)),
    "delayed, sum": (Single(weight="sum"), loops.dtc_oco, (5, 0, 0.8)),
    "previous, own": (Single(anchor="previous"), loops.dtc_oco, (0, 3, 0.8)),
    "previous, sum": (Single(anchor="previous", weight="sum"), loops.dtc_oco, (0, 5, 0.8)),
    "doubling": (dtc.DoublingDTCOCO(1, 3, 0.8), loops.dtc_oco, (1, 3, 0.8, True)),
    "doubling, queues kept": (
        dtc.DoublingDTCOCO(1, 3, 0.8, restart=False),
        loops.dtc_oco,
        (1, 3, 0.8, True, False),
    ),
    "saddle point": (dtc.SaddlePoint(0.1, 2), loops.saddle_point, (0.1, 2, 0.1, False)),
    "saddle point, options": (
        dtc.SaddlePoint(0.1, 2, 0.3, "latest"),
        loops.saddle_point,
        (0.1, 2, 0.3, True),
    ),
    "drift-plus-penalty": (dtc.DriftPlusPenalty(2, 9), loops.drift_plus_penalty, (2, 9)),
}

# Each class once, and the solver for curved constraints once.
QUICK = {
    ("dtc_oco", False),
    ("dtc_oco", True),
    ("previous, sum", False),
    ("doubling", False),
    ("saddle point", False),
    ("drift-plus-penalty", False),
}


@pytest.mark.parametrize(
    ("name", "curved"),
    [
        pytest.param(name, curved, marks=() if (name, curved) in QUICK else pytest.mark.slow)
        for name in CASES
        for curved in (False, True)
    ],
)
def test_matches_a_plain_loop_and_never_sees_a_slot_early(name, curved, float64):
    algorithm, loop, sizes = CASES[name]
    p = loops.Quadratic.random(7, curved)

    @jax.jit
    def run(algorithm, target, offset, delay):
        problem = replace(p, target=target, offset=offset).problem()
        return dtc.simulate(problem, algorithm, delay, max_delay=8)

    for delay in (1, 3, 8):
        plain = run(algorithm, p.target, p.offset, delay)
        decisions, queues = loop(p, delay, *sizes)
        assert plain.status == 0
        np.testing.assert_allclose(plain.decisions, decisions, atol=1e-10)
        np.testing.assert_allclose(plain.queues, queues, atol=1e-10)
        for slot in (0, 20):
            change = 0.7 * (np.arange(60) == slot)[:, None]
            changed = run(algorithm, p.target - change, p.offset + change, delay)
            differs = np.any(changed.decisions != plain.decisions, axis=1)
            assert differs.argmax() == slot + delay


@pytest.mark.parametrize("name", ["dtc_oco", "doubling", "saddle point", "drift-plus-penalty"])
def test_can_be_driven_by_hand(name, float64):
    algorithm, loop, sizes = CASES[name]
    p = loops.Quadratic.random(8, False, horizon=12)
    problem, in_flight, decisions = p.problem(), deque(), []
    state = algorithm.init(problem)
    for t in range(12):
        if len(in_flight) == 3:
            state, _ = algorithm.step(problem, state, *in_flight.popleft())
        decisions.append(state.decision)
        in_flight.append(
            (problem.slot(t), algorithm.remember(state, p.gradient(t, state.decision)))
        )
    np.testing.assert_allclose(decisions, loop(p, 3, *sizes)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("rule", "delta", "given", "expected"),
    [
        ("unknown-delay", 0, {}, (100, 9, 1)),
        ("unknown-delay", 0.5, {"gamma": 2}, (10, 36, 2)),
        ("known-delay", 0, {}, (25, 9, 1)),
        ("fixed-constraints", 0, {}, (25, 225, 5)),
        ("fixed-constraints", 0, {"alpha": 4, "eta": 7}, (4, 7, 2)),
    ],
)
def test_step_size_rules(rule, delta, given, expected):
    sizes = dtc.DTCOCO.defaults(given, Setting(10_000, 16, 3.0, rule, delta))
    assert [sizes[name] for name in ("alpha", "eta", "gamma")] == pytest.approx(expected)
