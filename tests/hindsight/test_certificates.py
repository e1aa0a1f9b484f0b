"""A certified benchmark is the optimum, whatever the scales; and most are certified."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from family import KINDS, LOSSES, Member
from scipy.optimize import linprog

import dtcoco_jax as dtc
from dtcoco_jax.hindsight import solve_benchmarks, sparse_solver

AIMS = np.random.default_rng(0).uniform(-1, 1, (8, 3))


def steep_penalty(fine):
    random = np.random.default_rng(0)
    slots = {"demand": random.uniform(0.5, 1.5, 40), "price": random.uniform(1, 2, (40, 4))}

    def loss(x, s):
        return s["price"] @ x + fine * jnp.maximum(s["demand"] - x.sum(), 0)

    least = slots["demand"] * slots["price"].min(1)
    return dtc.Problem(loss, None, 0.0, jnp.full(4, 2.0), slots), least


@pytest.mark.slow
@pytest.mark.parametrize("fine", [1e5, 1e6, 1e9])
def test_a_steep_penalty(fine):
    problem, least = steep_penalty(fine)
    np.testing.assert_allclose(dtc.dynamic_benchmark(problem).losses, least, rtol=1e-6)
    assert least.sum() == pytest.approx(49.65, abs=0.005)


@pytest.mark.slow
def test_a_lasso_with_an_unscaled_feature():
    random = np.random.default_rng(0)
    features = random.normal(size=(2000, 5))
    labels = (features @ random.normal(size=5) + 0.5 * random.normal(size=2000)).astype(np.float32)
    slots = (features * [1, 1, 1, 10, 1e4]).astype(np.float32), labels
    loss = lambda w, s: (s[0] @ w - s[1]) ** 2 + 0.1 * jnp.abs(w).sum()  # noqa: E731
    best = dtc.static_benchmark(dtc.Problem(loss, None, -10.0, jnp.full(5, 10.0), slots))
    w = cp.Variable(5, bounds=[-10, 10])
    total = cp.sum_squares(slots[0] @ w - labels) + 200 * cp.norm1(w)
    assert best.losses.sum() == pytest.approx(cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL))
    assert best.losses.sum() == pytest.approx(1083.38, abs=0.005)


@pytest.mark.slow
def test_a_long_programme_with_kinks():
    rows = np.asarray(jax.random.normal(jax.random.key(0), (1000, 10)), float)
    problem = dtc.Problem(
        lambda x, s: jnp.abs(s @ x - 1) + 0.1 * jnp.abs(x).sum(),
        lambda x, s: jnp.stack([x.sum() + 0.3 * s[0] + 0.1]),
        -1.0,
        jnp.ones(10),
        rows,
    )
    x = cp.Variable(rows.shape, bounds=[-1, 1])
    total = cp.norm1(cp.sum(cp.multiply(rows, x), 1) - 1) + 0.1 * cp.sum(cp.abs(x))
    limit = cp.sum(x) + np.sum(0.3 * rows[:, 0] + 0.1) <= 0
    least = cp.Problem(cp.Minimize(total), [limit]).solve(cp.CLARABEL)
    assert dtc.dynamic_benchmark(problem, long_term=True).losses.sum() == pytest.approx(least)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_scales_from_one_to_ten_million(loss):
    scales = [{name: 1e7} for name in ("feature", "fine", "box")]
    scales.append({"feature": 1e2, "fine": 1e4, "box": 1e3})
    certified = []
    for seed, scale in enumerate(scales):
        member = Member(loss, seed, **scale)
        for kind, (solve, long_term) in KINDS.items():
            found = solve(member.problem(), long_term)
            certified.append(np.all(found.feasible))
            if certified[-1]:
                assert found.losses.sum() == pytest.approx(member.optimum(kind), rel=1e-6)
    assert np.mean(certified) >= 0.9


@pytest.mark.slow
def test_a_solver_that_stops_short_gives_no_number(monkeypatch):
    """Its point costs 0.01% too much, which is nothing beside the loss's range."""
    problem, least = steep_penalty(1e6)
    exact = sparse_solver.conic_step

    def overshoot(programme, at, *rest):
        step = exact(programme, at, *rest)
        return step._replace(move=step.move + 1e-4 * (at.point[: len(step.move)] + step.move))

    monkeypatch.setattr(sparse_solver, "conic_step", overshoot)
    monkeypatch.setattr(sparse_solver, "polished", lambda _, at, h, y, units: (0 * at.point, y))
    monkeypatch.setattr(sparse_solver, "_MOST_STEPS", 3)
    monkeypatch.setattr("dtcoco_jax.hindsight.benchmarks._smooth", lambda *_: None)
    found, (floor, ceiling) = solve_benchmarks(problem, ["long_term_dynamic"])[0][
        "long_term_dynamic"
    ]
    assert not found.certified and np.isnan(found.losses).all()
    assert floor <= least.sum() * (1 + 1e-12) < ceiling < 1.001 * least.sum()


