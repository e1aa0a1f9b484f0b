"""Balls, simplices and problems with no constraint, against CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.bounds import instance_constants
from dtcoco_jax.core import Box
from dtcoco_jax.hindsight import slater_margin

T, N = 8, 4
RANDOM = np.random.default_rng(0)
TARGET = RANDOM.normal(size=(T, N)) * 0.3 + [2, 1.5, -1, 0.8]
BUDGET = RANDOM.uniform(0.3, 0.5, T)
CENTER = np.array([0.2, 0.1, -0.1, 0.0])
DOMAINS = {
    "ball": (dtc.Ball(CENTER, 1.0), lambda x: [cp.norm(x - CENTER) <= 1]),
    "simplex": (dtc.Simplex(N, 1.5), lambda x: [x >= 0, cp.sum(x) == 1.5]),
}
LIMITS = {"affine": lambda x: x[0], "curved": lambda x: x[0] ** 2 + x[3] / 4, "none": None}
each_case = pytest.mark.parametrize(("shape", "limit"), [(s, k) for s in DOMAINS for k in LIMITS])


def make(shape, limit):
    g = LIMITS[limit]
    return dtc.Problem(
        lambda x, slot: jnp.sum((x - slot[0]) ** 2),
        g and (lambda x, slot: (g(x) - slot[1])[None]),
        domain=DOMAINS[shape][0],
        slots=(TARGET, BUDGET),
        affine=limit == "affine",
    )


def solve(objective, constraints):
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL, **tight)


@each_case
@pytest.mark.slow
def test_each_step_solves_p2_in_both_precisions(shape, limit):
    single = dtc.simulate(make(shape, limit), dtc.DTCOCO(1.0, 0.5, 1.2), 2)
    with jax.enable_x64(True):
        run = dtc.simulate(make(shape, limit), dtc.DTCOCO(1.0, 0.5, 1.2), 2)
        other = dtc.simulate(make(shape, limit), dtc.DTCOCO(1, 0.5, 1.2, "projected_gradient"), 2)
    assert run.status == single.status == other.status == 0
    assert run.constraints.shape == (T, limit != "none")
    played = np.asarray(run.decisions)
    np.testing.assert_allclose(single.decisions, played, atol=1e-5)
    np.testing.assert_allclose(other.decisions, played, atol=1e-12)
    x, g, queue, price = cp.Variable(N), LIMITS[limit] or (lambda x: 0 * x[0]), 0, 0
    for t in range(2, T):
        old = played[t - 2]
        near = cp.sum_squares(x - old) + 0.5 * cp.sum_squares(x - played[t - 1])
        solve(2 * (old - TARGET[t - 2]) @ x + 1.2 * price * g(x) + near, DOMAINS[shape][1](x))
        np.testing.assert_allclose(played[t], x.value, atol=1e-4)
        excess = 1.2 * (g(played[t]) - BUDGET[t - 2])
        queue = max(-excess, queue + excess)
        price = queue + excess


@each_case
@pytest.mark.slow
def test_benchmarks_and_margin_agree_with_cvxpy(shape, limit, float64):
    problem, x, g = make(shape, limit), cp.Variable(N), LIMITS[limit]
    dynamic, static = dtc.dynamic_benchmark(problem), dtc.static_benchmark(problem)

    def allowed(budget):
        return DOMAINS[shape][1](x) + ([g(x) <= budget] if g else [])

    best = [solve(cp.sum_squares(x - TARGET[t]), allowed(BUDGET[t])) for t in range(T)]
    np.testing.assert_allclose(dynamic.losses, best, rtol=1e-6)
    total = solve(sum(cp.sum_squares(x - each) for each in TARGET), allowed(BUDGET.min()))
    assert static.losses.sum() == pytest.approx(total, rel=1e-6)
    assert dynamic.constraints.shape == static.constraints.shape == (T, bool(g))
    np.testing.assert_allclose(dynamic.constraints, 0, atol=1e-5)  # they bind
    assert max(problem.domain.excess(static.decisions)) == pytest.approx(0, abs=1e-5)
    if g:
        margin = BUDGET.min() - solve(g(x), DOMAINS[shape][1](x))
        assert slater_margin(problem) == pytest.approx(margin, rel=1e-5)


@each_case
@pytest.mark.slow
def test_gradients_match_finite_differences(shape, limit, float64):
    problem = make(shape, limit)

    @jax.jit
    def cost(sizes):
        return dtc.simulate(problem, dtc.DTCOCO(*sizes), 2).losses.mean()

    at = np.array([2.0, 0.7, 1.2])
    expected = [(cost(at + step) - cost(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(cost))(at), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("shape", DOMAINS)
def test_constants_hold_on_the_domain_and_are_nearly_reached(shape, float64):
    problem = make(shape, "affine")
    found = instance_constants(problem, np.zeros((T, N)), 0.1)
    far = 100 * np.random.default_rng(1).normal(size=(4000, N))
    points = np.asarray(jax.vmap(problem.project)(far))
    reached = {
        "D": max(np.linalg.norm(2 * (points - each), axis=1).max() for each in TARGET),
        "G": np.abs(points[:, :1] - BUDGET).max(),
        "R": np.linalg.norm(points[:300, None] - points, axis=2).max(),
    }
    for name, value in reached.items():
        assert value - 1e-9 <= found[name].value <= 1.02 * value
        assert found[name].source in ("exact", "bound")


@pytest.mark.parametrize("n", [3, 40])
def test_the_simplex_projection_is_the_nearest_point(n):
    point, x = np.random.default_rng(n).normal(size=n).round(1), cp.Variable(n)
    solve(cp.sum_squares(x - point), [x >= 0, cp.sum(x) == 2])
    np.testing.assert_allclose(dtc.Simplex(n, 2).project(jnp.asarray(point)), x.value, atol=1e-4)


def test_a_huge_step_lands_on_the_boundary_and_an_infinite_one_is_flagged():
    huge = jnp.array([1e30, 0, 0, 0])
    np.testing.assert_allclose(make("ball", "none").project(huge), CENTER + np.eye(N)[0], atol=1e-6)
    np.testing.assert_allclose(make("simplex", "none").project(huge), [1.5, 0, 0, 0])
    for shape in DOMAINS:
        assert np.isnan(make(shape, "none").project(-huge * huge)).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"domain": dtc.Simplex(2), "lower": 0}, "Remove domain, or lower and upper"),
        (dict, "Give both lower and upper"),
        (lambda: {"domain": dtc.Ball(np.zeros(2), -1)}, "radius must be one number above 0"),
        (lambda: {"domain": dtc.Ball(0, 1)}, "shape"),
        (lambda: {"domain": dtc.Simplex(2), "initial": np.ones(2)}, "move it inside"),
        (lambda: {"domain": dtc.Simplex(2), "measures": {"cost": jnp.dot}}, "Rename"),
        (lambda: {"domain": dtc.Simplex(2), "measures": {"a": jnp.add}}, "must return a scalar"),
        (lambda: {"domain": dtc.Simplex(2), "measures": {"a": lambda x, _: x[2]}}, "a reads past"),
        (lambda: {"domain": dtc.Simplex(2), "groups": {"a": [0]}}, "exactly once"),
    ],
)
def test_bad_input_names_the_fix(arguments, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.Problem(lambda x, _: x @ x, slots=np.zeros(3), **arguments())


def test_a_shrunk_box_keeps_the_radius_from_each_face_and_no_more():
    box = Box(np.array([0.0, -100, 3]), np.array([1.0, 100, 3]))
    assert (box.room(), box.freedom()) == (0.5, 2)
    np.testing.assert_allclose(list(box.shrunk(0.25)), [[0.25, -99.75, 3], [0.75, 99.75, 3]])
    np.testing.assert_allclose(box.shrunk_point(np.array([0, 50, 3]), 0.25), [0.25, 49.875, 3])
    np.testing.assert_array_equal(box.along(jnp.ones(3)), [1, 1, 0])
    assert np.isnan(box.shrunk(0.5).lower).all()


@pytest.mark.parametrize("shape", DOMAINS)
def test_a_shrunk_ball_or_simplex_is_the_set_scaled_about_its_centre(shape):
    domain = DOMAINS[shape][0]
    center, room = domain.inner_ball()
    point = jnp.asarray(TARGET[0])
    project = jax.jit(lambda radius: domain.shrunk(radius).project(point))
    nearest = domain.project(center + (point - center) / 0.75)
    np.testing.assert_allclose(project(room / 4), domain.shrunk_point(nearest, room / 4), atol=1e-6)
    assert not domain.shrunk(room / 4).is_left(project(room / 4))
    assert domain.shrunk(room / 2).is_left(project(room / 4))
    assert np.isnan(project(room * 1.01)).all()


def test_a_diameter_is_one_number():
    assert dtc.Ball(np.zeros(2), 3.0).diameter() == 6
    assert dtc.Simplex(3, 2.0).diameter() == pytest.approx(8**0.5)
