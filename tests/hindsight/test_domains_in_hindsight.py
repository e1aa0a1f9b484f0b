"""All four benchmarks on a polytope and on a user's own set, against CVXPY."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from family import KINDS

import dtcoco_jax as dtc

T, N = 6, 24
RANDOM = np.random.default_rng(3)
ROWS = RANDOM.normal(size=(T, 4, N)).astype(np.float32)
AIMS = RANDOM.normal(3, size=(T, 4)).astype(np.float32)
PRICES = RANDOM.normal(size=(T, N)).astype(np.float32)
SIDES = np.geomspace(0.5, 50, N)
FACES = RANDOM.normal(size=(93, N)) / SIDES
TOTALS = np.kron(np.eye(3), np.ones(N // 3))
MEMBER = np.full(N, 0.02)
"""Every domain holds it, and it meets every constraint."""
LIMITS = FACES @ MEMBER + RANDOM.uniform(0.05, 0.5, len(FACES))

# Each as a user writes it, and in CVXPY, of the residuals r.
LOSSES = {
    "smooth": (lambda r: r @ r, cp.sum_squares),
    "kinked": (lambda r: jnp.abs(r).sum(), cp.norm1),
}


def on_quarter_ball(x):
    x = jnp.maximum(x, 0)
    return x / jnp.sqrt(jnp.maximum(x @ x, 1))


def on_l1_ball(x):
    sums = jnp.cumsum(jnp.sort(abs(x))[::-1]) - 1
    cut = jnp.maximum(jnp.max(sums / jnp.arange(1, len(x) + 1)), 0)
    return jnp.sign(x) * jnp.maximum(abs(x) - cut, 0)


DOMAINS = {
    "polytope": (
        lambda: dtc.Polytope(FACES, LIMITS, (TOTALS, TOTALS @ MEMBER), lower=-SIDES, upper=SIDES),
        lambda x: [FACES @ x <= LIMITS, TOTALS @ x == TOTALS @ MEMBER, cp.abs(x) <= SIDES],
    ),
    "curved set": (
        lambda: dtc.ConvexSet(
            on_quarter_ball, lower=0, upper=np.ones(N), excess=lambda x: x @ x - 1
        ),
        lambda x: [x >= 0, cp.norm(x) <= 1],
    ),
    "kinked set": (
        lambda: dtc.ConvexSet(
            on_l1_ball, lower=-1, upper=np.ones(N), excess=lambda x: abs(x).sum() - 1
        ),
        lambda x: [cp.norm1(x) <= 1],
    ),
}


def problem(loss, domain):
    return dtc.Problem(
        lambda x, s: LOSSES[loss][0](s[0] @ x - s[1]) + s[2] @ x,
        lambda x, s: jnp.stack([-s[2] @ (x - MEMBER) - 0.05]),
        domain=domain,
        slots=(ROWS, AIMS, PRICES),
        affine=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_benchmark_equals_cvxpys(loss, domain):
    make, inside = DOMAINS[domain]
    ours = problem(loss, make())
    for kind, (solve, long_term) in KINDS.items():
        xs = [cp.Variable(N)] * T if kind.endswith("static") else [cp.Variable(N) for _ in range(T)]
        total = sum(
            LOSSES[loss][1](ROWS[t] @ x - AIMS[t]) + PRICES[t] @ x for t, x in enumerate(xs)
        )
        rows = [-PRICES[t] @ (x - MEMBER) - 0.05 for t, x in enumerate(xs)]
        limits = [sum(rows) <= 0] if long_term else [row <= 0 for row in rows]
        limits += [each for x in dict.fromkeys(xs) for each in inside(x)]
        least = cp.Problem(cp.Minimize(total), limits).solve(cp.CLARABEL)
        assert solve(ours, long_term).losses.sum() == pytest.approx(least, rel=1e-6), kind


@pytest.mark.slow
def test_a_set_without_excess_has_no_regret():
    """Its box's optimum would pass for one."""
    bare = problem("smooth", dtc.ConvexSet(on_quarter_ball, lower=0, upper=np.ones(N)))
    with pytest.raises(dtc.InputError, match="excess"):
        dtc.static_benchmark(bare)
    spec = {"horizon": T, "scenario": {"name": lambda key, horizon: bare}}
    runs = dtc.sweep(spec | {"algorithm": {"dtc_oco": {"alpha": 9, "eta": 9}}})["dtc_oco"]
    assert runs["static_regret"].isnull().all() and runs["mean_cost"].notnull().all()
    assert "excess" in runs["static_regret_reason"].item()


@pytest.mark.slow
def test_a_polytope_with_a_row_whose_terms_are_all_zero():
    """The row pins two variables at 0, where no relative tolerance can pass."""
    shares = dtc.Polytope([[1, 1, 0, 0]], [0], ([[1, 1, 1, 1]], [1]), lower=0, upper=1)
    aims = np.array([[0.5, 0.5, 0.2, 0.3], [0.1, 0, 2, 0]])
    found = dtc.dynamic_benchmark(
        dtc.Problem(lambda x, a: abs(x - a).sum(), domain=shares, slots=aims)
    )
    np.testing.assert_allclose(found.losses, [1.5, 1.1], rtol=1e-6)