@pytest.mark.slow
def test_a_small_smooth_optimum_in_a_wide_box():
    loss = lambda x, aim: jnp.sum((x - aim) ** 2) + 1e-8 * x[0] ** 2  # noqa: E731
    found = dtc.dynamic_benchmark(dtc.Problem(loss, None, -1e9, np.full(3, 1e9), AIMS))
    np.testing.assert_allclose(found.losses, 1e-8 * AIMS[:, 0] ** 2, rtol=1e-5)


@pytest.mark.slow
def test_a_constraint_holds_in_a_narrow_box_far_from_zero():
    limit = lambda x, _: x - (1e7 + 0.5)  # noqa: E731
    loss = lambda x, aim: jnp.abs(x[0] - 1e7 - aim)  # noqa: E731
    problem = dtc.Problem(loss, limit, 1e7, np.full(1, 1e7 + 1), np.array([0.505, 0.9]))
    np.testing.assert_allclose(dtc.dynamic_benchmark(problem).losses, [0.005, 0.4], rtol=1e-5)


# Each with its least value in a slot, over [-1, 1]³.
WAYS_TO_WRITE = {
    "an optimum of 0": (lambda x, a: 1e4 * jnp.abs(x - a).sum(), lambda a: 0),
    "a negated minimum": (lambda x, a: -jnp.where(x < a, x, a).sum(), lambda a: -a.sum()),
    "a masked maximum": (
        lambda x, a: jnp.where(np.array([True, False, True]), abs(x - a) + a, -np.inf).max(),
        lambda a: a[::2].max(),
    ),
    "norms of rows": (
        lambda x, a: jnp.linalg.norm(jnp.stack([x - a, 3 * x]), axis=1).sum(),
        np.linalg.norm,
    ),
    "a norm of hinges": (
        lambda x, a: jnp.linalg.norm(jnp.maximum(a - x + 1, 0)),
        lambda a: np.linalg.norm(np.maximum(a, 0)),
    ),
    "kinks that cancel": (
        lambda x, a: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x))) - 0.6 * x),
        lambda a: 3 * (np.log(2.5) - 0.6 * np.log(1.5)),
    ),
    "a choice that is no maximum": (
        lambda x, a: jnp.where(x > -5, x, -x).sum(),
        lambda a: -3,
    ),
    "an entropy": (
        lambda x, a: jnp.sum((x + 1) * jnp.log(x + 1) + 0.5 * abs(x)),
        lambda a: 3 * (0.5 - np.exp(-0.5)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WAYS_TO_WRITE)
def test_ways_to_write_a_kink(name):
    loss, least = WAYS_TO_WRITE[name]
    found = dtc.dynamic_benchmark(dtc.Problem(loss, None, -1.0, np.ones(3), AIMS))
    np.testing.assert_allclose(found.losses, [least(a) for a in AIMS], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("free", [0, 2])
def test_kinks_with_pinned_variables_and_slots_that_nothing_serves(free):
    upper = np.where(np.arange(3) < free, 1.0, 0.25)
    lower = np.where(np.arange(3) < free, -1.0, 0.25)
    limits = np.linspace(-0.5, 2, len(AIMS))
    problem = dtc.Problem(
        lambda x, s: s[0] @ x,
        lambda x, s: jnp.abs(x).sum(keepdims=True) - s[1],
        lower,
        upper,
        (AIMS, limits),
    )
    signs = np.stack(np.meshgrid(*[[-1, 1]] * 3), -1).reshape(-1, 3)
    least = [
        linprog(aim, signs, np.full(8, limit), bounds=np.c_[lower, upper]).fun
        for aim, limit in zip(AIMS, limits, strict=True)
    ]
    found = dtc.dynamic_benchmark(problem)
    assert found.certified.all() and 0 < found.feasible.sum() < len(AIMS)
    np.testing.assert_allclose(found.losses, np.array(least, float), rtol=1e-6)
    static = dtc.static_benchmark(problem)
    assert static.certified and not static.feasible


@pytest.mark.slow
def test_agents_with_kinks_are_measured_against_one_common_decision():
    rows = np.random.default_rng(1).normal(size=(10, 3, 4)) * [1, 1, 1, 1e4]
    problem = dtc.Problem(
        lambda w, s: jnp.maximum(0, 1 - s @ w) + (s @ w) ** 2 + 0.1 * jnp.abs(w).sum(),
        lambda w, s: jnp.stack([s[:3] @ w[:3] - 0.1]),
        -5.0,
        np.full(4, 5.0),
        rows,
        agents=dtc.Agents.on_graph(np.ones((3, 3))),
    )

    def least(slots):
        w = cp.Variable(4, bounds=[-5, 5])
        flat = slots.reshape(-1, 4)
        fit = cp.sum(cp.pos(1 - flat @ w)) + cp.sum_squares(flat @ w)
        total = cp.Minimize(fit / 3 + 0.1 * len(slots) * cp.norm1(w))
        return cp.Problem(total, [flat[:, :3] @ w[:3] <= 0.1]).solve(cp.CLARABEL)

    assert dtc.static_benchmark(problem).losses.sum() == pytest.approx(least(rows))
    by_slot = [least(slot[None]) for slot in rows]
    np.testing.assert_allclose(dtc.dynamic_benchmark(problem).losses, by_slot, rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_of_a_lasso_on_a_real_trace(shared_data):
    """It forecasts one series from its own last count, unscaled, and from four scaled others."""
    horizon = 300
    counts = np.array(dtc.read_trace(shared_data / "tweet_volume.csv")[: horizon + 1], np.float32)
    features = np.c_[counts[:-1, 1:5] / counts[:, 1:5].std(0), 100 * counts[:-1, 0]]
    labels = counts[1:, 0]

    def make(key, horizon):
        return dtc.Problem(
            lambda w, s: (s[0] @ w - s[1]) ** 2 + 0.1 * jnp.abs(w).sum(),
            lambda w, s: jnp.stack([s[0] @ w - 0.9 * s[1]]),
            -10.0,
            jnp.full(5, 10.0),
            (features, labels),
            affine=True,
        )

    spec = {"horizon": horizon, "regret": list(KINDS), "scenario": {"name": make}}
    runs = dtc.sweep(spec | {"algorithm": {"dtc_oco": {"alpha": 1e10, "eta": 1e10}}})["dtc_oco"]
    unit = np.array([1, 1, 1, 1, 1e-4])
    for kind in KINDS:
        scaled = cp.Variable((1 if kind.endswith("static") else horizon, 5))
        w = np.ones((horizon, 1)) @ scaled if kind.endswith("static") else scaled
        w = w @ np.diag(unit)
        guesses = cp.sum(cp.multiply(features, w), 1)
        over = guesses - 0.9 * labels.astype(float)
        limits = [cp.abs(w) <= 10, (cp.sum(over) if kind.startswith("long") else over) <= 0]
        total = cp.sum_squares(guesses - labels) + 0.1 * cp.sum(cp.abs(w))
        least = cp.Problem(cp.Minimize(total), limits).solve(cp.CLARABEL)
        assert horizon * runs[f"{kind}_benchmark_cost"].item() == pytest.approx(least)
        regret = horizon * runs["mean_cost"].item() - least
        assert runs[f"{kind}_regret"].item() == pytest.approx(regret, rel=1e-5)
