"""A polytope's projection, derivatives and middle, against CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.bounds import instance_constants

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
N, M, T = 6, 14, 12
KINDS = [
    "plain",
    "corner",
    "repeated",
    "sharp",
    "row_scales",
    "units",
    "equalities",
    "flat",
    "whole",
    "loose",
]


def arrays(kind, seed=0):
    """A, b, (E, e), lower and upper; a point of that polytope; and each variable's unit."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(M, N))
    E = np.zeros((3, N))
    point = random.uniform(-0.3, 0.3, N)
    slack = random.uniform(0.1, 1, M)
    lower = -np.ones(N)
    upper = np.ones(N)
    units = np.ones(N)
    if kind == "corner":  # every row passes through one point
        A[:, 0] = abs(A[:, 0]) + 0.5
        slack *= 0
    if kind == "repeated":
        A[7:] = 3 * A[:7]
        slack[7:] = 3 * slack[:7]
    if kind == "sharp":
        A[1] = -A[0] + 1e-2 * A[1]
        slack[:2] = 0
    if kind == "units":
        units = 10.0 ** np.linspace(-3, 3, N)
    if kind == "equalities":  # one follows from the others, and a variable is pinned
        E[:2] = random.normal(size=(2, N))
        E[2] = E[0] + E[1] / 3
        lower[1] = upper[1] = point[1]
    if kind == "flat":  # with equalities that nobody declared
        A[1] = -3 * A[0]
        A[4] = -A[2] - A[3]
        slack[:5] = 0
    if kind == "whole":
        A = 1.0 * (random.random((M, N)) < 0.3)
        E[0] = 1
        point = 1.0 * (np.arange(N) < 2)
        slack = 1.0 * (slack > 0.3)
        lower *= 0
    if kind == "loose":
        A[N : 2 * N] = -A[:N]
        lower *= 1e12
        upper *= 1e12
    scales = 10.0 ** random.uniform(-8, 8, M) if kind == "row_scales" else np.ones(M)
    b = scales * (A @ point + slack)
    given = (scales[:, None] * A / units, b, (E, E @ point), lower * units, upper * units)
    return given, point * units, units


def polytope(A, b, equal, lower, upper):
    return dtc.Polytope(A, b, equal, lower=lower, upper=upper)


def within(x, A, b, equal, lower, upper):
    sizes = np.abs(A).max(axis=1) + ~A.any(axis=1)
    box = [x >= np.maximum(lower, -1e4), x <= np.minimum(upper, 1e4)]
    return [A / sizes[:, None] @ x <= b / sizes, equal[0] @ x == equal[1], *box]


def solve(objective, constraints):
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL, **tight)


@jax.jit
def project_each(domain, points):
    return jax.vmap(domain.project)(points)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_projection_is_the_nearest_point_in_both_precisions(kind):
    given, point, units = arrays(kind)
    random = np.random.default_rng(1)
    distances = np.r_[0.5, 1, 3, 10 ** random.uniform(-1, 5, 200)][:, None]
    points = np.float32(point + units * distances * random.normal(size=(len(distances), N)))
    single = np.asarray(project_each(polytope(*given), points))
    with jax.enable_x64(True):
        double = np.asarray(project_each(polytope(*given), points.astype(float)))
    sizes = np.abs(points).max(axis=1, keepdims=True) + units.max()
    assert np.all(np.abs(single - double) <= 2e-5 * sizes)
    A, b, (E, e), lower, upper = given
    for found, rounding in ((single, 1e-5), (double, 1e-13)):  # however far the point was
        assert np.all(found @ A.T - b <= rounding * (np.abs(A) @ units + np.abs(found @ A.T)))
        assert np.all(np.abs(found @ E.T - e) <= rounding)
        assert np.all((found >= lower.astype(found.dtype)) & (found <= upper.astype(found.dtype)))
    y = cp.Variable(N)
    limits = within(y, A * units, b, (E, e), lower / units, upper / units)
    for aim, found in zip(points[:3], double, strict=False):
        best = solve(cp.sum_squares(cp.multiply(units, y) - aim) / units.max() ** 2, limits)
        assert np.sum((found - aim) ** 2) / units.max() ** 2 == pytest.approx(best, abs=1e-8)


def test_a_huge_step_lands_on_a_face_and_an_infinite_one_is_flagged():
    triangle = dtc.Polytope([[1, 1]], [1], lower=0, upper=1)
    np.testing.assert_allclose(triangle.project(jnp.array([1e30, 1e29])), [1, 0], atol=1e-6)
    assert np.isnan(triangle.project(jnp.array([np.inf, 0]))).all()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "whole"])
