"""Units of work, which can be sent to another machine."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .plan import Batching


@dataclass(frozen=True)
class HindsightTask:
    case: int
    seeds: tuple[int, ...]
    index: tuple[int, ...]
    verify: bool = False


@dataclass(frozen=True)
class RunTask:
    label: str
    case: int
    options: dict[str, Any]
    batching: Batching
    capacity: int
    index: np.ndarray
    """The runs' numbers, over (delay, seed, step sizes)."""
    seeds: np.ndarray
    delays: np.ndarray
    losses: np.ndarray
    """For each of `delays`, the share of feedback that is lost."""
    step_sizes: dict[str, np.ndarray]
    """Each has the shape of `index`."""
    feasible: dict[int, np.ndarray] | None = None
    """By seed, the slots that some decision can serve."""
    curve_points: int = 0
    trajectories: bool = False
    differentiate: tuple[str, ...] = ()
    slots: int | None = None
    """Stop after this many, in place of the horizon."""


@dataclass(frozen=True)
class CompileTask:
    """Compiles a task's kernel and the bounds' constants ahead of time. It gives an empty piece."""

    like: RunTask


Task = HindsightTask | RunTask | CompileTask
