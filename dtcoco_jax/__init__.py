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
    from .analysis.benchmarks import dynamic_benchmark, static_benchmark
    from .analysis.growth import growth_exponents
    from .analysis.summary import best_step_sizes
    from .analysis.worst_case import worst_case
    from .engine.replaying import replay
    from .engine.store import load
    from .engine.sweeping import sweep
    from .engine.worst_case_file import load_worst_case, save_worst_case
    from .errors import InputError, InputWarning
    from .files.trace import read_trace
    from .problem import Problem
    from .simulation import simulate
    from .status import Status
    from .tuning import tune

__version__ = "0.2.0"

# Names load on first use, so that `dtcoco --help` does not wait for JAX.
_HOMES = {
    "Algorithm": "algorithms.base",
    "DTCOCO": "algorithms.dtc_oco",
    "DoublingDTCOCO": "algorithms.doubling",
    "DriftPlusPenalty": "algorithms.drift_plus_penalty",
    "InputError": "errors",
    "InputWarning": "errors",
    "replay": "engine.replaying",
    "Problem": "problem",
    "SaddlePoint": "algorithms.saddle_point",
    "SingleRegularisation": "algorithms.single_regularisation",
    "Status": "status",
    "simulate": "simulation",
    "dynamic_benchmark": "analysis.benchmarks",
    "static_benchmark": "analysis.benchmarks",
    "worst_case": "analysis.worst_case",
    "best_step_sizes": "analysis.summary",
    "growth_exponents": "analysis.growth",
    "sweep": "engine.sweeping",
    "load": "engine.store",
    "load_worst_case": "engine.worst_case_file",
    "save_worst_case": "engine.worst_case_file",
    "read_trace": "files.trace",
    "tune": "tuning",
}

__all__ = [
    "DTCOCO",
    "Algorithm",
    "DoublingDTCOCO",
    "DriftPlusPenalty",
    "InputError",
    "InputWarning",
    "Problem",
    "SaddlePoint",
    "SingleRegularisation",
    "Status",
    "best_step_sizes",
    "dynamic_benchmark",
    "growth_exponents",
    "load",
    "load_worst_case",
    "read_trace",
    "replay",
    "save_worst_case",
    "simulate",
    "static_benchmark",
    "sweep",
    "tune",
    "worst_case",
]


def __getattr__(name: str) -> Any:
    if name in ("figures", "scenarios"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
