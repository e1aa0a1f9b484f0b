"""The benchmarks in hindsight, against closed forms, HiGHS and CVXPY."""

import json
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from dtcoco_jax import InputError, Problem
from dtcoco_jax.hindsight.benchmarks import dynamic_benchmark, slater_margin, static_benchmark

T, N, C = 24, 6, 4
ONES = np.ones(N)


def draws(seed):
    random = np.random.default_rng(seed)
    return random.normal(size=(T, N)), random.normal(size=(T, C, N)), random.normal(size=(T, C))


def linear_program(costs, rows, limits, lower=-ONES, upper=ONES):
    slots = (costs, rows, limits)
    return Problem(lambda x, s: s[0] @ x, lambda x, s: s[1] @ x - s[2], lower, upper, slots)


def highs(cost, rows, limits, lower=-ONES, upper=ONES):
    answer = linprog(cost, rows, limits, bounds=np.c_[lower, upper])
    assert answer.status in (0, 2)
    return answer.fun if answer.status == 0 else np.nan


def highs_margin(rows, limits):
    lifted, top = np.c_[rows, np.ones(len(rows))], np.r_[ONES, 1e3]
    return -highs(np.r_[0 * ONES, -1], lifted, limits, -top, top)


def assert_matches(benchmark, optima):
    """`optima` is NaN where a slot is infeasible."""
    feasible = ~np.isnan(optima)
    assert benchmark.certified.all()
    np.testing.assert_array_equal(benchmark.feasible, feasible)
    np.testing.assert_allclose(benchmark.losses, optima, rtol=1e-6, atol=1e-11)
    assert np.isnan(benchmark.decisions[~feasible]).all()
    rounding = 1e-12 * (1 + np.abs(optima))
    assert np.all((benchmark.losses - optima <= benchmark.gap + rounding)[feasible])


def test_worked_example():
    case = json.loads((Path(__file__).parents[1] / "worked_example.json").read_text())
    rows, curve = np.array(case["A"]), np.array(case["curve"])
    problem = Problem(
        lambda x, s: jnp.sum((x - s["target"]) ** 2),
        lambda x, s: curve * jnp.sum(x**2) + rows @ x + s["demand"],
        case["lower"],
        case["upper"],
        {name: np.array(case[name]) for name in ("target", "demand")},
    )
    dynamic, static = dynamic_benchmark(problem), static_benchmark(problem)
    np.testing.assert_allclose(dynamic.losses, case["dynamic_benchmark_losses"], atol=1e-6)
    assert static.losses.sum() == pytest.approx(case["static_benchmark_total_loss"], abs=1e-6)
    for benchmark in (dynamic, static):
        x = benchmark.decisions
        expected = curve * np.sum(x**2, -1, keepdims=True) + x @ rows.T + case["demand"]
        np.testing.assert_allclose(benchmark.constraints, expected, atol=1e-14)
        assert x.dtype == benchmark.losses.dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("kind", ["plain", "degenerate", "equalities", "fixed", "no loss"])
@pytest.mark.slow
def test_linear_programs(kind):
    costs, rows, limits = draws(0)
    lower, upper = -ONES, ONES.copy()
    limits = 2 * limits - 1
    if kind == "degenerate":
        costs, rows, limits = costs.round(), rows.round(), limits.round()
    if kind == "equalities":
        rows[:, 2:], limits[:, 2:] = -rows[:, :2], -limits[:, :2]
    if kind == "fixed":
        lower[2:4] = upper[2:4] = (0.3, 0)
    if kind == "no loss":
        costs *= 0
    optima = np.array([highs(*s, lower, upper) for s in zip(costs, rows, limits, strict=True)])
    assert 0 < np.isnan(optima).sum() < T
    assert_matches(dynamic_benchmark(linear_program(costs, rows, limits, lower, upper)), optima)


