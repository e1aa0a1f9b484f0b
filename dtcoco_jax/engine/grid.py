"""An algorithm's runs: their axes, and each run's step sizes."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple
from uuid import uuid4

import jax
import numpy as np

from ..backends import Form, Inputs, play_slot, start_run
from ..core import Algorithm, Problem, Setting, Timing, begin, channel_of, seed_key, streams_of
from ..errors import InputError
from ..spec import Axis, user_error
from ..tracing import digest, is_proven, precision, stage
from .recipes import Options, Recipe

UNREAD = "unread "


class Sizes(NamedTuple):
    """How many numbers each holds."""

    state: int
    memo: int
    slot: int


class Variant(NamedTuple):
    """One choice of the options, which are fixed at compilation."""

    options: dict[str, Any]
    settings: np.ndarray
    """The positions among the swept step sizes that have it."""
    sizes: list[Sizes]
    editions: list[Callable[[tuple[str, ...]], str]]
    """For each case: a hash of what a user's algorithm computes, with derivatives in some names."""


@dataclass(frozen=True)
class Grid:
    """Runs are numbered in C order over (case, seed, delays, swept step sizes)."""

    options: dict[str, Any]
    """Those with one value. A swept one is among the `axes`, like a step size."""
    axes: dict[str, Axis]
    step_sizes: dict[str, np.ndarray]
    """Each broadcasts over all of `axes`."""
    delays: np.ndarray
    """The delay that the algorithm waits, for each case and combination of the spec's delays."""
    losses: np.ndarray
    """The share of feedback that is lost, for each such combination."""
    counts: tuple[int, int, int, int]
    """Of cases, seeds, combinations of delays, and step-size settings."""
    by_case: list[dict[str, np.ndarray]]
    """The step sizes again, each broadcasting over (delays, seed, swept step sizes)."""
    variants: list[Variant]


def make_grid(study: Any, label: str) -> Grid:
    """Use it inside the sweep's precision, once the study has its surveys."""
    spec = study.spec
    recipe = study.recipes[label]
    table = recipe.table
    kind = recipe.kind
    options, given = recipe.split_values()
    groups = ({"seed": Axis(spec.seeds, swept=True)}, spec.timing_axes, given)
    _check_names([*spec.case_axes, *groups[0], *groups[1]], recipe.step_size_names)
    inner = groups[0] | groups[1] | groups[2]

    def along(name: str, values: Any) -> np.ndarray:
        return np.reshape(values, [-1 if name == other else 1 for other in inner])

    def extent(case: int) -> list[np.ndarray]:
        return [along("seed", each) for each in study.extent(case)]

    def merged(array: np.ndarray) -> np.ndarray:
        """With one axis for each of `groups`."""
        sizes, parts = dict(zip(inner, array.shape, strict=True)), []
        for group in groups:
            varies = any(sizes[name] > 1 for name in group)
            parts.append([len(axis.values) if varies else 1 for axis in group.values()])
        spread = np.broadcast_to(array, [size for part in parts for size in part])
        return spread.reshape([math.prod(part) for part in parts]).swapaxes(0, 1)

    delay = np.max(np.broadcast_arrays(*(along(k, a.values) for k, a in spec.delays.items())), 0)
    values = {
        name: along(name, axis.values)
        for name, axis in given.items()
        if name not in kind.option_names
    }
    swept = {name: axis.values for name, axis in given.items() if name in kind.option_names}
    choices = [
        options | dict(zip(swept, each, strict=True)) for each in itertools.product(*swept.values())
    ]
    losses = along("loss", spec.timing_axes["loss"].values) if "loss" in spec.timing_axes else 0.0
    filled, delays, tried = [], [], []
    for number, (case, survey) in enumerate(zip(study.cases, study.surveys, strict=True)):
        if study.recordings.delays is not None:
            delay = along("", study.feedback.recorded_mean(case.horizon))
        beta = along("seed", survey.betas[:1] if np.ptp(survey.betas) == 0 else survey.betas)
        setting = Setting(
            case.horizon, delay, beta, table.rule, table.delta, partial(extent, number)
        )
        found, *_ = (recipe.complete_step_sizes(o, values, setting) for o in choices)
        filled.append({name: value + along("", 0.0) for name, value in found.items()})
        delays.append(np.broadcast_arrays(delay, losses)[0].ravel())
        problem = case.staged(spec.seeds[0])
        tried.append([_try_out(recipe, filled[-1], each, problem) for each in choices])

    case_shape, step_sizes = [len(axis.values) for axis in spec.case_axes.values()], {}
    for name in filled[0]:
        each = np.broadcast_arrays(*(case[name] for case in filled))
        step_sizes[name] = np.array(each, float).reshape(*case_shape, *each[0].shape)
    settings = math.prod(len(axis.values) for axis in given.values())
    return Grid(
        options,
        spec.case_axes | inner,
        step_sizes,
        np.array(delays),
        np.broadcast_arrays(delay, losses)[1].ravel(),
        (len(filled), len(spec.seeds), len(delays[0]), settings),
        [{name: merged(value) for name, value in case.items()} for case in filled],
        [
            Variant(
                own, np.arange(at, settings, len(choices)), *map(list, zip(*cases, strict=True))
            )
            for at, (own, *cases) in enumerate(zip(choices, *tried, strict=True))
        ],
    )


def _try_out(
    recipe: Recipe, step_sizes: dict[str, np.ndarray], options: Options, problem: Problem
) -> tuple[Sizes, Any]:
    """Traces the algorithm on the problem."""
    first = {name: float(values.flat[0]) for name, values in step_sizes.items()}
    # Whether a wrapper suits the problem may rest on its step sizes, so both their ends are tried.
    for end in (np.min, np.max):
        ends = {name: float(end(step_sizes[name])) for name in recipe.wrapper_step_sizes}
        algorithm = recipe.build(first | ends, options, problem)
        algorithm.check_problem(problem)
    code = recipe.table.code
    channel = channel_of(Timing(1, 1))
    edition = (
        cache(partial(_edition, jax.config.jax_enable_x64, problem, algorithm))  # type: ignore[attr-defined]
        if code
        else lambda _: ""
    )
    try:
        loop, slot = jax.eval_shape(
            lambda p, a: (begin(p, a, channel, 1), p._data(0)), problem, algorithm
        )
        edition(())
    except Exception as error:
        raise user_error(f"Running [algorithm.{recipe.label}]", error, code) from error
    parts = (loop.state, loop.line.arriving, slot)
    return Sizes(*(sum(leaf.size for leaf in jax.tree.leaves(part)) for part in parts)), edition


def _edition(wide: bool, problem: Problem, algorithm: Algorithm, slopes: tuple[str, ...]) -> str:
    """A hash of one slot as it is traced, or a new name if something in it cannot be read."""
    form = Form(1, differentiate=slopes)

    def one_slot(index: jax.Array, problem: Problem, algorithm: Algorithm) -> Any:
        inputs = Inputs(problem, algorithm, Timing(index, 1), None, seed_key(0))
        carry, _ = start_run(form, inputs)
        channel = channel_of(inputs.timing)
        streams = streams_of(inputs.key)
        return jax.tree.leaves(play_slot(form, inputs, channel, carry, index, streams=streams))

    with precision(float64=wide):
        traced = stage(one_slot, np.int32(1), problem, algorithm)
    return digest(traced) if is_proven(traced) else UNREAD + uuid4().hex


def _check_names(axes: list[str], step_sizes: tuple[str, ...]) -> None:
    names = [*axes, *step_sizes]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two axes of the results would be named {name!r}. Rename one.")
