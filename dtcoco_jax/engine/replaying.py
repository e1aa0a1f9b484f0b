"""One run of a sweep, by the plain path: no sharing and no batching."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..bounds import extent_of, lipschitz
from ..core import Run, Setting, seed_key, simulate
from ..errors import InputError, require_choice
from ..spec import Axis, Source, Spec, read_spec
from .recordings import read_recordings
from .study import open_study
from .surveys import audit_seed


def replay(spec: Source | Spec, label: str, /, **where: object) -> Run:
    """What `simulate` returns for one run of a sweep, on a freshly built scenario.

    `where` gives a value for each dimension that has several, as in `seed=3, delay=10`.

    Args:
        spec: as for `sweep`.
        label: the algorithm's.
        **where: the run's coordinates.

    Returns:
        A `Run`.

    Examples:
        >>> spec = {"horizon": 200, "seeds": 4, "regret": False, "scenario": {"name": "tracking"}}
        >>> dtc.replay(spec, "dtc_oco", seed=3).losses.shape
        (200,)
    """
    study = open_study(*read_recordings(read_spec(spec)))
    require_choice("algorithm label", label, study.recipes)
    spec = study.spec
    recipe = study.recipes[label]
    table = recipe.table
    options, given = recipe.split_values()
    axes = spec.case_axes | {"seed": Axis(spec.seeds, swept=True)} | spec.timing_axes | given
    for name in where:
        require_choice("dimension", name, axes)
    at = {name: _value(name, axis, where) for name, axis in axes.items()}
    places = [axis.values.index(at[name]) for name, axis in spec.case_axes.items()]
    counts = [len(axis.values) for axis in spec.case_axes.values()]
    case = study.cases[np.ravel_multi_index(places, counts)]

    delay = max(at[name] for name in spec.delays)
    if study.recordings.delays is not None:
        delay = study.feedback.recorded_mean(case.horizon)
    loss = at["loss"] if "loss" in spec.timing_axes else 0
    with study.precision():
        problem = audit_seed(case, at["seed"]) if case.code else case.build(at["seed"])
        beta = np.float64(lipschitz(problem).value)
        extent = partial(extent_of, problem)
        setting = Setting(case.horizon, np.int64(delay), beta, table.rule, table.delta, extent)
        options |= {name: at[name] for name in given if name in recipe.kind.option_names}
        chosen = {name: np.float64(at[name]) for name in given if name not in options}
        step_sizes = recipe.complete_step_sizes(options, chosen, setting)
        algorithm = recipe.build(step_sizes, options, problem)
        delays = study.feedback.delays(at["seed"], delay, loss, case.horizon)
        key = seed_key(at["seed"])
        return simulate(problem, algorithm, delays, use=study.feedback.use, key=key)


def _value(name: str, axis: Axis, where: Mapping[str, object]) -> Any:
    texts = [json.dumps(value, default=str) for value in axis.values]
    shown = f"[{', '.join(texts if len(texts) <= 12 else [*texts[:10], '…', texts[-1]])}]"
    if name not in where:
        if len(axis.values) > 1:
            raise InputError(f"The spec has several values of {name}. Give {name}= one of {shown}.")
        return axis.values[0]
    wanted = np.asarray(where[name]).tolist()
    if wanted in axis.values:
        return axis.values[axis.values.index(wanted)]
    for value in axis.values:
        as_list = np.asarray(value).tolist()
        if isinstance(value, tuple) and wanted in (as_list, str(as_list)):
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
