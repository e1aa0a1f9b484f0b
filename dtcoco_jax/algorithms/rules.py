"""The paper's step-size rules."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core import Setting
from ..errors import require_choice

RULES = ("unknown-delay", "known-delay", "fixed-constraints")


def rule_step_sizes(given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
    """α, η and γ: those given, and the others from the rule.

    unknown-delay       α = T^((1-δ)/2)        γ = 1     Remark 1
    known-delay         α = T^((1-δ)/2) / √τ   γ = 1     Corollaries 8 and 9
    fixed-constraints   α = T^((1-δ)/2) / √τ   γ = √α    Corollary 10

    All set η = β²γ². A given α or γ takes the place of the rule's in these formulas.
    """
    require_choice("rule", setting.rule, RULES)
    alpha = setting.horizon ** ((1 - setting.delta) / 2)
    if setting.rule != "unknown-delay":
        alpha = alpha / np.sqrt(setting.delay)
    alpha = given.get("alpha", alpha)
    gamma = given.get("gamma", alpha**0.5 if setting.rule == "fixed-constraints" else 1.0)
    eta = given["eta"] if "eta" in given else (setting.beta * gamma) ** 2  # β takes work
    return {"alpha": alpha, "eta": eta, "gamma": gamma}
