"""Everything that a worker needs to rebuild a sweep's problems and algorithms, without a disk."""

import inspect
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from ..algorithms.base import Algorithm
from ..errors import InputError, require_choice
from ..files.trace import read_trace
from ..spec.catalogue import ALGORITHMS, SCENARIOS, BuiltIn
from ..spec.model import AlgorithmSpec, ScenarioSpec, Spec
from ..spec.parse import check_delays
from ..spec.user_code import run_user_code
from ..spec.values import Axis


class Case(NamedTuple):
    """One combination of scenario settings and horizon."""

    settings: dict[str, Any]
    horizon: int


@dataclass(frozen=True)
class Job:
    spec: Spec
    traces: dict[str, np.ndarray]
    case_axes: dict[str, Axis]
    """The scenario's settings, and last the horizon."""
    token: str = field(default_factory=lambda: uuid4().hex)
    """Lets a remote worker recognise the job, and reuse what it compiled."""

    @property
    def cases(self) -> list[Case]:
        names = list(self.case_axes)[:-1]
        return [
            Case(dict(zip(names, values, strict=True)), horizon)
            for *values, horizon in itertools.product(*(a.values for a in self.case_axes.values()))
        ]


def make_job(spec: Spec) -> Job:
    scenario = spec.scenario
    traces = {
        name: read_trace(path, **scenario.trace_options) for name, path in scenario.traces.items()
    }
    horizon = spec.horizon or Axis(tuple(len(trace) for trace in traces.values()), swept=False)
    check_delays(spec.delays, min(horizon.values))
    return Job(spec, traces, scenario.settings | {"horizon": horizon})


def load_scenario(scenario: ScenarioSpec) -> Callable[..., Any]:
    make = _load(scenario, SCENARIOS)
    if not callable(make):
        raise InputError(f"{scenario.name} must be a function make(key, horizon, ...).")
    parameters = list(inspect.signature(make).parameters.values())
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
        for key in scenario.settings:
            require_choice("key in [scenario]:", key, [p.name for p in parameters[2:]])
    return make  # type: ignore[no-any-return]


def load_algorithm(algorithm: AlgorithmSpec) -> type[Algorithm]:
    kind = _load(algorithm, ALGORITHMS)
    if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
        raise InputError(f"{algorithm.name} must be a subclass of dtcoco_jax.Algorithm.")
    return kind


def _load(part: ScenarioSpec | AlgorithmSpec, built_in: dict[str, BuiltIn]) -> Any:
    if part.code:
        return run_user_code(part.code)
    module, name = built_in[part.name].target.split(":")
    return getattr(import_module(f"..{module}", __package__), name)