@pytest.mark.slow
def test_the_units_of_costs_and_constraints_do_not_matter():
    costs, rows, limits = draws(1)
    optima = np.array([highs(*slot) for slot in zip(costs, rows, limits, strict=True)])
    random = np.random.default_rng(2)
    price, unit = 10 ** random.uniform(-8, 8, T), 10 ** random.uniform(-6, 6, (T, C))
    scaled = linear_program(costs * price[:, None], rows * unit[..., None], limits * unit)
    np.testing.assert_allclose(dynamic_benchmark(scaled).losses / price, optima, rtol=1e-6)


def test_slots_on_either_side_of_infeasible():
    costs, rows, limits = (abs(part) for part in draws(3))
    room = np.logspace(-7, -1, T) * (-1) ** np.arange(T)
    rows[:], rows[:, 0], limits[:, 0] = 0, -1, room - N
    optima = np.where(room > 0, costs.sum(1) - room * costs.max(1), np.nan)
    assert_matches(dynamic_benchmark(linear_program(costs, rows, limits)), optima)


def test_static_linear_program_needs_constraints_from_many_slots():
    costs, rows, limits = draws(4)
    limits = abs(limits) + 0.1
    static = static_benchmark(linear_program(costs, rows, limits))
    assert static.feasible and static.certified
    optimum = highs(costs.sum(0), rows.reshape(-1, N), limits.ravel())
    assert static.losses.sum() == pytest.approx(optimum, rel=1e-6)
    assert static.constraints.max() <= 1e-9


def test_static_is_infeasible_although_every_slot_is_feasible():
    costs, rows, limits = draws(5)
    problem = linear_program(costs, rows, 0.2 * limits)
    assert np.isnan(highs(costs[0], rows.reshape(-1, N), 0.2 * limits.ravel()))
    static = static_benchmark(problem)
    assert static.certified and not static.feasible
    assert np.isnan(static.losses).all() and np.isnan(static.decisions).all()
    assert dynamic_benchmark(problem).feasible.all()


@pytest.mark.parametrize("shift", [-2, 3])
def test_margin_is_a_tight_lower_bound(shift):
    costs, rows, limits = draws(6)
    exact = min(map(highs_margin, rows, limits + shift))
    assert np.sign(exact) == np.sign(shift)
    found = slater_margin(linear_program(costs, rows, limits + shift))
    assert exact - 1e-6 * abs(exact) <= found <= exact


@pytest.mark.slow
def test_linear_losses_over_balls_small_and_empty():
    costs = draws(7)[0]
    centres = np.random.default_rng(8).uniform(-0.3, 0.3, (T, N))
    squares = np.logspace(-9, -1, T) * (-1) ** np.arange(T)
    problem = Problem(
        lambda x, s: s[0] @ x,
        lambda x, s: jnp.sum((x - s[1]) ** 2) - s[2] - np.arange(C),
        -ONES,
        ONES,
        (costs, centres, squares),
    )
    radii = np.where(squares > 0, np.sqrt(abs(squares)), np.nan)
    optima = np.sum(costs * centres, 1) - radii * np.linalg.norm(costs, axis=1)
    assert_matches(dynamic_benchmark(problem), optima)
    assert slater_margin(problem) == pytest.approx(squares.min(), rel=1e-6)


@pytest.mark.slow
def test_coupled_loss_and_curved_constraints():
    targets, rows, _ = (part[:8] for part in draws(9))
    problem = Problem(
        lambda x, s: jax.nn.logsumexp(3 * s[1] @ x) + 0.1 * jnp.sum((x - s[0]) ** 2),
        lambda x, s: jnp.stack([jnp.sum((s[1] @ x) ** 2) - 2, jnp.sum(jnp.exp(x)) - 7]),
        -5 * ONES,
        5 * ONES,
        (targets, rows),
    )
    x = cp.Variable(N, bounds=[-5, 5])

    def optimum(slots):
        loss = sum(
            cp.log_sum_exp(3 * rows[t] @ x) + 0.1 * cp.sum_squares(x - targets[t]) for t in slots
        )
        limits = [cp.norm(rows[t] @ x) <= np.sqrt(2) for t in slots]
        return cp.Problem(cp.Minimize(loss), [*limits, cp.sum(cp.exp(x)) <= 7]).solve(cp.CLARABEL)

    expected = [optimum([t]) for t in range(8)]
    np.testing.assert_allclose(dynamic_benchmark(problem).losses, expected, rtol=1e-6)
    assert static_benchmark(problem).losses.sum() == pytest.approx(optimum(range(8)), rel=1e-6)


