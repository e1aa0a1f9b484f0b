"""Drift-plus-penalty (Yu, Neely and Wei, 2017, arXiv 1708.03741), adapted to delay."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..core import Algorithm, Problem, Setting, larger


class State(NamedTuple):
    decision: jax.Array
    queue: jax.Array


class DriftPlusPenalty(Algorithm):
    """A gradient step on the loss plus the constraints, each weighted by its queue.

    With s = t - τ:

        x_t = Π(x_{t-1} - (V ∇f_s(x_s) + ∇g_s(x_s)ᵀ Q_{t-1}) / (2α))
        Q_t = max(0, Q_{t-1} + g_s(x_s) + ∇g_s(x_s)(x_t - x_s))

    At τ = 1 this is the published rule.

    Args:
        V: the weight of the loss against the queues.
        alpha: the weight on staying near the last decision.
    """

    V: Any
    alpha: Any

    positive = ("V", "alpha")

    def init(self, problem: Problem) -> State:
        return State(problem.start, jnp.zeros(problem.constraint_count, problem.dtype))

    def step(self, problem: Problem, state: State, slot: Any, memo: Any) -> tuple[State, bool]:
        then, gradient = memo
        excess, slope = jax.linearize(lambda x: problem.constraint(x, slot), then.decision)
        (pressure,) = jax.linear_transpose(slope, then.decision)(state.queue.astype(excess.dtype))
        descent = (self.V * gradient + pressure) * (0.5 / self.alpha)
        decision = problem.project(state.decision - descent)
        queue = larger(0, state.queue + excess + slope(decision - then.decision))
        return State(decision, queue), True

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        return {"V": setting.horizon**0.5, "alpha": float(setting.horizon)}
