"""Small problems in which one feature, one penalty or the box is out of scale, and their optima.

CVXPY is given each in units that suit it, as someone who knows the problem would write it.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import dtcoco_jax as dtc

T, M, N = 5, 6, 4
KINDS = {
    "static": (dtc.static_benchmark, False),
    "dynamic": (dtc.dynamic_benchmark, False),
    "long_term_static": (dtc.static_benchmark, True),
    "long_term_dynamic": (dtc.dynamic_benchmark, True),
}
# Each as a user writes it, and in CVXPY, of the residuals r and the decision x.
LOSSES = {
    "hinge": (lambda r, x: jnp.maximum(0, 1 - r).sum(), lambda r, x: cp.sum(cp.pos(1 - r))),
    "absolute": (lambda r, x: jnp.abs(r).sum(), lambda r, x: cp.norm1(r)),
    "pinball": (
        lambda r, x: jnp.where(r > 0, 0.9 * r, -0.1 * r).sum(),
        lambda r, x: cp.sum(cp.maximum(0.9 * r, -0.1 * r)),
    ),
    "lasso": (
        lambda r, x: r @ r + 0.8 * jnp.linalg.norm(x, 1),
        lambda r, x: cp.sum_squares(r) + 0.8 * cp.norm1(x),
    ),
    "worst": (lambda r, x: jnp.abs(r).max(), lambda r, x: cp.norm_inf(r)),
    "distance": (lambda r, x: jnp.linalg.norm(r), lambda r, x: cp.norm(r)),
    "logistic with l1": (
        lambda r, x: jax.nn.softplus(r).sum() + 0.3 * jnp.abs(x).sum(),
        lambda r, x: cp.sum(cp.logistic(r)) + 0.3 * cp.norm1(x),
    ),
    "squares": (lambda r, x: r @ r, lambda r, x: cp.sum_squares(r)),
}


class Member(NamedTuple):
    loss: str
    seed: int = 0
    feature: float = 1.0
    fine: float = 1.0
    box: float = 1.0

    def data(self):
        random = np.random.default_rng(self.seed)
        slots = {
            "rows": random.normal(size=(T, M, N)),
            "aims": random.normal(size=(T, M)),
            "prices": random.normal(0.7, size=(T, 2, N)) * (np.arange(N) < N - 1),
            "limits": random.uniform(0.1, 0.5, (T, 2)),
            "demand": random.uniform(-0.5, 0, T),
            "fine": np.full(T, self.fine),
        }
        slots["rows"][..., -1] *= self.feature
        return {name: each.astype(np.float32).astype(float) for name, each in slots.items()}

    def problem(self):
        def loss(x, s):
            value = LOSSES[self.loss][0](s["rows"] @ x - s["aims"], x)
            if self.loss == "squares":  # it stays smooth, with its fine on the square
                return value + s["fine"] * (s["demand"] - x[0] - x[1]) ** 2
            return value + s["fine"] * jnp.maximum(s["demand"] - x[0] - x[1], 0)

        upper = np.full(N, 2 * self.box)
        limit = lambda x, s: s["prices"] @ x - s["limits"]  # noqa: E731
        return dtc.Problem(loss, limit, -upper, upper, self.data(), affine=True)

    def optimum(self, kind):
        s = self.data()
        unit = np.r_[np.ones(N - 1), 1 / self.feature]
        scaled = cp.Variable((1 if kind.endswith("static") else T, N))
        xs = [cp.multiply(unit, scaled[t % scaled.shape[0]]) for t in range(T)]
        total = sum(
            LOSSES[self.loss][1](s["rows"][t] @ x - s["aims"][t], x) for t, x in enumerate(xs)
        )
        short = s["demand"] - scaled[:, 0] - scaled[:, 1]
        rows = [s["prices"][t] @ x - s["limits"][t] for t, x in enumerate(xs)]
        limits = [sum(rows) <= 0] if kind.startswith("long") else [row <= 0 for row in rows]
        # Beyond these sizes no bound binds, and the fine is never paid: both are checked below.
        reach = np.minimum(2 * self.box / unit, 1e3)
        limits.append(cp.abs(scaled) <= np.tile(reach, (scaled.shape[0], 1)))
        if self.loss == "squares":
            total += s["fine"][0] * cp.sum_squares(short)
        else:
            total += min(s["fine"][0], 1e3) * cp.sum(cp.pos(short))
        program = cp.Problem(cp.Minimize(total), limits)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            program.solve(cp.CLARABEL)
        assert self.loss == "squares" or self.fine <= 1e3 or short.value.max() < 1e-7
        assert self.loss == "hinge" or abs(scaled.value).max() < 900
        return program.value
