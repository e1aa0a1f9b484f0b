"""The algorithms as plain float64 loops, straight from their formulas, and random problems."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import dtcoco_jax as dtc


@dataclass
class Quadratic:
    """f_t(x) = |x - target_t|², and g_t(x) = curve @ x² + slope_t @ x + offset_t."""

    target: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    curve: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def random(cls, seed, curved, horizon=60, size=3, constraints=2):
        rng = np.random.default_rng(seed)
        return cls(
            target=rng.normal(0.4, 0.8, (horizon, size)),
            slope=rng.normal(0, 0.6, (constraints, size))
            + rng.normal(0, 0.2, (horizon, constraints, size)),
            offset=rng.uniform(-0.4, 0.1, (horizon, constraints)),
            curve=rng.uniform(0.1, 1.5, (constraints, size)) * curved,
            lower=np.r_[0, rng.uniform(-0.8, -0.2, size - 1)],
            upper=rng.uniform(0.3, 0.9, size),
        )

    def problem(self):
        curved = bool(self.curve.any())

        def constraint(x, slot):
            affine = slot["slope"] @ x + slot["offset"]
            return affine + self.curve @ x**2 if curved else affine

        return dtc.Problem(
            lambda x, slot: jnp.sum((x - slot["target"]) ** 2),
            constraint,
            self.lower,
            self.upper,
            {"target": self.target, "slope": self.slope, "offset": self.offset},
            affine=not curved,
        )

    def gradient(self, t, x):
        return 2 * (x - self.target[t])

    def g(self, t, x):
        return self.curve @ x**2 + self.slope[t] @ x + self.offset[t]

    def jacobian(self, t, x):
        return 2 * self.curve * x + self.slope[t]

    def clip(self, x):
        return np.clip(x, self.lower, self.upper)

    def empty(self):
        return np.tile(self.clip(0), (len(self.target), 1)), np.zeros(self.offset.shape)


def dtc_oco(p, delay, alpha, eta, gamma, doubling=False, restart=True):
    x, queue = p.empty()
    for t in range(delay, len(x)):
        s = t - delay
        weight = alpha * np.sqrt(2 ** int(np.log2(s + 1))) if doubling else alpha
        fresh = s == 0 or (doubling and restart and (s + 1) & s == 0)
        before = 0 * queue[0] if fresh else queue[t - 1]
        w = before if fresh else before + gamma * p.g(s - 1, x[t - 1])
        # P2 is a separable quadratic, so each coordinate has a closed form.
        linear = p.gradient(s, x[s]) + gamma * w @ p.slope[s]
        x[t] = p.clip(
            (weight * x[s] + eta * x[t - 1] - linear / 2) / (weight + eta + gamma * w @ p.curve)
        )
        queue[t] = np.maximum(-gamma * p.g(s, x[t]), before + gamma * p.g(s, x[t]))
    return x, queue


def saddle_point(p, delay, primal, damping, dual, latest):
    x, price = p.empty()
    for t in range(delay, len(x)):
        s = t - delay
        used = price[t - 1] if latest else price[s]
        x[t] = p.clip(x[t - 1] - primal * (p.gradient(s, x[s]) + p.jacobian(s, x[s]).T @ used))
        price[t] = np.maximum(0, price[t - 1] + dual * (p.g(s, x[s]) - damping * dual * used))
    return x, price


def drift_plus_penalty(p, delay, V, alpha):
    x, queue = p.empty()
    for t in range(delay, len(x)):
        s = t - delay
        jacobian = p.jacobian(s, x[s])
        x[t] = p.clip(
            x[t - 1] - (V * p.gradient(s, x[s]) + jacobian.T @ queue[t - 1]) / (2 * alpha)
        )
        queue[t] = np.maximum(0, queue[t - 1] + p.g(s, x[s]) + jacobian @ (x[t] - x[s]))
    return x, queue


def measures(losses, constraints):
    queues, backlog = 0, []
    for excess in constraints:
        queues = np.maximum(queues + excess, 0)
        backlog.append(queues.sum())
    violation = constraints.sum(axis=0)
    return {
        "mean_cost": losses.mean(),
        "mean_violation": violation.sum() / len(losses),
        "violation": violation,
        "worst_violation": violation.max() / len(losses),
        "fit": np.linalg.norm(np.maximum(violation, 0)),
        "hard_violation": np.maximum(constraints, 0).sum(),
        "squared_violation": (np.maximum(constraints, 0) ** 2).sum(),
        "mean_backlog": np.mean(backlog),
        "peak_backlog": np.max(backlog),
    }
