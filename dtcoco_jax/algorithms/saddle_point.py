"""A reconstruction of the delayed saddle-point method (Cao, Zhang and Poor, IEEE TAC 2021).

It was rebuilt from that paper's abstract, and may differ from the published method.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Algorithm, Problem, Setting, larger
from ..errors import require_choice


class State(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    """The multipliers λ_t."""


class SaddlePoint(Algorithm):
    """The paper's baseline: a gradient step down in x, and one up in the multipliers λ.

    With s = t - τ, a primal step p and a dual step d (by default p):

        x_t = Π(x_{t-1} - p (∇f_s(x_s) + ∇g_s(x_s)ᵀ λ_s))
        λ_t = max(0, λ_{t-1} + d (g_s(x_s) - damping · d · λ_s))

    `multiplier = "latest"` puts λ_{t-1} in place of λ_s.

    Args:
        primal_step: p.
        damping: trades lasting violation for a lower cost.
        dual_step: d.
        multiplier: "delayed" or "latest".
    """

    primal_step: Any
    damping: Any = 0.0
    dual_step: Any = None
    multiplier: str = "delayed"

    positive = ("primal_step", "dual_step")
    non_negative = ("damping",)

    def init(self, problem: Problem) -> State:
        return State(problem.start, jnp.zeros(problem.constraint_count, problem.dtype))

    def step(self, problem: Problem, state: State, slot: Any, memo: Any) -> tuple[State, bool]:
        then, gradient = memo
        multiplier = then.queue if self.multiplier == "delayed" else state.queue
        dual_step = self.primal_step if self.dual_step is None else self.dual_step
        excess, pull_back = jax.vjp(lambda x: problem.constraint(x, slot), then.decision)
        (pressure,) = pull_back(multiplier.astype(excess.dtype))
        decision = problem.project(state.decision - self.primal_step * (gradient + pressure))
        ascent = excess - self.damping * dual_step * multiplier
        return State(decision, larger(0, state.queue + dual_step * ascent)), True

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        return {"primal_step": 1 / np.sqrt(setting.delay * float(setting.horizon))}

    def conditions(self) -> dict[str, Any]:
        require_choice("multiplier", self.multiplier, ("delayed", "latest"))
        return super().conditions()
