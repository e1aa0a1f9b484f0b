import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_loops
from reference_loops import Quadratic
from scipy.optimize import minimize

import dtcoco_jax as dtc
from dtcoco_jax.core import Box, solve_p2


def test_the_worked_example():
    case = json.loads((Path(__file__).parents[1] / "worked_example.json").read_text())
    curve, matrix = np.array(case["curve"]), np.array(case["A"])
    problem = dtc.Problem(
        lambda x, slot: jnp.sum((x - slot["target"]) ** 2),
        lambda x, slot: curve * jnp.sum(x**2) + matrix @ x + slot["demand"],
        case["lower"],
        case["upper"],
        {"target": case["target"], "demand": case["demand"]},
    )
    run = dtc.simulate(
        problem, dtc.DTCOCO(case["alpha"], case["eta"], case["gamma"]), case["delay"]
    )
    assert run.status == 0
    for name in ("decisions", "queues", "losses"):
        np.testing.assert_allclose(getattr(run, name), case[name], atol=1e-5, rtol=0)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-10), (False, 5e-5)])
@pytest.mark.slow
def test_seeds_delays_and_step_sizes_together_match_a_plain_loop(curved, wide, tolerance):
    rng = np.random.default_rng(1)
    base = Quadratic.random(0, curved)
    delays = np.arange(1, 21)
    targets = rng.normal(0.4, 0.8, (20, *base.target.shape))
    sizes = rng.uniform([0.5, 2, 0.3], [6, 6, 1.2], (20, 3))
    sizes[3, 0] = sizes[4, 1] = 0

    def run(target, delay, size):
        problem = replace(base, target=target).problem()
        return dtc.simulate(problem, dtc.DTCOCO(*size), delay, max_delay=20)

    with jax.enable_x64(wide):
        batch = jax.jit(jax.vmap(run))(targets, delays, sizes)
        alone = run(targets[6], 7, sizes[6])
    assert not batch.status.any()
    np.testing.assert_allclose(alone.decisions, np.asarray(batch.decisions)[6], atol=tolerance)
    for i, delay in enumerate(delays):
        x, queues = reference_loops.dtc_oco(replace(base, target=targets[i]), delay, *sizes[i])
        np.testing.assert_allclose(np.asarray(batch.decisions)[i], x, atol=tolerance)
        np.testing.assert_allclose(np.asarray(batch.queues)[i], queues, atol=10 * tolerance)


@pytest.mark.parametrize("curved", [False, True])
def test_lemmas_1_and_2(curved, float64):
    p = Quadratic.random(2, curved)
    run = jax.jit(
        lambda size, delay: dtc.simulate(p.problem(), dtc.DTCOCO(*size), delay, max_delay=9)
    )
    rng = np.random.default_rng(3)
    for _ in range(25):
        size, delay = 10 ** rng.uniform(-1, 1, 3), rng.integers(1, 10)
        x, _, _, queues, status = map(np.asarray, run(size, delay))
        assert status == 0
        g = size[2] * np.array([p.g(t - delay, x[t]) for t in range(delay, len(x))])
        now, before = queues[delay:], queues[delay - 1 : -1]
        now_norm, before_norm, g_norm = (np.linalg.norm(v, axis=1) for v in (now, before, g))
        assert np.all(now + g >= -1e-12)
        assert np.all(now_norm >= g_norm - 1e-12)
        assert np.all(now_norm <= before_norm + g_norm + 1e-12)
        drift = (now_norm**2 - before_norm**2) / 2
        assert np.all(drift <= (before * g).sum(axis=1) + g_norm**2 + 1e-9)


@pytest.mark.parametrize("scale", [1e-2, 1, 1e2, 1e3])
@pytest.mark.parametrize("shape", ["coupled", "exponential"])
@pytest.mark.slow
def test_p2_is_solved_where_the_constraint_is_far_more_curved_than_the_regulariser(shape, scale):
    rng = np.random.default_rng(4)
    matrix, pull = rng.normal(size=(3, 6)), rng.normal(size=6)

    def penalty(x, xp=jnp):
        inner = matrix @ x
        return scale * xp.sum((inner - 0.2) ** 2 if shape == "coupled" else xp.exp(2 * inner))

    box = (-np.ones(6), np.ones(6))
    expected = minimize(
        lambda x: x @ x - 2 * pull @ x + penalty(x, np),
        np.zeros(6),
        jac="3-point",
        bounds=list(zip(*box, strict=True)),
        options={"ftol": 0, "gtol": 1e-10},
    )

    def solve():
        return solve_p2(1.0, jnp.asarray(pull), penalty, Box(*box), jnp.full(6, 0.5))

    with jax.enable_x64(True):
        found, converged = solve()
        hessian = np.asarray(jax.hessian(penalty)(found))
    assert converged
    np.testing.assert_allclose(found, expected.x, atol=1e-6)
    # Float32 promises four roundings times the condition number, and past 1,300 may flag the run.
    condition = 1 + np.linalg.norm(hessian, 2) / 2
    found, converged = solve()
    assert converged or condition > 1300
    assert not converged or np.abs(found - expected.x).max() < 1e-6 + 4 * 2**-23 * min(
        condition, 1300
    )


