"""Batched sweeps, bounds and tuning for delay-tolerant constrained online convex optimization."""

from typing import TYPE_CHECKING

from .lazy import exports

if TYPE_CHECKING:
    from . import figures, scenarios
    from .adversary import exact_worst_case, load_worst_case, save_worst_case, worst_case
    from .agents import Agents
    from .algorithms import (
        CLASP,
        COLDQ,
        DTCOCO,
        RECOO,
        Ahead,
        Bandit,
        DoublingDTCOCO,
        DriftPlusPenalty,
        Interleaved,
        Knots,
        Power,
        SaddlePoint,
        Scheduled,
        SingleRegularisation,
        SinhaVaze,
    )
    from .bounds import growth_exponents
    from .core import (
        Algorithm,
        Ball,
        ConvexSet,
        Polytope,
        Problem,
        Run,
        Setting,
        Simplex,
        State,
        Status,
        proximal_step,
        simulate,
    )
    from .engine import replay, sweep
    from .errors import InputError, InputWarning, VerificationError
    from .hindsight import dynamic_benchmark, static_benchmark
    from .results import best_step_sizes, compare, load
    from .traces import read_trace
    from .tuning import tune
else:
    __getattr__, __all__ = exports(__name__, __file__)

__version__ = "0.5.0"


def __dir__() -> list[str]:
    return sorted(globals()["__all__"])
