"""An algorithm's runs: their axes, and each run's step sizes."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from ..core import Algorithm, Problem, Setting, simulate
from ..errors import InputError, require_choice
from ..spec import REAL, AlgorithmSpec, Axis, user_error
from .job import Job


@dataclass(frozen=True)
class Grid:
    """Runs are numbered in C order over (case, seed, delays, swept step sizes)."""

    kind: type[Algorithm]
    options: dict[str, Any]
    axes: dict[str, Axis]
    step_sizes: dict[str, np.ndarray]
    """Each broadcasts over all of `axes`."""
    delays: np.ndarray
    """The delay that the algorithm waits, for each combination of the spec's delays."""
    losses: np.ndarray
    """The share of feedback that is lost, for each of those."""
    counts: tuple[int, int, int, int]
    """Of cases, seeds, combinations of delays, and step-size settings."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes.values())

    def example(self) -> Algorithm:
        """The first run's algorithm."""
        first = {name: float(values.flat[0]) for name, values in self.step_sizes.items()}
        return self.kind(**first, **self.options)

    def step_sizes_of(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        where = np.unravel_index(runs, self.shape)
        return {k: np.broadcast_to(v, self.shape)[where] for k, v in self.step_sizes.items()}


def make_grid(
    job: Job,
    label: str,
    kind: type[Algorithm],
    betas: np.ndarray,
    extent: Callable[[int], np.ndarray],
) -> Grid:
    """`betas` has one β for each case and seed, and `extent(case)` gives D and R for each seed."""
    spec, algorithm = job.spec, job.spec.algorithms[label]
    options, given = split_values(label, algorithm, kind)
    run_axes = {"seed": Axis(spec.seeds, swept=True)} | spec.timing_axes
    _check_names([*job.case_axes, *run_axes], kind.step_size_names)
    inner = run_axes | given

    def along(name: str, values: Any) -> np.ndarray:
        return np.reshape(values, [-1 if name == other else 1 for other in inner])

    delay = np.max(np.broadcast_arrays(*(along(k, a.values) for k, a in spec.delays.items())), 0)
    values = {name: along(name, axis.values) for name, axis in given.items()}
    filled = []

    def seed_extent(case: int) -> list[np.ndarray]:
        return [along("seed", each) for each in extent(case)]

    for number, (case, beta) in enumerate(zip(job.cases, betas, strict=True)):
        shared = along("seed", beta[:1] if np.all(beta == beta[0]) else beta)
        setting = Setting(
            case.horizon,
            delay,
            shared,
            algorithm.rule,
            algorithm.delta,
            partial(seed_extent, number),
        )
        filled.append(complete_step_sizes(label, algorithm, kind, options, values, setting))

    case_shape = [len(axis.values) for axis in job.case_axes.values()]
    step_sizes = {}
    for name in filled[0]:
        each = np.broadcast_arrays(along("", 0.0), *(case[name] for case in filled))[1:]
        step_sizes[name] = np.array(each, float).reshape(*case_shape, *each[0].shape)
    losses = along("loss", spec.timing_axes["loss"].values) if "loss" in spec.timing_axes else 0.0
    delay, loss = np.broadcast_arrays(delay, losses)
    settings = math.prod(len(axis.values) for axis in given.values())
    counts = (len(betas), len(spec.seeds), delay.size, settings)
    return Grid(
        kind, options, job.case_axes | inner, step_sizes, delay.ravel(), loss.ravel(), counts
    )


def split_values(
    label: str, algorithm: AlgorithmSpec, kind: type[Algorithm]
) -> tuple[dict[str, Any], dict[str, Axis]]:
    """The options, with their defaults; and the step sizes that the spec gives."""
    where = f"algorithm.{label}"
    options = {
        key: value for key, value in field_defaults(kind).items() if key in kind.option_names
    }
    for key, axis in algorithm.values.items():
        if key == "interleave" and key not in kind.step_size_names + kind.option_names:
            continue
        require_choice(f"key in [{where}]:", key, kind.step_size_names + kind.option_names)
        if key in kind.step_size_names:
            for value in axis.values:
                REAL(value, f"{where}.{key}")
        elif axis.swept:
            raise InputError(f"{where}.{key} takes one value. Give each its own label and table.")
        else:
            options[key] = axis.values[0]
    return options, {k: algorithm.values[k] for k in kind.step_size_names if k in algorithm.values}


def complete_step_sizes(
    label: str,
    algorithm: AlgorithmSpec,
    kind: type[Algorithm],
    options: dict[str, Any],
    given: dict[str, Any],
    setting: Setting,
) -> dict[str, Any]:
    """`given`, with the rest from the algorithm's rule or its fields' defaults; all checked."""
    try:
        values = field_defaults(kind) | kind.defaults(given, setting) | given
        missing = [k for k in kind.step_size_names + kind.option_names if k not in values | options]
        if missing:
            raise InputError(f"{missing[0]} has no default. Give it a value.")
        step_sizes = {k: values[k] for k in kind.step_size_names if values[k] is not None}
        kind(**step_sizes, **options)
    except Exception as error:
        raise user_error(f"Setting up [algorithm.{label}]", error, algorithm.code) from error
    return step_sizes


def check_algorithm(
    label: str, algorithm: AlgorithmSpec, example: Algorithm, problem: Problem
) -> None:
    """Try the algorithm on the problem, without computing anything."""
    example.check_problem(problem)
    if algorithm.code is None:
        return
    try:
        run = jax.eval_shape(lambda traced: simulate(problem, traced), example)
        if (
            run.decisions.shape[1:] != problem.lower.shape
            or run.queues.shape != run.constraints.shape
        ):
            raise InputError("Its state needs a decision of shape (n,) and a queue of shape (C,).")
    except Exception as error:
        raise user_error(f"Running [algorithm.{label}]", error, algorithm.code) from error


def field_defaults(kind: Any) -> dict[str, Any]:
    fields = dataclasses.fields(kind)
    # A class that has travelled to a worker has its own copy of MISSING.
    return {
        f.name: f.default for f in fields if not isinstance(f.default, type(dataclasses.MISSING))
    }


def _check_names(axes: list[str], step_sizes: tuple[str, ...]) -> None:
    names = [*axes, *step_sizes]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two axes of the results would be named {name!r}. Rename one.")
