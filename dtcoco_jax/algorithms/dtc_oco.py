"""DTC-OCO (Wang, Liang, Dong, Boudreau and Abou-zeid, INFOCOM 2021)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..core import Algorithm, Problem, Setting, larger, solve_p2
from ..errors import InputError, require_choice
from .rules import rule_step_sizes


class State(NamedTuple):
    decision: jax.Array
    """x_t"""
    queue: jax.Array
    """Q_t"""
    price: jax.Array
    """Q_t + γ g_{t-τ}(x_t), which is the next slot's w."""


class DTCOCO(Algorithm):
    """With s = t - τ and w = Q_{t-1} + γ g_{s-1}(x_{t-1}):

        x_t = argmin over the domain of  ∇f_s(x_s)·x + γ w·g_s(x) + α|x - x_s|² + η|x - x_{t-1}|²
        Q_t = max(-γ g_s(x_t), Q_{t-1} + γ g_s(x_t))

    `solver` is "exact" (affine g only), "projected_gradient", or "auto" for the exact step
    wherever it applies.
    """

    alpha: Any
    eta: Any
    gamma: Any = 1.0
    solver: str = "auto"

    positive = ("gamma",)
    non_negative = ("alpha", "eta")

    def init(self, problem: Problem) -> Any:
        empty = jnp.zeros(problem.constraint_count, problem.dtype)
        return State(problem.start, empty, empty)

    def remember(self, state: Any, gradient: jax.Array) -> Any:
        # P2 needs x_s and ∇f_s(x_s) only in this combination.
        return self.alpha * state.decision - gradient / 2

    def step(self, problem: Problem, state: Any, slot: Any, memo: Any) -> tuple[Any, Any]:
        def penalty(x: jax.Array) -> jax.Array:
            return jnp.sum(self.gamma * state.price * problem.constraint(x, slot))

        # Up to a constant, P2 is  weight |x|² - 2 pull·x + penalty(x).
        weight = self.alpha + self.eta
        pull = memo + self.eta * state.decision
        converged: Any = True
        if problem.affine and self.solver != "projected_gradient":
            slope = jax.grad(penalty)(state.decision)
            decision = problem.project((pull - slope / 2) * (1 / weight))
        else:
            decision, converged = solve_p2(weight, pull, penalty, problem.region, state.decision)

        excess = self.gamma * problem.constraint(decision, slot)
        queue = larger(-excess, state.queue + excess)
        return State(decision, queue, queue + excess), converged

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        return rule_step_sizes(given, setting)

    def conditions(self) -> dict[str, Any]:
        require_choice("solver", self.solver, ("auto", "exact", "projected_gradient"))
        return super().conditions() | {
            "alpha and eta must not both be 0": self.alpha + self.eta > 0
        }

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if self.solver == "exact" and not problem.affine:
            raise InputError('solver = "exact" needs a problem with affine=True. Use "auto".')
