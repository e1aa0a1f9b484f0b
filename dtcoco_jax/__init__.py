"""Batched sweeps, bounds and tuning for delay-tolerant constrained online convex optimization."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .algorithms.base import Algorithm
    from .algorithms.doubling import DoublingDTCOCO
    from .algorithms.drift_plus_penalty import DriftPlusPenalty
    from .algorithms.dtc_oco import DTCOCO
    from .algorithms.saddle_point import SaddlePoint
    from .algorithms.single_regularisation import SingleRegularisation
    from .errors import InputError
    from .problem import Problem
    from .simulation import simulate
    from .status import Status

__version__ = "0.1.0"

# Names load on first use, so that `dtcoco --help` does not wait for JAX.
_HOMES = {
    "Algorithm": "algorithms.base",
    "DTCOCO": "algorithms.dtc_oco",
    "DoublingDTCOCO": "algorithms.doubling",
    "DriftPlusPenalty": "algorithms.drift_plus_penalty",
    "InputError": "errors",
    "Problem": "problem",
    "SaddlePoint": "algorithms.saddle_point",
    "SingleRegularisation": "algorithms.single_regularisation",
    "Status": "status",
    "simulate": "simulation",
}

__all__ = [
    "DTCOCO",
    "Algorithm",
    "DoublingDTCOCO",
    "DriftPlusPenalty",
    "InputError",
    "Problem",
    "SaddlePoint",
    "SingleRegularisation",
    "Status",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
