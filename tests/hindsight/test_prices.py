"""P1's quick attempt, against CVXPY; and what it must leave to the interior-point method."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.hindsight import answers

T, N = 30, 5
RANDOM = np.random.default_rng(3)
SCALES = np.array([1, 1e-3, 50, 1, 1])
LOWER, UPPER = SCALES * [-1, 0, 0, 0.4, -0.2], SCALES * [2, 1, 0.7, 0.4, 3]  # one is pinned
WEIGHTS, AIMS = RANDOM.uniform(0.2, 3, (T, N)), RANDOM.uniform(0, 2, (T, N))
ROWS = RANDOM.uniform(0.1, 1, (T, 3, N))
# In sum: one binds, one repeats it, and one is slack.
ROWS[:, 1] = 2 * ROWS[:, 0]
LIMITS = np.array([0.5, 1, 9])
slow = pytest.mark.slow


def problem(rows, curve=0.0, limits=LIMITS, bend=1.0):
    def loss(x, slot):
        return slot[0] @ (bend * (x / SCALES - slot[1]) ** 2 + 0.1 * jnp.exp(x / SCALES))

    def constraint(x, slot):
        own = slot[2] if rows.ndim == 3 else rows
        return own @ (x / SCALES) + curve * jnp.sum((x / SCALES) ** 2) - limits

    return dtc.Problem(loss, constraint, LOWER, UPPER, (WEIGHTS, AIMS, ROWS))


def optimum(rows, curve):
    y = cp.Variable((T, N))
    rows = np.broadcast_to(rows, ROWS.shape)
    total = cp.sum(cp.multiply(WEIGHTS, cp.square(y - AIMS) + 0.1 * cp.exp(y)))
    sums = sum(rows[t] @ y[t] for t in range(T)) + curve * cp.sum_squares(y)
    box = [y >= np.tile(LOWER / SCALES, (T, 1)), y <= np.tile(UPPER / SCALES, (T, 1))]
    return cp.Problem(cp.Minimize(total), [sums <= T * LIMITS, *box]).solve(solver="CLARABEL")


@pytest.mark.parametrize(
    ("rows", "curve"),
    [(ROWS, 0.0), pytest.param(ROWS[0], 0.0, marks=slow), pytest.param(ROWS, 0.1, marks=slow)],
    ids=["by slot", "fixed", "curved"],
)
def test_prices_alone_give_the_optimum(rows, curve, monkeypatch, float64):
    monkeypatch.setattr(answers, "follow_path", lambda *_: pytest.fail("it did not settle"))
    found = dtc.dynamic_benchmark(problem(rows, curve), long_term=True)
    assert found.feasible and found.constraints.sum(0).max() == pytest.approx(0, abs=1e-7)
    assert found.losses.sum() == pytest.approx(optimum(rows, curve), rel=1e-6)


@slow
def test_an_infeasible_problem_is_still_proved_so(float64):
    found = dtc.dynamic_benchmark(problem(ROWS, limits=LIMITS - 3), long_term=True)
    assert found.certified and not found.feasible


@slow
def test_a_concave_loss_is_still_refused(float64):
    with pytest.raises(dtc.InputError, match="not convex"):
        dtc.dynamic_benchmark(problem(ROWS, bend=-1.0), long_term=True)
