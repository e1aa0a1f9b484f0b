"""Everything that a worker needs to rebuild a sweep's problems and algorithms, without a disk."""

import inspect
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, NamedTuple
from uuid import uuid4

import jax
import numpy as np

from ..core import Algorithm, Problem
from ..errors import InputError, InputWarning, require_choice
from ..spec import (
    ALGORITHMS,
    SCENARIOS,
    AlgorithmSpec,
    Axis,
    BuiltIn,
    ScenarioSpec,
    Spec,
    UserCode,
    check_delays,
    run_user_code,
    user_error,
)
from ..traces import read_trace_with_notes
from ..tracing import is_traced
from .feedback import Feedback, read_delays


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
    recorded_delays: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    """How the input was read, where that may be a surprise. The report repeats them."""
    token: str = field(default_factory=lambda: uuid4().hex)
    """Lets a remote worker recognise the job, and reuse what it compiled."""

    @property
    def cases(self) -> list[Case]:
        names = list(self.case_axes)[:-1]
        return [
            Case(dict(zip(names, values, strict=True)), horizon)
            for *values, horizon in itertools.product(*(a.values for a in self.case_axes.values()))
        ]

    @property
    def feedback(self) -> Feedback:
        return Feedback(self.spec.delay_model, self.recorded_delays)

    def with_traces(self, case: Case) -> Case:
        """The case with a trace's numbers in place of its name."""
        if not self.traces:
            return case
        return case._replace(
            settings=case.settings | {"arrivals": self.traces[case.settings["arrivals"]]}
        )


def make_job(spec: Spec) -> Job:
    scenario, traces, notes = spec.scenario, {}, []
    for name, path in scenario.traces.items():
        traces[name], found = read_trace_with_notes(path, scenario.trace_options)
        notes += found
    model, recorded, lengths = spec.delay_model, None, [len(trace) for trace in traces.values()]
    if model and model.file:
        recorded, found = read_delays(model)
        notes += found
        # Rules for step sizes, and the results' coordinate, take the mean.
        spec = replace(spec, delays={"delay": Axis((round(recorded.mean()),), swept=False)})
        longest = max(spec.horizon.values) if spec.horizon else (lengths or [len(recorded)])[0]
        if len(recorded) < longest:
            raise InputError(
                f"{model.file.name} has only {len(recorded)} delays, but the horizon is {longest}. "
                f"Set horizon = {len(recorded)} or less."
            )
        lengths = [longest]
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    horizon = spec.horizon or Axis(tuple(lengths), swept=False)
    check_delays(spec.delays, min(horizon.values))
    return Job(spec, traces, scenario.settings | {"horizon": horizon}, recorded, tuple(notes))


def build_problem(
    make: Callable[..., Any], case: Case, seed: Any, code: UserCode | None
) -> Problem:
    key = jax.random.key(seed if is_traced(seed) else np.uint32(seed))
    try:
        # On NVIDIA GPUs, float32 products would otherwise be rounded to TF32.
        with jax.default_matmul_precision("highest"):
            problem = make(key, case.horizon, **case.settings)
    except Exception as error:
        if code is None:
            raise
        raise user_error(f"The scenario {code.name}", error, code) from error
    if not isinstance(problem, Problem):
        raise InputError(f"The scenario must return a Problem, not {type(problem).__name__}.")
    if problem.horizon != case.horizon:
        raise InputError(
            f"The scenario returned {problem.horizon} slots for horizon = {case.horizon}. "
            "Make its slots follow the horizon that it is given."
        )
    return problem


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