@pytest.mark.slow
def test_a_large_singular_hessian_with_many_binding_constraints():
    random = np.random.default_rng(12)
    mixes, rows = random.normal(size=(6, 20, 70)), random.normal(size=(60, 70))
    problem = Problem(
        lambda x, s: jnp.sum((s @ x - 3) ** 2) + x.sum(),
        lambda x, s: rows @ x - 1,
        -1,
        np.ones(70),
        mixes,
    )
    x = cp.Variable(70, bounds=[-1, 1])
    losses = [cp.sum_squares(mix @ x - 3) + cp.sum(x) for mix in mixes]
    optima = [cp.Problem(cp.Minimize(f), [rows @ x <= 1]).solve(cp.CLARABEL) for f in losses]
    np.testing.assert_allclose(dynamic_benchmark(problem).losses, optima, rtol=1e-6)


def loose(x, _):
    # C curved rows, so that the linear programs' compiled step serves here too.
    return jnp.sum(x**2) - 1e9 * np.arange(1, C + 1)


@pytest.mark.slow
def test_a_loss_that_overflows_in_the_middle_of_the_box():
    problem = Problem(lambda x, s: jnp.sum(jnp.cosh(x - s)), loose, -ONES, 2000, draws(10)[0] ** 2)
    assert_matches(dynamic_benchmark(problem), np.full(T, float(N)))


def test_a_failed_solve_is_neither_a_number_nor_infeasible():
    costs, rows, limits = draws(11)
    limits = abs(limits)
    costs[3, 0] = limits[5, 1] = np.nan
    problem = linear_program(costs, rows, limits)
    dynamic, static = dynamic_benchmark(problem), static_benchmark(problem)
    for failed in (~dynamic.certified, ~dynamic.feasible, np.isnan(dynamic.losses)):
        assert np.flatnonzero(failed).tolist() == [3, 5]
    assert not static.certified and np.isnan(static.losses).all()
    assert slater_margin(problem) == -np.inf


@pytest.mark.slow
def test_random_slots_are_drawn_in_the_callers_precision():
    def slots(index):
        return jax.random.normal(jax.random.fold_in(jax.random.key(0), index), (N,))

    problem = Problem(lambda x, s: jnp.sum((x - s) ** 2), loose, -9 * ONES, 9, slots, horizon=T)
    seen = np.asarray(jax.vmap(problem.slot)(np.arange(T)), float)
    np.testing.assert_allclose(static_benchmark(problem).decisions, seen.mean(0), atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda x, s: -jnp.sum(x**2), "not convex"),
        (lambda x, s: jax.random.normal(jax.random.key(0), (N,)) @ x, "draws random numbers"),
    ],
)
def test_refusals(loss, message):
    with pytest.raises(InputError, match=message):
        static_benchmark(Problem(loss, loose, -ONES, 1, np.zeros(T)))


def test_problems_too_large_for_memory_are_refused():
    wide = Problem(lambda x, s: x.sum(), lambda x, s: x, np.zeros(50_000), 1, np.zeros(2))
    long = Problem(lambda x, s: x.sum(), loose, -ONES, 1, lambda index: index, horizon=10**9)
    for problem in (wide, long):
        for solve in (dynamic_benchmark, static_benchmark):
            with pytest.raises(InputError, match="regret = false"):
                solve(problem)
