"""A checked spec."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from .document import as_toml
from .values import Axis

FORECAST_KEYS = {"forecast_error": "error", "forecast_lag": "lag"}
"""The scenario settings that a [forecast] table adds, and their keys there."""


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
class Trace:
    """A scenario's setting that is read from a file. Seed s gets the rows from s · `stride` on."""

    files: dict[str, Path]
    """By the name that the spec gives them, which is the setting's value."""
    options: dict[str, str | list[str]]
    stride: int = 0
    first_slot: int = 1
    is_table: bool = True
    """False for the network's `arrivals = "x.csv"`, whose options stand beside it."""


@dataclass(frozen=True)
class ScenarioSpec:
    name: str
    code: UserCode | None
    settings: dict[str, Axis]
    traces: dict[str, Trace]
    """By setting."""
    has_forecast_table: bool = False

    @property
    def arguments(self) -> list[str]:
        """The settings that the scenario's own function takes."""
        added = FORECAST_KEYS if self.has_forecast_table else {}
        return [name for name in self.settings if name not in added]

    @property
    def trace_options(self) -> dict[str, object]:
        """All that says which rows a seed gets, by its key under [scenario]."""
        found: dict[str, object] = {}
        for setting, trace in self.traces.items():
            if trace.is_table:
                own = {**trace.options, "stride": trace.stride, "first_slot": trace.first_slot}
                found |= {f"{setting}.{key}": value for key, value in own.items()}
            else:
                found |= trace.options
        return found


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
    stride: int = 0
    """Seed s gets the file's rows from s · `stride` on."""
    repeat: bool = False


@dataclass(frozen=True)
class TuneSpec:
    violation_limit: float
    held_out_seeds: tuple[int, ...] | int | None = None
    """None takes the windows that are left, or else 32 seeds."""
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
    limits: tuple[tuple[str, float], ...] = ()
    """Further stored numbers, each with the most that its mean over seeds may be."""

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
    def homes(self) -> dict[str, tuple[str, ...]]:
        """For each of `case_axes` and `timing_axes`, the keys that lead to it in the document."""
        homes: dict[str, tuple[str, ...]] = {name: (name,) for name in ("horizon", *self.delays)}
        if "loss" in self.timing_axes:
            homes["loss"] = ("delay_model", "loss")
        homes |= {name: ("scenario", name) for name in self.scenario.settings}
        if self.scenario.has_forecast_table:
            homes |= {name: ("forecast", key) for name, key in FORECAST_KEYS.items()}
        tables = (name for name, trace in self.scenario.traces.items() if trace.is_table)
        return homes | {name: ("scenario", name, "trace") for name in tables}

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