def test_the_inner_ball_the_freedom_and_the_points_inside(kind, float64):
    given, _, units = arrays(kind)
    A, b, (E, e), lower, upper = given
    domain = polytope(*given)
    level = {"equalities": [*E[:2], np.eye(N)[1]], "flat": A[[0, 2, 3]]}.get(kind)
    null = np.eye(N) if level is None else np.eye(N) - np.linalg.pinv(level) @ np.array(level)
    assert domain.freedom() == round(np.trace(null))
    np.testing.assert_allclose(domain.interior.equalities.null, null, atol=1e-12)
    y = cp.Variable(N)
    radius = cp.Variable()
    room = radius * units.min()
    margins = np.linalg.norm(null, axis=1) / units * room
    sizes = np.abs(A * units).max(axis=1) + ~A.any(axis=1)
    rows = (A * units @ y + np.linalg.norm(A @ null, axis=1) * room - b) / sizes <= 0
    box = [
        y - margins >= np.maximum(lower / units, -1e3),
        y + margins <= (upper / units).clip(max=1e3),
    ]
    best = -solve(-radius, [rows, E @ y == e, *box]) * units.min()
    assert domain.room() == pytest.approx(best, rel=1e-6)
    points = domain.inside(np.random.default_rng(0).uniform(size=(40, N)))
    assert max(domain.excess(point).max() for point in points) <= 1e-12
    assert np.linalg.matrix_rank((points - points[0]) / units, 1e-9) == domain.freedom()


