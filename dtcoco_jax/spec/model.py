"""A checked spec."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from .document import as_toml
from .values import Axis


@dataclass(frozen=True)
class UserCode:
    """`file.py:name`, with the text of the file, so that it can travel to other machines."""

    path: Path
    name: str
    sources: dict[str, str]
    """By path from its folder: itself, and the modules and packages beside it that it imports."""
    imported: dict[str, ModuleType]
    """Those of them that the user has imported, and perhaps changed, by module name."""
    target: Any = None
    """The function or the class itself, where a dict holds it in place of a file's name."""


@dataclass(frozen=True)
class ScenarioSpec:
    name: str
    code: UserCode | None
    settings: dict[str, Axis]
    traces: dict[str, Path]
    """The files of the network's `arrivals`, by the name that the spec gives them."""
    trace_options: dict[str, Any]


@dataclass(frozen=True)
class AlgorithmSpec:
    name: str
    code: UserCode | None
    values: dict[str, Axis]
    rule: str
    delta: float
    weights: dict[str, Any] = field(default_factory=dict)
    """By step size: a factor for each group, or a list with one for each entry."""
    schedule: dict[str, Any] = field(default_factory=dict)
    """By step size: `power`, or `slots` and `factors`."""
    wrappers: dict[str, dict[str, int]] = field(default_factory=dict)
    """The options of each wrapper that has a table. Its step sizes are among the `values`."""


@dataclass(frozen=True)
class DelayModel:
    name: str
    loss: Axis | None = None
    max_delay: int | None = None
    use: str = "newest"
    file: Path | None = None
    slot_length: float = 1.0
    trace_options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TuneSpec:
    violation_limit: float
    held_out_seeds: tuple[int, ...] | int = 32
    per_delay: bool = True
    keep_theorems: bool = False
    starts: int = 16
    iterations: int = 10
    learn: tuple[str, ...] = ()
    learning_steps: int = 400
    knots: int = 8
    widen: bool = False
    budget: int = 2048
    split_trace: bool | None = None
    """None splits it where factors are learned."""


@dataclass(frozen=True)
class Spec:
    document: dict[str, Any]
    """The spec as it was written."""
    folder: Path
    """What its paths are relative to."""
    horizon: Axis | None
    """None stands for the length of the trace."""
    seeds: tuple[int, ...]
    delays: dict[str, Axis]
    """`delay`, and `constraint_delay` if the spec has one."""
    scenario: ScenarioSpec
    algorithms: dict[str, AlgorithmSpec]
    tune: TuneSpec
    delay_model: DelayModel | None
    """None for one fixed delay."""
    dtype: str = "float32"
    regret: tuple[str, ...] = ("static", "dynamic")
    """The benchmarks that are wanted."""
    gradients: bool = False
    trajectories: bool = False
    verify: bool | None = None
    """None leaves it to the sweep: on for the user's own code, and off the CPU."""
    curve_points: int = 40
    curves: tuple[str, ...] = ()
    """Beside cost and violation: `hard_violation`, or the problem's own measures."""
    violation_limit: float = 0.1
    violation_measure: str = "worst_violation"
    backend: str = "auto"

    @property
    def text(self) -> str:
        return as_toml(self.document)

    @property
    def case_axes(self) -> dict[str, Axis]:
        """The scenario's settings, and last the horizon once that is known."""
        return self.scenario.settings | ({"horizon": self.horizon} if self.horizon else {})

    @property
    def timing_axes(self) -> dict[str, Axis]:
        loss = self.delay_model.loss if self.delay_model else None
        return self.delays | ({"loss": loss} if loss else {})

    @property
    def own_code(self) -> list[UserCode]:
        codes = [self.scenario.code, *(each.code for each in self.algorithms.values())]
        return [code for code in codes if code]

    @property
    def cases(self) -> int:
        return _combinations(self.case_axes)

    @property
    def runs(self) -> int:
        step_sizes = sum(_combinations(each.values) for each in self.algorithms.values())
        return self.cases * len(self.seeds) * _combinations(self.timing_axes) * step_sizes


def _combinations(axes: dict[str, Axis]) -> int:
    return math.prod(len(axis.values) for axis in axes.values())
