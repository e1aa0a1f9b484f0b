"""Sinha and Vaze (NeurIPS 2024). It is published for τ = 1; the delayed form is ours."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Algorithm, Problem, Setting
from .hard_violation import worst_excess


class State(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    """Q, shown once for each constraint."""
    total: jax.Array
    """Q"""
    squares: jax.Array


class SinhaVaze(Algorithm):
    """Adaptive gradient descent, at a price that is exponential in the violation so far.

    With s = t - τ and h = max over c of g^c, whose gradient counts only where h > 0:

        Q   = Q + scale [h_s(x_s)]₊
        v_k = scale (∇f_s(x_s) + rate exp(rate Q) ∇h_s(x_s))
        x_t = Π(x_{t-1} - diameter v_k / √(2 Σ |v_i|²))

    Args:
        scale: multiplies the loss and the constraints.
        rate: how fast the price grows with the queue.
        diameter: the domain's, which sets the length of a step.
    """

    scale: Any
    rate: Any
    diameter: Any

    positive = ("scale", "rate", "diameter")

    def init(self, problem: Problem) -> State:
        zero = jnp.zeros((), problem.dtype)
        return State(problem.start, jnp.full(problem.constraint_count, zero), zero, zero)

    def remember(self, state: State, gradient: jax.Array) -> Any:
        return state.decision, gradient

    def step(self, problem: Problem, state: State, slot: Any, memo: Any) -> tuple[State, bool]:
        then, gradient = memo
        excess, normal = worst_excess(problem, then, slot)
        total = state.total + self.scale * excess
        way = self.scale * (gradient + self.rate * jnp.exp(self.rate * total) * normal)
        squares = state.squares + jnp.sum(way**2)
        length = self.diameter / jnp.sqrt(2 * jnp.where(squares == 0, 1, squares))
        # Squares that overflow would stop the decision, and no one would know.
        decision = problem.project(state.decision - (length + 0 * squares) * way)
        return State(decision, jnp.full_like(state.queue, total), total, squares), True

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        sizes = {"rate": 0.5 / setting.horizon**0.5}
        if not {"scale", "diameter"} <= given.keys():
            gradient, diameter = setting.extent()
            lipschitz = np.maximum(gradient, setting.beta)
            sizes |= {"scale": 0.5 / (lipschitz * diameter), "diameter": diameter}
        return sizes
