"""An algorithm's theorems term by term, the constants that they need, and growth with T and τ."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .constants import (
        Constant,
        extent_of,
        instance_constants,
        lipschitz,
        lipschitz_rests_on,
        lipschitz_work,
    )
    from .growth import growth_exponents
    from .measures import (
        allowance,
        exceeded,
        has_own_theorems,
        is_above,
        measure_name,
        measured,
        trivial_bound,
    )
    from .stating import INPUTS, Bound, Cases, call_theorems, state_bounds, try_theorems
    from .theorems import BOUNDED, IN_THE_PAPER, REGRETS, TERM_FORMULAS, bound_title, least_certain
else:
    __getattr__, __all__ = exports(__name__, __file__)
