"""The first stage: a spec's cases and grids, built once on the host. Every check comes first."""

import inspect
import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ..bounds import extent_of
from ..core import Problem, require_device
from ..errors import InputError, require_choice
from ..spec import SCENARIOS, ScenarioSpec, Spec, run_user_code
from ..tracing import precision
from .cases import Case
from .feedback import Feedback
from .forecasting import WithForecast
from .grid import Grid, make_grid
from .recipes import Recipe, built_in, load_recipe
from .recordings import Recordings, read_recordings
from .surveys import Survey, refuse_shared_callbacks

_LONGEST_FLOAT32 = 2**20
_STALLING = (
    "The horizon is above a million slots. The measures keep their digits, but a sum inside an "
    "algorithm, such as a virtual queue that keeps growing, can stall in float32. If yours has "
    'one, set dtype = "float64".'
)


@dataclass(frozen=True)
class Study:
    spec: Spec
    """With the horizon and the delay that its files settle."""
    recordings: Recordings
    cases: list[Case]
    recipes: dict[str, Recipe]
    surveys: list[Survey] = field(default_factory=list)
    grids: dict[str, Grid] = field(default_factory=dict)
    _extents: dict[int, np.ndarray] = field(default_factory=dict)

    def extent(self, case: int) -> np.ndarray:
        """A case's D and R for each seed. Few rules need them, so they are found on demand."""
        if case not in self._extents:
            with self.precision():
                problems = map(self.cases[case].problem, self.spec.seeds)
                self._extents[case] = np.array(list(map(extent_of, problems))).T
        return self._extents[case]

    @property
    def feedback(self) -> Feedback:
        return Feedback(self.spec.delay_model, self.recordings.delays)

    @property
    def same_input(self) -> bool:
        """Whether there are several seeds, and under each setting they all meet one problem."""
        return all(survey.same_input for survey in self.surveys)

    @property
    def notes(self) -> list[str]:
        """What may be a surprise. The report repeats it."""
        notes = list(self.recordings.notes)
        longest = max(case.horizon for case in self.cases)
        if self.spec.dtype == "float32" and longest > _LONGEST_FLOAT32:
            notes.append(_STALLING)
        return notes

    def precision(self) -> AbstractContextManager[None]:
        """The sweep's dtype, for this thread alone."""
        return precision(float64=self.spec.dtype == "float64")


def build_study(spec: Spec) -> Study:
    study = open_study(*read_recordings(spec))
    with study.precision():
        surveys = [Survey(case, study.spec) for case in study.cases]
        for case in study.cases:
            refuse_shared_callbacks(case)
        study = replace(study, surveys=surveys)
        return replace(study, grids={label: make_grid(study, label) for label in study.recipes})


def open_study(spec: Spec, recordings: Recordings) -> Study:
    """With the user's code loaded, but nothing built. That is enough to play given runs."""
    require_device()
    with precision(float64=spec.dtype == "float64"):
        make = load_scenario(spec.scenario)
        recipes = {label: load_recipe(label, table) for label, table in spec.algorithms.items()}
    code = spec.scenario.code
    regret = bool(spec.regret)
    cases = []
    for *values, horizon in itertools.product(*(axis.values for axis in spec.case_axes.values())):
        settings = dict(zip(spec.scenario.settings, values, strict=True))
        settings, by_seed = recordings.arguments(spec.scenario, settings, horizon)
        if code or recordings.traces:
            cases.append(Case(make, code, settings, horizon, spec.seeds, regret, by_seed))
        else:
            pairs = tuple(settings.items())
            cases.append(_built_in_case(make, pairs, horizon, spec.seeds, regret, spec.dtype))
    return Study(spec, recordings, cases, recipes)


@lru_cache(maxsize=16)
def _built_in_case(
    make: Callable[..., Problem],
    settings: tuple[tuple[str, object], ...],
    horizon: int,
    seeds: tuple[int, ...],
    regret: bool,
    dtype: str,
) -> Case:
    """These depend on no file and no variable, so a later sweep need not build them again."""
    return Case(make, None, dict(settings), horizon, seeds, regret)


def load_scenario(scenario: ScenarioSpec) -> Callable[..., Problem]:
    code = scenario.code
    make = run_user_code(code) if code else built_in(SCENARIOS[scenario.name].target)
    if not callable(make):
        raise InputError(f"{scenario.name} must be a function make(key, horizon, ...).")
    parameters = list(inspect.signature(make).parameters.values())
    try:
        inspect.signature(make).bind_partial(None, None)
    except TypeError:
        raise InputError(
            f"{scenario.name} must take a key and a horizon first, as in make(key, horizon)."
        ) from None
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
        for key in scenario.arguments:
            require_choice("key in [scenario]:", key, [p.name for p in parameters[2:]])
    return WithForecast(make) if scenario.has_forecast_table else make
