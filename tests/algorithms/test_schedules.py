"""Step sizes for each coordinate, each constraint and each slot."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import reference_loops as loops

import dtcoco_jax as dtc

INPUT = loops.Quadratic.random(2, False)
ALPHA, ETA, GAMMA = np.array([1.0, 2, 4]), np.array([3.0, 0, 1]), np.array([0.5, 1.5])


def scheduled(alpha=ALPHA, factors=(1.0, 3.0, 0.5), power=0.5):
    knots = dtc.Knots([5, 10, 40], factors)
    return dtc.Scheduled(dtc.DTCOCO(alpha, ETA, GAMMA), alpha=dtc.Power(power), gamma=knots)


def test_they_follow_a_plain_loop(float64):
    p, (x, queue, price) = INPUT, (INPUT.empty()[0], 0, np.zeros(2))
    for t in range(3, 60):
        s, alpha = t - 3, ALPHA * (t + 1) ** 0.5
        gamma = GAMMA * np.exp(np.interp(np.log(t + 1), np.log([5, 10, 40]), np.log([1, 3, 0.5])))
        slope = p.gradient(s, x[s]) + (gamma * price) @ p.slope[s]
        x[t] = p.clip((alpha * x[s] + ETA * x[t - 1] - slope / 2) / (alpha + ETA))
        queue = np.maximum(-gamma * p.g(s, x[t]), queue + gamma * p.g(s, x[t]))
        price = queue + gamma * p.g(s, x[t])
    np.testing.assert_allclose(dtc.simulate(p.problem(), scheduled(), 3).decisions, x, atol=1e-12)


def test_equal_entries_give_the_plain_run():
    plain = dtc.simulate(INPUT.problem(), dtc.DTCOCO(2, 3, 0.8), 3)
    spread = dtc.simulate(INPUT.problem(), dtc.DTCOCO([2] * 3, [3] * 3, [0.8] * 2), 3)
    np.testing.assert_allclose(spread.decisions, plain.decisions, atol=1e-6)


def test_on_a_ball_unequal_weights_solve_p2(float64):
    target = np.array([2.0, -1, 3])
    problem = dtc.Problem(
        lambda x, a: -a @ x, domain=dtc.Ball(np.zeros(3), 0.3), slots=np.tile(target, (2, 1))
    )
    x = cp.Variable(3)
    cp.Problem(cp.Minimize((ALPHA + ETA) @ cp.square(x) - target @ x), [cp.norm(x) <= 0.3]).solve()
    np.testing.assert_allclose(
        dtc.simulate(problem, dtc.DTCOCO(ALPHA, ETA)).decisions[1], x.value, atol=1e-4
    )
    with pytest.raises(dtc.InputError, match="a box"):
        dtc.simulate(problem, dtc.DTCOCO(ALPHA, ETA, solver="exact"))


def test_gradients_match_finite_differences(float64):
    @jax.jit
    def cost(at):
        return dtc.simulate(INPUT.problem(), scheduled(at[:3], at[3:6], at[6]), 3).losses.mean()

    at = np.array([1, 2, 4, 1, 3, 0.5, 0.5])
    expected = [(cost(at + step) - cost(at - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(jax.grad(cost)(at), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("backend", ["auto", "vmap"])
@pytest.mark.slow
def test_a_spec_spells_the_same_run_and_has_no_bounds(backend):
    table = {"alpha": [5, 10], "eta": 20, "schedule": {"eta": {"power": 0.25}}}
    table["weights"] = {"alpha": {"servers": 3}, "gamma": [1, 1, 2, 2, 2]}
    spec = {
        "horizon": 50,
        "delay": 2,
        "scenario": {"J": 2, "K": 3},
        "algorithm": {"dtc_oco": table},
    }
    found = dtc.sweep(spec | {"backend": backend})["dtc_oco"].sel(seed=0, alpha=10)
    inner = dtc.DTCOCO([10] * 6 + [30] * 3, 20, [1, 1, 2, 2, 2])
    problem = dtc.scenarios.network(jax.random.key(0), 50, J=2, K=3)
    run = dtc.simulate(problem, dtc.Scheduled(inner, eta=lambda t: t**0.25), 2)
    assert found["mean_cost"] == pytest.approx(float(run.losses.mean()), rel=1e-5)
    assert not found["lemma6_bound_applies"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"weights": {"alpha": {"link": 2}}}, "Did you mean 'links'"),
        ({"weights": {"alpha": [1, 2]}}, "Give it 110"),
        ({"schedule": {"alpah": {"power": 1}}}, "Did you mean 'alpha'"),
        ({"schedule": {"alpha": {"slots": [9, 2], "factors": [1, 1]}}}, "must rise"),
        ({"schedule": {"alpha": 2}}, "power = 0.5"),
    ],
)
def test_bad_factors_name_the_fix(table, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.sweep({"horizon": 9, "algorithm": {"dtc_oco": table}})
