"""The built-in online algorithms, one to a file, and the paper's step-size rules."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .doubling import DoublingDTCOCO
    from .drift_plus_penalty import DriftPlusPenalty
    from .dtc_oco import DTCOCO
    from .rules import rule_step_sizes
    from .saddle_point import SaddlePoint
    from .single_regularisation import SingleRegularisation
else:
    __getattr__, __all__ = exports(__name__, __file__)
