"""The paper's theorems term by term, the constants that they need, and growth with T and τ."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .constants import Constant, extent_of, instance_constants, lipschitz
    from .growth import growth_exponents
    from .theorems import (
        TERM_FORMULAS,
        dynamic_regret_terms,
        least_certain,
        lemma6_terms,
        queue_terms,
        regret_step_sizes_apply,
        static_regret_terms,
        violation_terms,
    )
else:
    __getattr__, __all__ = exports(__name__, __file__)