def test_a_row_that_pins_variables_at_0_keeps_a_moderate_excess():
    given, *_ = arrays("whole")
    assert np.abs(polytope(*given).excess(np.ones(N))).max() < 1e3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ([[1, 1], [1, 0], [-1, -1]], [1, 1, -1.001]),
            "empty: .* of row 0 of A, row 2 of A. Check",
        ),
        (([[1, 1]], [-1]), r"empty: .* of row 0 of A, lower\[0\], lower\[1\]. Check"),
        (([[0, 0]], [-1]), "empty: .* of row 0 of A. Check"),
        ((None, None, ([[1, 1], [2, 2]], [1, 2.001])), "empty: .* row 0 of E, row 1 of E. Check"),
        (([[1, 1]], [0.5], ([[1, 1]], [1])), "empty: .* row 0 of A, row 0 of E. Check"),
        (([1, 1], [1]), r"A of shape \(m, n\)"),
        (([[1, 1, 1]], [1]), "The box has 2 variables"),
        (([[1, 1]], [np.inf]), "b must hold finite numbers"),
        (([[1, 1]], [1], np.ones((2, 2))), r"the pair \(E, e\)"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.Polytope(*arguments, lower=0, upper=np.ones(2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["repeated", "equalities"])
def test_derivatives_in_the_point_the_arrays_and_the_radius(kind, float64):
    (A, b, (E, e), lower, upper), point, _ = arrays(kind)
    random = np.random.default_rng(2)
    aim = point + 2 * random.normal(size=N)
    turn = random.normal(size=(N, N))
    way = random.normal(size=N)

    @jax.jit
    def nearest(changes):
        skew = np.eye(N) + changes[0] * turn  # the same for all rows, so that they stay dependent
        limits = (b + changes[1] * A @ way, e + changes[1] * E @ way)
        box = (lower + changes[2] * way, upper + changes[2] * way)
        domain = polytope(A @ skew, limits[0], (E @ skew, limits[1]), *box)
        return domain.shrunk(0.05 + changes[3]).project(aim + changes[4] * way) + domain.along(way)

    zero = np.zeros(5)
    expected = np.transpose([(nearest(step) - nearest(-step)) / 2e-6 for step in 1e-6 * np.eye(5)])
    assert np.all(np.abs(expected[:, [0, 1, 3]]).max(axis=0) > 1e-3)
    np.testing.assert_allclose(jax.jacfwd(nearest)(zero), expected, atol=1e-7)
    np.testing.assert_allclose(jax.jacrev(nearest)(zero), expected, atol=1e-7)


GIVEN, POINT, _ = arrays("equalities")
AIMS = POINT + np.random.default_rng(3).normal(size=(T, N)) / 3 + np.linspace(-1, 2, N)
LIMITS = {"affine": lambda x: x[0] + x[5] - 0.1, "curved": lambda x: x[0] ** 2 + x[5] ** 2 - 0.1}


def problem_on(domain, limit="affine", aims=AIMS):
    return dtc.Problem(
        lambda x, aim: jnp.sum((x - aim) ** 2),
        lambda x, _: LIMITS[limit](x)[None],
        domain=domain,
        slots=aims,
        affine=limit == "affine",
    )


@pytest.mark.slow
@pytest.mark.parametrize("limit", LIMITS)
def test_each_step_of_dtc_oco_and_coldq_solves_its_subproblem(limit):
    problem = problem_on(polytope(*GIVEN), limit)
    x = cp.Variable(N)
    g = LIMITS[limit]
    run = dtc.simulate(problem, dtc.DTCOCO(1.0, 0.5), 1)
    coldq = dtc.simulate(problem, dtc.COLDQ(1.0), 1)
    assert run.status == coldq.status == 0
    played = np.asarray(run.decisions, float)
    other = np.asarray(coldq.decisions, float)
    for t in range(2, T, 3):
        old = played[t - 1]
        price = float(run.queues[t - 1, 0]) + g(old)
        step = 2 * (old - AIMS[t - 1]) @ x + price * g(x) + 1.5 * cp.sum_squares(x - old)
        solve(step, within(x, *GIVEN))
        np.testing.assert_allclose(played[t], x.value, atol=1e-4)
        old = other[t - 1]
        step = 2 * (old - AIMS[t - 1]) @ x + t**0.5 * cp.sum_squares(x - old)
        solve(step + float(coldq.queues[t, 0]) * cp.pos(g(x)), within(x, *GIVEN))
        np.testing.assert_allclose(other[t], x.value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "algorithm"),
    [
        ("curved", lambda size: dtc.DTCOCO(size, 0.5)),
        ("affine", lambda size: dtc.Bandit(dtc.COLDQ(size), size / 50)),
    ],
)
def test_a_runs_gradient_matches_finite_differences(limit, algorithm, float64):
    @jax.jit
    def cost(at):
        domain = polytope(GIVEN[0], GIVEN[1] + at[0], *GIVEN[2:])
        run = dtc.simulate(problem_on(domain, limit), algorithm(at[1]), 2, key=jax.random.key(0))
        return run.losses.mean()

    at = np.array([0, 2.0])
    expected = [(cost(at + step) - cost(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert np.all(np.abs(expected) > 1e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(cost))(at), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_polytope_that_turns_out_empty_under_a_transformation_gives_status_2():
    def status(shift):
        domain = polytope(GIVEN[0], np.float32(GIVEN[1]) + shift, *GIVEN[2:])
        return dtc.simulate(problem_on(domain), dtc.DTCOCO(1.0, 0.5)).status

    assert jax.jit(jax.vmap(status))(jnp.array([0, -5.0])).tolist() == [0, 2]


@pytest.mark.slow
def test_the_constants_are_bounds_and_say_so(float64):
    domain = polytope(*GIVEN)
    found = instance_constants(problem_on(domain), np.zeros((T, N)), 0.1)
    points = np.asarray(project_each(domain, 100 * np.random.default_rng(1).normal(size=(203, N))))
    reached = {
        "D": max(np.linalg.norm(2 * (points - aim), axis=1).max() for aim in AIMS),
        "G": np.abs(LIMITS["affine"](points.T)).max(),
        "R": np.linalg.norm(points[:, None] - points, axis=2).max(),
    }
    for name, value in reached.items():
        assert found[name].value >= value
        assert found[name].source == "bound"
    assert found["beta"].source == "bound"
    assert found["R"].value == pytest.approx(np.linalg.norm(np.ptp(points, axis=0)), rel=1e-5)


def drawn(key, horizon):
    rows_key, aims_key = jax.random.split(key)
    A = jax.random.normal(rows_key, (M, N))
    domain = dtc.Polytope(A, jnp.ones(M), (np.ones((1, N)), [0.5]), lower=-1, upper=1)
    return problem_on(domain, aims=1 + jax.random.normal(aims_key, (horizon, N)))


@pytest.mark.slow
def test_a_sweep_on_polytopes_drawn_from_the_seeds_is_fused_and_equals_simulate():
    spec = {"horizon": T, "seeds": 10, "delay": 2, "regret": False, "backend": "fused"}
    spec["scenario"] = {"name": f"{__file__}:drawn"}
    spec["algorithm"] = {"dtc_oco": {"alpha": [1.0, 3.0], "eta": 0.5, "gamma": 1}}
    costs = dtc.sweep(spec)["dtc_oco"]["mean_cost"].sel(alpha=3.0, seed=9).item()
    run = dtc.simulate(drawn(jax.random.key(9), T), dtc.DTCOCO(3.0, 0.5), 2)
    assert costs == pytest.approx(float(run.losses.mean()), rel=1e-5)
