"""DTC-OCO (Wang, Liang, Dong, Boudreau and Abou-zeid, INFOCOM 2021)."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Algorithm, Constants, Problem, Setting, Theorems, larger, solve_p2
from ..errors import InputError, require_choice, require_count
from .dtc_oco_theorems import NEEDED, paper_theorems
from .rules import rule_step_sizes


class State(NamedTuple):
    decision: jax.Array
    """x_t"""
    queue: jax.Array
    """Q_t"""
    price: jax.Array
    """Q_t + γ g_{t-τ}(x_t), which is the next slot's w."""


class DTCOCO(Algorithm):
    """The paper's algorithm. It stays near the last decision, and near the one it heard about.

    With s = t - τ and w = Q_{t-1} + γ g_{s-1}(x_{t-1}):

        x_t = argmin over the domain of  ∇f_s(x_s)·x + γ w·g_s(x) + α|x - x_s|² + η|x - x_{t-1}|²
        Q_t = max(-γ g_s(x_t), Q_{t-1} + γ g_s(x_t))

    α and η may have an entry for each coordinate, and γ for each constraint. On any domain but a
    box, unequal weights go through projected gradient. Under a schedule, the term γ g_{s-1} keeps
    the γ of its own step.

    With `descent_steps` = M, x̂ = Π(x̂ - ∇f_s(x̂) / 2α), taken M times from x_s, replaces x_s.

    Args:
        alpha: α, the weight on staying near the decision that was heard about.
        eta: η, the weight on staying near the last decision.
        gamma: γ, the scale of the constraints.
        solver: "exact" (affine g only), "projected_gradient", or "auto" for the exact step
            wherever it applies.
        descent_steps: M, or 0 for none.

    Examples:
        >>> problem = dtc.scenarios.network(jax.random.key(0), 100, J=2, K=3)
        >>> dtc.simulate(problem, dtc.DTCOCO(alpha=10.0, eta=20.0), delay=5).decisions.shape
        (100, 9)
    """

    alpha: Any
    eta: Any
    gamma: Any = 1.0
    solver: str = "auto"
    descent_steps: int = field(default=0, kw_only=True)

    per_coordinate = ("alpha", "eta")
    per_constraint = ("gamma",)
    positive = ("gamma",)
    non_negative = ("alpha", "eta")

    def init(self, problem: Problem) -> Any:
        empty = jnp.zeros(problem.constraint_count, problem.dtype)
        return State(problem.start, empty, empty)

    def remember(self, state: Any, gradient: jax.Array) -> Any:
        if self.descent_steps:
            return state.decision
        # P2 needs x_s and ∇f_s(x_s) only in this combination.
        return self.alpha * state.decision - gradient / 2

    def step(self, problem: Problem, state: Any, slot: Any, memo: Any) -> tuple[Any, Any]:
        def penalty(x: jax.Array, gamma: Any = self.gamma) -> jax.Array:
            return jnp.sum(gamma * state.price * problem.constraint(x, slot))

        if self.descent_steps:
            memo = self._after_descent(problem, slot, memo)
        # Up to a constant, P2 is  weight |x|² - 2 pull·x + penalty(x).
        weight = self.alpha + self.eta
        pull = memo + self.eta * state.decision
        converged: Any = True
        if self._has_exact_step(problem) and self.solver != "projected_gradient":
            half_slope = jax.grad(penalty)(state.decision, self.gamma / 2)
            decision = problem.project((pull - half_slope) * (1 / weight))
        else:
            decision, converged = solve_p2(weight, pull, penalty, problem.region, state.decision)

        excess = self.gamma * problem.constraint(decision, slot)
        queue = larger(-excess, state.queue + excess)
        return State(decision, queue, queue + excess), converged

    def theorems(self, c: Constants) -> Theorems:
        known = {name: getattr(c, name) for name in NEEDED} | self.step_size_values()
        is_covered = not (self.descent_steps or c.has_state)
        return paper_theorems(known, is_covered & np.isfinite(c.delay))

    def _has_exact_step(self, problem: Problem) -> bool:
        """Unequal weights would need the projection in their own norm, which only a box shares."""
        return problem.affine and (problem.region.separable or not jnp.ndim(self.alpha + self.eta))

    def _after_descent(self, problem: Problem, slot: Any, point: jax.Array) -> jax.Array:
        def pull(x: jax.Array) -> jax.Array:
            return self.alpha * x - jax.grad(problem.loss)(x, slot) / 2  # type: ignore[no-any-return]

        def descend(_: Any, x: jax.Array) -> jax.Array:
            return problem.project(pull(x) * (1 / self.alpha))

        return pull(jax.lax.fori_loop(0, self.descent_steps, descend, point))

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        return rule_step_sizes(given, setting)

    def conditions(self) -> dict[str, Any]:
        require_choice("solver", self.solver, ("auto", "exact", "projected_gradient"))
        require_count("descent_steps", self.descent_steps, 0)
        shapes = {jnp.shape(self.alpha), jnp.shape(self.eta)} - {(), (1,)}
        if len(shapes) > 1 and all(len(shape) == 1 for shape in shapes):
            raise InputError(f"alpha and eta have the shapes {sorted(shapes)}. Give them one.")
        own = {"alpha and eta must not both be 0": self.alpha + self.eta > 0}
        if self.descent_steps:
            own["descent steps need alpha above 0"] = self.alpha > 0
        return super().conditions() | own

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if self.solver == "exact" and not self._has_exact_step(problem):
            raise InputError(
                'solver = "exact" needs a problem with affine=True and, for a step size with an '
                'entry for each coordinate, a box. Use "auto".'
            )


def has_own_bounds(kind: type[Algorithm]) -> bool:
    """Whether it states theorems other than the paper's."""
    return kind.theorems not in (Algorithm.theorems, DTCOCO.theorems)