@pytest.mark.slow
def test_faulty_runs_are_flagged_and_leave_their_neighbours_alone():
    def run(kink, noise):
        problem = dtc.Problem(
            lambda x, slot: jnp.sum((x - slot) ** 2),
            lambda x, slot: kink * jnp.sum(jnp.abs(x - 0.1), keepdims=True) + x[:1] ** 2 - 0.01,
            -1.0,
            np.ones(2),
            jnp.full((40, 2), 0.5).at[9].add(noise),
        )
        return dtc.simulate(problem, dtc.DTCOCO(1, 1, 3), 2)

    runs = jax.jit(jax.vmap(run))
    mixed = runs(jnp.array([0.0, 5, 0]), jnp.array([0, 0, jnp.nan]))
    assert mixed.status.tolist() == [0, dtc.Status.NOT_CONVERGED, dtc.Status.NON_FINITE]
    np.testing.assert_array_equal(mixed.decisions[0], runs(jnp.zeros(3), jnp.zeros(3)).decisions[0])


def test_an_infinite_gradient_is_not_hidden_by_the_box():
    problem = dtc.Problem(
        lambda x, _: -jnp.sum(jnp.sqrt(x)), lambda x, _: x - 2, 0.0, [1.0], np.zeros(6), affine=True
    )
    assert dtc.simulate(problem, dtc.DTCOCO(1, 1)).status == dtc.Status.NON_FINITE


@pytest.mark.slow
def test_traced_values_out_of_range_are_flagged():
    problem = Quadratic.random(0, False).problem()
    status = jax.vmap(
        lambda delay, alpha: dtc.simulate(problem, dtc.DTCOCO(alpha, 2), delay, max_delay=4).status
    )(jnp.array([4, 5, 0, 2.5, 1]), jnp.array([1.0, 1, 1, 1, -1]))
    assert status.tolist() == [0, 3, 3, 3, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: dtc.simulate(p, dtc.DTCOCO(1, 1), 0), "at least 1"),
        (lambda p: dtc.simulate(p, dtc.DTCOCO(1, 1), 60), "below the horizon"),
        (lambda p: dtc.simulate(p, dtc.DTCOCO(1, 1), 2.5), "whole number"),
        (lambda p: dtc.simulate(p, dtc.DTCOCO(1, 1), 5, max_delay=4), "above max_delay"),
        (lambda p: jax.jit(lambda d: dtc.simulate(p, dtc.DTCOCO(1, 1), d))(2), "max_delay="),
        (lambda p: dtc.simulate(p, dtc.DTCOCO(np.ones(4), 1)), "one number"),
        (lambda p: dtc.simulate(p, dtc.DTCOCO(1, 1, solver="exact")), "affine=True"),
        (lambda p: dtc.DTCOCO(-1, 1), "alpha must be finite and not negative"),
        (lambda p: dtc.DTCOCO(np.nan, 1), "alpha must be finite"),
        (lambda p: dtc.DTCOCO(0, 0), "both be 0"),
        (lambda p: dtc.DTCOCO(1, 1, 0), "gamma"),
        (lambda p: dtc.SingleRegularisation(0, 1), "term that stays"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(dtc.InputError, match=message):
        call(Quadratic.random(0, True).problem())


def test_unequal_delays_wait_for_the_later_feedback(float64):
    p = Quadratic.random(5, False)
    expected, _ = reference_loops.dtc_oco(p, 6, 2, 3, 1)
    for delay, constraint_delay in ((2, 6), (6, 2)):
        run = dtc.simulate(p.problem(), dtc.DTCOCO(2, 3), delay, constraint_delay=constraint_delay)
        np.testing.assert_allclose(run.decisions, expected, atol=1e-12)
