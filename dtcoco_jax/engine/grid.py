"""An algorithm's runs: their axes, and each run's step sizes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import Setting
from ..errors import InputError
from ..spec import Axis
from .recipes import Options
from .trials import Trial, try_out

if TYPE_CHECKING:
    from .study import Study

Axes = dict[str, Axis]
StepSizes = dict[str, np.ndarray]


class Variant(NamedTuple):
    """One choice of the options, which are fixed at compilation."""

    options: Options
    settings: np.ndarray
    """The positions among the swept step sizes that have it."""
    trials: list[Trial]
    """One for each case."""


class Counts(NamedTuple):
    cases: int
    seeds: int
    delays: int
    """Combinations of the spec's delays and shares of lost feedback."""
    settings: int
    """Of the step sizes."""


@dataclass(frozen=True)
class Grid:
    """Runs are numbered in C order over (case, seed, delays, swept step sizes)."""

    options: Options
    """Those with one value. A swept one is among the `axes`, like a step size."""
    axes: Axes
    step_sizes: StepSizes
    """Each broadcasts over all of `axes`."""
    delays: np.ndarray
    """The delay that the algorithm waits, for each case and combination of the spec's delays."""
    losses: np.ndarray
    """The share of feedback that is lost, for each such combination."""
    counts: Counts
    by_case: list[StepSizes]
    """The step sizes again, each broadcasting over (delays, seed, swept step sizes)."""
    variants: list[Variant]


class _LazySetting(Setting):
    """β takes work, so it is given as a function, and found only if a rule reads it."""

    @property
    def beta(self) -> object:  # type: ignore[override]
        held = super().beta
        return held() if callable(held) else held

    def __iter__(self) -> Iterator[object]:
        return (getattr(self, name) for name in self._fields)


class _CaseAxes(NamedTuple):
    """The axes of one case's runs, in three groups."""

    seeds: Axes
    delays: Axes
    settings: Axes

    @property
    def every(self) -> Axes:
        return self.seeds | self.delays | self.settings

    def along(self, name: str, values: ArrayLike) -> np.ndarray:
        """With an axis for each of `every`, and the values along the named one."""
        return np.reshape(values, [-1 if name == other else 1 for other in self.every])

    def everywhere(self, values: ArrayLike) -> np.ndarray:
        return np.add(values, np.zeros([1] * len(self.every)))  # type: ignore[no-any-return]

    def merged(self, array: np.ndarray) -> np.ndarray:
        """Over (delays, seed, settings)."""
        sizes = dict(zip(self.every, array.shape, strict=True))
        shapes = []
        for group in self:
            varies = any(sizes[name] > 1 for name in group)
            shapes.append([len(axis.values) if varies else 1 for axis in group.values()])
        spread = np.broadcast_to(array, [size for shape in shapes for size in shape])
        return spread.reshape([math.prod(shape) for shape in shapes]).swapaxes(0, 1)


def make_grid(study: "Study", label: str) -> Grid:
    """Use it inside the sweep's precision, once the study has its surveys."""
    spec = study.spec
    recipe = study.recipes[label]
    options, given = recipe.split_values()
    axes = _CaseAxes({"seed": Axis(spec.seeds, swept=True)}, spec.timing_axes, given)
    _check_names([*spec.case_axes, *axes.seeds, *axes.delays, *recipe.step_size_names])

    swept = {name: axis.values for name, axis in given.items() if name in recipe.kind.option_names}
    choices = [
        options | dict(zip(swept, each, strict=True)) for each in itertools.product(*swept.values())
    ]
    values = {k: axes.along(k, axis.values) for k, axis in given.items() if k not in swept}
    losses = axes.along("loss", axes.delays["loss"].values) if "loss" in axes.delays else 0.0

    by_case = []
    delays = []
    trials = []
    for number, case in enumerate(study.cases):
        setting = _setting(study, label, number, axes)
        # Every choice of the options is checked, and all give the same step sizes.
        found, *_ = (recipe.complete_step_sizes(each, values, setting) for each in choices)
        by_case.append({name: axes.everywhere(value) for name, value in found.items()})
        delay, loss = np.broadcast_arrays(setting.delay, losses)
        delays.append(delay.ravel())
        problem = case.staged(spec.seeds[0])
        trials.append([try_out(recipe, by_case[-1], each, problem) for each in choices])

    settings = math.prod(len(axis.values) for axis in given.values())
    return Grid(
        options=options,
        axes=spec.case_axes | axes.every,
        step_sizes=_over_cases(by_case, spec.case_axes),
        delays=np.array(delays),
        losses=loss.ravel(),
        counts=Counts(len(study.cases), len(spec.seeds), len(delays[0]), settings),
        by_case=[{name: axes.merged(value) for name, value in each.items()} for each in by_case],
        variants=[
            Variant(choice, np.arange(at, settings, len(choices)), [each[at] for each in trials])
            for at, choice in enumerate(choices)
        ],
    )


def _setting(study: "Study", label: str, case: int, axes: _CaseAxes) -> Setting:
    """What a rule for step sizes may read."""
    table = study.recipes[label].table
    horizon = study.cases[case].horizon
    if study.recordings.delays is None:
        given = (axes.along(name, axis.values) for name, axis in study.spec.delays.items())
        delay = np.max(np.broadcast_arrays(*given), axis=0)
    else:
        delay = axes.along("delay", study.feedback.recorded_mean(horizon))
    beta = partial(_beta, study, case, axes)
    extent = partial(_extent, study, case, axes)
    return _LazySetting(horizon, delay, beta, table.rule, table.delta, extent)


def _beta(study: "Study", case: int, axes: _CaseAxes) -> np.ndarray:
    betas = study.surveys[case].betas
    return axes.along("seed", betas[:1] if np.ptp(betas) == 0 else betas)


def _extent(study: "Study", case: int, axes: _CaseAxes) -> list[np.ndarray]:
    return [axes.along("seed", each) for each in study.extent(case)]


def _over_cases(by_case: list[StepSizes], case_axes: Axes) -> StepSizes:
    shape = [len(axis.values) for axis in case_axes.values()]
    step_sizes = {}
    for name in by_case[0]:
        each = np.broadcast_arrays(*(case[name] for case in by_case))
        step_sizes[name] = np.array(each, float).reshape(*shape, *each[0].shape)
    return step_sizes


def _check_names(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two axes of the results would be named {name!r}. Rename one.")
