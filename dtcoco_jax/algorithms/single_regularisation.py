"""DTC-OCO with only one of its two regularisation terms."""

from typing import Any

import jax

from ..core import Problem
from ..errors import require_choice
from .dtc_oco import DTCOCO


class SingleRegularisation(DTCOCO):
    """DTC-OCO with only one of its two quadratic terms.

    P2 keeps the term on x_{t-τ} (`anchor = "delayed"`) or on x_{t-1} (`"previous"`).

    The paper does not say what weight that term has. With `weight = "own"` it keeps α or η;
    with `"sum"` it takes α + η, so that the step is as long as DTC-OCO's.

    Args:
        alpha: α, the weight on staying near the decision that was heard about.
        eta: η, the weight on staying near the last decision.
        gamma: γ, the scale of the constraints.
        solver: "auto", "exact" or "projected_gradient".
        descent_steps: M, or 0 for none.
        anchor: "delayed" or "previous".
        weight: "own" or "sum".
    """

    anchor: str = "delayed"
    weight: str = "own"

    def remember(self, state: Any, gradient: jax.Array) -> Any:
        return self._plain().remember(state, gradient)

    def step(self, problem: Problem, state: Any, slot: Any, memo: Any) -> tuple[Any, Any]:
        return self._plain().step(problem, state, slot, memo)

    def conditions(self) -> dict[str, Any]:
        require_choice("anchor", self.anchor, ("delayed", "previous"))
        require_choice("weight", self.weight, ("own", "sum"))
        return super().conditions() | {
            "the term that stays needs a weight above 0": self._kept() > 0
        }

    def _kept(self) -> Any:
        if self.weight == "sum":
            return self.alpha + self.eta
        return self.alpha if self.anchor == "delayed" else self.eta

    def _plain(self) -> DTCOCO:
        alpha, eta = (self._kept(), 0.0) if self.anchor == "delayed" else (0.0, self._kept())
        return DTCOCO(alpha, eta, self.gamma, self.solver, descent_steps=self.descent_steps)
