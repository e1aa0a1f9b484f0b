"""One run of a sweep, by the plain path: no staging, no sharing and no batching."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..bounds import extent_of, lipschitz
from ..core import Algorithm, Problem, Run, Setting, simulate
from ..errors import InputError, require_choice
from ..spec import Axis, Source, Spec, read_spec
from .dressing import dressed
from .grid import complete_step_sizes, split_values
from .job import Case, build_problem, make_job
from .worker import Worker


class PlainRun(NamedTuple):
    problem: Problem
    algorithm: Algorithm
    delay: Any


def replay(spec: Source | Spec, label: str, /, **where: Any) -> Run:
    """What `simulate` returns for one run of a sweep, on a freshly built scenario.

    `where` gives a value for each dimension that has several, as in `seed=3, delay=10`.
    """
    worker = Worker(make_job(read_spec(spec)))
    require_choice("algorithm label", label, worker.kinds)
    with worker.precision():
        return simulate(*plain_run(worker, label, where))


def plain_run(worker: Worker, label: str, where: Mapping[str, Any]) -> PlainRun:
    """Use it inside the sweep's precision."""
    job, kind = worker.job, worker.kinds[label]
    spec, table = job.spec, job.spec.algorithms[label]
    options, given = split_values(label, table, kind)
    axes = job.case_axes | {"seed": Axis(spec.seeds, swept=True)} | spec.timing_axes | given
    for name in where:
        require_choice("dimension", name, axes)
    at = {name: _value(name, axis, where) for name, axis in axes.items()}

    case = Case({name: at[name] for name in spec.scenario.settings}, at["horizon"])
    problem = build_problem(worker.make, job.with_traces(case), at["seed"], spec.scenario.code)
    delay = max(at[name] for name in spec.delays)
    beta = np.float64(lipschitz(problem).value)
    setting = Setting(
        case.horizon, np.int64(delay), beta, table.rule, table.delta, partial(extent_of, problem)
    )
    chosen = {name: np.float64(at[name]) for name in given}
    step_sizes = complete_step_sizes(label, table, kind, options, chosen, setting)
    delays = job.feedback.delays(
        at["seed"], delay, at["loss"] if "loss" in spec.timing_axes else 0, case.horizon
    )
    return PlainRun(problem, dressed(kind(**step_sizes, **options), table, problem), delays)


def _value(name: str, axis: Axis, where: Mapping[str, Any]) -> Any:
    shown = json.dumps(axis.values[:12], default=str) + " …" * (len(axis.values) > 12)
    if name not in where:
        if len(axis.values) > 1:
            raise InputError(f"The spec has several values of {name}. Give {name}= one of {shown}.")
        return axis.values[0]
    wanted = np.asarray(where[name]).tolist()
    if wanted in axis.values:
        return axis.values[axis.values.index(wanted)]
    for value in axis.values:
        if isinstance(value, tuple) and wanted in (spelt := np.asarray(value).tolist(), str(spelt)):
            return value
    # A report shows six digits of a step size.
    near = [
        value
        for value in axis.values
        if isinstance(value, float) and isinstance(wanted, int | float)
        if abs(value - wanted) <= 1e-5 * abs(value)
    ]
    if len(near) != 1:
        raise InputError(f"The sweep has no run with {name} = {wanted!r}. It has {shown}.")
    return near[0]
