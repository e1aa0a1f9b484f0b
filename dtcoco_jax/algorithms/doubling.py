"""DTC-OCO for an unknown horizon."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..core import Problem, Setting
from .dtc_oco import DTCOCO, State
from .rules import rule_step_sizes


class DoublingState(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    price: jax.Array
    heard: jax.Array
    """How many slots' feedback has been used."""


class DoublingDTCOCO(DTCOCO):
    """DTC-OCO for a horizon that is not known.

    Feedback on slots 2^k … 2^(k+1) - 1 is handled by DTC-OCO with α = `alpha` · √(2^k).

    Each epoch starts with empty queues, as the theorems need, and from the current decision.
    `restart = False` keeps the queues too.

    Args:
        alpha: α, the weight on staying near the decision that was heard about.
        eta: η, the weight on staying near the last decision.
        gamma: γ, the scale of the constraints.
        solver: "auto", "exact" or "projected_gradient".
        descent_steps: M, or 0 for none.
        restart: whether each epoch empties the queues.
    """

    restart: bool = True

    def init(self, problem: Problem) -> Any:
        return DoublingState._make((*super().init(problem), jnp.int32(0)))

    def remember(self, state: Any, gradient: jax.Array) -> Any:
        # α may change before this memo arrives, so the two vectors stay apart.
        return state.decision, gradient

    def step(self, problem: Problem, state: Any, slot: Any, memo: Any) -> tuple[Any, Any]:
        heard = state.heard + 1
        epoch_length = jnp.int32(1) << (31 - lax.clz(heard))
        alpha = self.alpha * jnp.sqrt(epoch_length.astype(state.decision.dtype))
        epoch = DTCOCO(alpha, self.eta, self.gamma, self.solver, descent_steps=self.descent_steps)

        fresh = (heard == epoch_length) & self.restart
        inner = State(
            state.decision, jnp.where(fresh, 0, state.queue), jnp.where(fresh, 0, state.price)
        )
        old_decision, gradient = memo
        memo = epoch.remember(inner._replace(decision=old_decision), gradient)
        inner, converged = epoch.step(problem, inner, slot, memo)
        return DoublingState._make((*inner, heard)), converged

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        # The first epoch is one slot long.
        return rule_step_sizes(given, setting._replace(horizon=1))
