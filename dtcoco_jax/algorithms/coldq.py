"""COLDQ (Wang, Yan and Liu, AAAI 2025). It is published for τ = 1; the delayed form is ours."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ..core import Algorithm, Problem, Setting, larger, solve_kinked
from .hard_violation import PricedState


class COLDQ(Algorithm):
    """Penalises each slot's violation, by queues that never fall below a floor.

    With s = t - τ, in step k. Q starts at `floor`, and step 1 leaves it there:

        Q   = max((1 - decay) Q + [g_s(x_s)]₊, floor)
        x_t = argmin  ∇f_s(x_s)·x + alpha √k |x - x_{t-1}|² + Q·[g_s(x)]₊

    By default `decay` is 1 / T and `floor` is T / 2.

    Args:
        alpha: scales the weight on staying near the last decision.
        decay: the share of each queue that is forgotten in a step.
        floor: the least value of a queue.
    """

    alpha: Any = 1.0
    decay: Any = None
    floor: Any = None

    positive = ("alpha",)
    non_negative = ("decay", "floor")

    def init(self, problem: Problem) -> PricedState:
        return PricedState.first(problem, self._with_defaults(problem.horizon)["floor"])

    def remember(self, state: PricedState, gradient: jax.Array) -> Any:
        return state.decision, gradient

    def step(self, problem: Problem, state: PricedState, slot: Any, memo: Any) -> tuple[Any, Any]:
        (then, gradient), sizes = memo, self._with_defaults(problem.horizon)
        grown = (1 - sizes["decay"]) * state.queue + larger(0, problem.constraint(then, slot))
        queue = jnp.where(state.steps > 0, larger(sizes["floor"], grown), state.queue)
        weight = self.alpha * jnp.sqrt((state.steps + 1).astype(then.dtype))
        start = (state.decision, state.multipliers)
        decision, multipliers, solved = solve_kinked(problem, slot, gradient, weight, queue, start)
        return PricedState(decision, queue, multipliers, state.steps + 1), solved

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        return cls()._with_defaults(setting.horizon)

    def _with_defaults(self, horizon: int) -> dict[str, Any]:
        return {
            "decay": 1 / horizon if self.decay is None else self.decay,
            "floor": horizon / 2 if self.floor is None else self.floor,
        }
