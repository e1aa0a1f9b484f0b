"""The built-in online algorithms, one to a file, and the paper's step-size rules."""

from .ahead import Ahead
from .bandit import Bandit
from .clasp import CLASP
from .coldq import COLDQ
from .doubling import DoublingDTCOCO
from .drift_plus_penalty import DriftPlusPenalty
from .dtc_oco import DTCOCO, has_own_bounds
from .dtc_oco_theorems import dynamic_regret_terms, static_regret_terms, violation_terms
from .interleaved import Interleaved
from .recoo import RECOO
from .rules import rule_step_sizes
from .saddle_point import SaddlePoint
from .scheduled import Knots, Power, Scheduled
from .single_regularisation import SingleRegularisation
from .sinha_vaze import SinhaVaze
