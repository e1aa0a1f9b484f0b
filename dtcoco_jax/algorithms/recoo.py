"""RECOO (Guo, Liu, Wei and Ying, NeurIPS 2022), in the form that COLDQ's authors run.

It is published for τ = 1; the delayed form is ours.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..core import Algorithm, Problem, larger, solve_kinked
from .hard_violation import PricedState


class RECOO(Algorithm):
    """Penalises each slot's violation, at a price that grows with time.

    With s = t - τ, in step k, and with c = k^(1/2 + epsilon):

        Q   = max(Q + c [g_s(x_s)]₊, √k)
        x_t = argmin  ∇f_s(x_s)·x + alpha √k |x - x_{t-1}|² + c Q·[g_s(x)]₊

    Args:
        alpha: scales the weight on staying near the last decision. A spec's default, 1, makes
            that weight equal COLDQ's. COLDQ's authors use 0.5.
        epsilon: added to the power at which the price of violation grows.
    """

    alpha: Any = 1.0
    epsilon: Any = 0.01

    positive = ("alpha",)
    non_negative = ("epsilon",)

    def init(self, problem: Problem) -> PricedState:
        return PricedState.first(problem, 0)

    def remember(self, state: PricedState, gradient: jax.Array) -> Any:
        return state.decision, gradient

    def step(self, problem: Problem, state: PricedState, slot: Any, memo: Any) -> tuple[Any, Any]:
        then, gradient = memo
        k = (state.steps + 1).astype(then.dtype)
        c = jnp.exp((0.5 + self.epsilon) * jnp.log(k))
        queue = larger(jnp.sqrt(k), state.queue + c * larger(0, problem.constraint(then, slot)))
        weight, start = self.alpha * jnp.sqrt(k), (state.decision, state.multipliers)
        decision, multipliers, solved = solve_kinked(
            problem, slot, gradient, weight, c * queue, start
        )
        return PricedState(decision, queue, multipliers, state.steps + 1), solved
