"""Units of work, which can be sent to another machine, and what they give back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .plan import Batching

HINDSIGHT = ""
"""The label of pieces that belong to a seed's problem and not to an algorithm."""


@dataclass(frozen=True)
class Piece:
    label: str
    index: np.ndarray
    """Which runs it holds; for hindsight, which (case, seed) pairs, in C order."""
    values: dict[str, np.ndarray]
    """One row for each entry of `index`."""


@dataclass(frozen=True)
class HindsightTask:
    case: int
    seed: int
    index: int
    verify: bool = False


@dataclass(frozen=True)
class RunTask:
    label: str
    case: int
    options: dict[str, Any]
    batching: Batching
    capacity: int
    start: int
    """The first run's place in the order that `batching.group` refers to."""
    index: np.ndarray
    seeds: np.ndarray
    delays: np.ndarray
    step_sizes: dict[str, np.ndarray]
    feasible: dict[int, np.ndarray] | None = None
    """By seed, the slots that some decision can serve."""
    curve_points: int = 0
    trajectories: bool = False
    differentiate: tuple[str, ...] = ()
    slots: int | None = None
    """Stop after this many, in place of the horizon."""


@dataclass(frozen=True)
class CompileTask:
    """Compiles a task's kernel ahead of time, and gives an empty piece."""

    like: RunTask


Task = HindsightTask | RunTask | CompileTask
