"""Losses with kinks, and the long-term benchmarks, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.engine.collecting import _Warning

T, M, N = 20, 3, 5
RANDOM = np.random.default_rng(7)
ROWS, AIMS = RANDOM.normal(size=(T, M, N)), RANDOM.normal(size=(T, M))
PRICES = RANDOM.normal(size=(T, 2, N)) + 0.7
LIMITS = PRICES.mean(2) * 0.5 + 0.05 + np.abs(PRICES.mean(2)) * 0.5
"""The simplex's centre, and 0, meet every constraint."""

# Each as a user writes it, and in CVXPY, of the residuals r and the decision x.
LOSSES = {
    "hinge": (lambda r, x: jnp.maximum(0, 1 - r).sum(), lambda r, x: cp.sum(cp.pos(1 - r))),
    "relu": (lambda r, x: jax.nn.relu(r).sum(), lambda r, x: cp.sum(cp.pos(r))),
    "absolute": (lambda r, x: jnp.abs(r).sum(), lambda r, x: cp.norm1(r)),
    "pinball": (
        lambda r, x: jnp.where(r > 0, 0.9 * r, -0.1 * r).sum(),
        lambda r, x: cp.sum(cp.maximum(0.9 * r, -0.1 * r)),
    ),
    "lasso": (
        lambda r, x: r @ r + 0.8 * jnp.linalg.norm(x, 1),
        lambda r, x: cp.sum_squares(r) + 0.8 * cp.norm1(x),
    ),
    "maximum": (lambda r, x: r.max(), lambda r, x: cp.max(r)),
    "logistic": (lambda r, x: jax.nn.softplus(r).sum(), lambda r, x: cp.sum(cp.logistic(r))),
    "linear": (lambda r, x: r.sum(), lambda r, x: cp.sum(r)),
}
DOMAINS = {
    "box": ({"lower": -1.0, "upper": np.ones(N)}, lambda x: [cp.abs(x) <= 1]),
    "ball": ({"domain": dtc.Ball(np.zeros(N), 0.8)}, lambda x: [cp.norm(x) <= 0.8]),
    "simplex": ({"domain": dtc.Simplex(N)}, lambda x: [x >= 0, cp.sum(x) == 1]),
}
KINDS = {
    "static": (dtc.static_benchmark, False),
    "dynamic": (dtc.dynamic_benchmark, False),
    "long_term_static": (dtc.static_benchmark, True),
    "long_term_dynamic": (dtc.dynamic_benchmark, True),
}


def problem(loss, domain, curved=0.0, limits=LIMITS):
    return dtc.Problem(
        lambda x, s: LOSSES[loss][0](s[0] @ x - s[1], x),
        lambda x, s: s[2] @ x - s[3] + (curved * (x @ x - 0.3) if curved else 0),
        slots=(ROWS, AIMS, PRICES, limits),
        **DOMAINS[domain][0],
    )


def optimum(loss, domain, kind, curved=0.0):
    xs = [cp.Variable(N)] * T if kind.endswith("static") else [cp.Variable(N) for _ in range(T)]
    total = sum(LOSSES[loss][1](ROWS[t] @ x - AIMS[t], x) for t, x in enumerate(xs))
    rows = [
        PRICES[t] @ x - LIMITS[t] + curved * (cp.sum_squares(x) - 0.3) for t, x in enumerate(xs)
    ]
    limits = [sum(rows) <= 0] if kind.startswith("long") else [row <= 0 for row in rows]
    inside = [each for x in dict.fromkeys(xs) for each in DOMAINS[domain][1](x)]
    return cp.Problem(cp.Minimize(total), limits + inside).solve(cp.CLARABEL)


def assert_optimal(loss, domain, kind, curved=0.0):
    solve, long_term = KINDS[kind]
    found, right = (
        solve(problem(loss, domain, curved), long_term),
        optimum(loss, domain, kind, curved),
    )
    assert np.all(found.feasible)
    assert found.losses.sum() == pytest.approx(right, rel=1e-5, abs=1e-6)
    assert found.losses.sum() - right <= np.sum(found.gap) + 1e-6
    assert (found.constraints.mean(0) if long_term else found.constraints).max() < 1e-8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_hinge_loss_on_a_box(kind):
    assert_optimal("hinge", "box", kind)


@pytest.mark.slow
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_on_every_domain(loss, domain):
    for kind in KINDS:
        assert_optimal(loss, domain, kind)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "absolute"])
def test_a_curved_constraint(loss):
    for kind in KINDS:
        assert_optimal(loss, "box", kind, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [dtc.static_benchmark, dtc.dynamic_benchmark])
def test_a_sum_that_cannot_be_met_is_proved_infeasible(solve):
    found = solve(problem("logistic", "box", limits=LIMITS - 9), long_term=True)
    assert found.certified and not found.feasible and np.isnan(found.losses).all()


@pytest.mark.slow
def test_a_sweep_stores_only_the_benchmarks_that_it_names(tmp_path):
    spec = {"horizon": T, "seeds": 4, "delay": [1, 2], "regret": ["long_term_dynamic"]}
    spec |= {"scenario": {"name": lambda key, horizon: problem("hinge", "box")}}
    spec |= {"algorithm": {"dtc_oco": {"alpha": [2, 4], "eta": 1}, "saddle_point": {}}}
    results = dtc.sweep(spec, tmp_path)
    runs = results["dtc_oco"]
    least = optimum("hinge", "box", "long_term_dynamic")
    np.testing.assert_allclose(
        runs["long_term_dynamic_regret"], T * runs["mean_cost"] - least, 1e-4
    )
    last = runs["long_term_dynamic_regret_curve"].isel(point=-1)
    np.testing.assert_allclose(last, runs["long_term_dynamic_regret"], 1e-4)
    assert not {"static_regret", "dynamic_regret", "long_term_static_regret"} & set(runs)
    assert len(dtc.compare(results)) == 4

    more = dtc.sweep(spec | {"seeds": 5}, tmp_path, extend=True)["dtc_oco"]
    assert more["long_term_dynamic_regret"].notnull().all()


def test_long_benchmarks_are_announced_once_with_the_setting_that_avoids_them(caplog):
    warn = _Warning(("static", "dynamic"), runs_seconds=2.0, saved=True)
    for passed, left in ((1, 900), (9, 20), (10, 700), (11, 700)):
        warn(passed, left)
    (message,) = caplog.messages
    assert "runs are saved" in message and "12 min" in message and 'regret = ["static"]' in message
