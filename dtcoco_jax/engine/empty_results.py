"""A sweep's results before any run: coordinates and attributes alone."""

import json

import numpy as np
import xarray as xr

from ..bounds import least_certain
from ..core import Problem, curve_slots
from ..errors import InputError, require_choice
from ..results import (
    CURVES,
    FOR_REGRET,
    FORMAT_VERSION,
    MEASURES,
    TRAJECTORIES,
    derivatives,
    is_taken,
    library_versions,
    require_limitable,
)
from ..spec import Axis, Spec
from .checking import describe
from .executors import Executor
from .grid import Grid
from .programs import Route
from .runs import Runs
from .study import Study
from .theorems import uncovered

Dimensioned = tuple[list[str], np.ndarray]


def scenario_units(spec: Spec) -> tuple[str, str]:
    """Of cost, and of rates. Empty where the scenario has none."""
    if spec.scenario.name != "network":
        return "", ""
    cost_units = spec.scenario.settings.get("cost_unit", Axis(("mW",), swept=False))
    return " or ".join(cost_units.values), "MB/s"


def make_skeleton(
    study: Study, routes: list[tuple[Runs, Route]], executor: Executor, earlier: xr.DataTree | None
) -> xr.DataTree:
    spec = study.spec
    root = {
        "format_version": FORMAT_VERSION,
        "spec": spec.text,
        "versions": json.dumps(library_versions()),
        "device": executor.hardware.description,
        "violation_limit": spec.violation_limit,
        "runs": spec.runs,
    }
    if spec.violation_measure != Spec.violation_measure:
        root["violation_measure"] = spec.violation_measure
    if spec.limits:
        root["limits"] = json.dumps(dict(spec.limits))
    if study.recordings.overlap:
        root["overlapping_windows"] = 1
    if executor.worker_versions:
        root["worker_versions"] = json.dumps(executor.worker_versions)
    if coverages := [route.coverage for _, route in routes if route.coverage]:
        root["verified"] = describe(coverages)
    tree = xr.DataTree(xr.Dataset(attrs=root))
    groups = {
        label: _group(study, label, [route for runs, route in routes if runs.label == label])
        for label in study.grids
    }
    tree.children = {label: xr.DataTree(group) for label, group in groups.items()}
    return add_notes(tree, study.notes + ([] if earlier is None else _inherited_notes(earlier)))


def add_notes(results: xr.DataTree, notes: list[str]) -> xr.DataTree:
    if notes:
        results.attrs["notes"] = json.dumps(list(dict.fromkeys(_notes_of(results) + notes)))
    return results


def _notes_of(results: xr.DataTree) -> list[str]:
    return list(json.loads(results.attrs.get("notes", "[]")))


def _inherited_notes(earlier: xr.DataTree) -> list[str]:
    """What was said of the earlier runs still holds for them."""
    notes = _notes_of(earlier)
    if json.loads(earlier.attrs["versions"]) != library_versions():
        notes.append(
            f"The first {earlier.attrs['runs']:,} runs come from {earlier.attrs['versions']}. "
            "Measures that were not stored then are NaN for them."
        )
    return notes


def _group(study: Study, label: str, routes: list[Route]) -> xr.Dataset:
    spec = study.spec
    grid = study.grids[label]
    table = spec.algorithms[label]
    own = list(dict.fromkeys(name for case in study.cases for name in case.example.measures))
    stored = _stored_names(spec, grid, own)
    _check_names(spec, grid, own, stored)
    require_limitable(dict(spec.limits), [f"mean_{name}" for name in own], spec.regret)
    layout = {
        "dims": [name for name, axis in grid.axes.items() if axis.swept],
        "stored": stored,
        "dtype": spec.dtype,
        "regret": spec.regret,
        "units": scenario_units(spec),
        "obstacles": [route.vmap_reason for route in routes],
    }
    trials = [trial for variant in grid.variants for trial in variant.trials]
    swept_options = [name for name in grid.variants[0].options if name not in grid.options]
    attributes = {
        "algorithm": table.name,
        "options": json.dumps(grid.options),
        "step_sizes": " ".join([*grid.step_sizes, *swept_options]),
        "rule": table.rule,
        "delta": table.delta,
        "path": "; ".join(dict.fromkeys(route.path for route in routes)),
        "same_input": int(study.same_input),
        "uses_forecast": int(any(trial.uses_forecast for trial in trials)),
        "layout": json.dumps(layout),
    }
    if own:
        attributes["measures"] = " ".join(f"mean_{name}" for name in own)
    if reason := uncovered(study, label):
        attributes["uncovered"] = reason
    return xr.Dataset({"beta": _betas(study)}, _coordinates(study, grid), attributes)


def _stored_names(spec: Spec, grid: Grid, own_measures: list[str]) -> list[str]:
    stored = [*MEASURES, *(f"mean_{name}" for name in own_measures)]
    if spec.curve_points:
        stored += [*CURVES, *(f"{name}_curve" for name in spec.curves)]
    if spec.trajectories:
        stored += TRAJECTORIES
    if "dynamic" in spec.regret:
        stored += FOR_REGRET
    if spec.gradients:
        stored += derivatives(list(grid.step_sizes))
    return stored


def _check_names(spec: Spec, grid: Grid, own_measures: list[str], stored: list[str]) -> None:
    for name in spec.curves:
        require_choice("name in curves:", name, ["hard_violation", *own_measures])
        if name.startswith("mean_") or is_taken(f"{name}_curve", True):
            raise InputError(
                f"The curve of {name!r} would meet another result. Rename that measure."
            )
    for name in [*spec.scenario.settings, *grid.step_sizes]:
        is_recoos = name == "epsilon" and name in grid.step_sizes
        if name in stored or (is_taken(name, bool(spec.regret)) and not is_recoos):
            raise InputError(f"{name!r} is also the name of a result. Rename it in your file.")


def _betas(study: Study) -> xr.Variable:
    axes = study.spec.case_axes | {"seed": Axis(study.spec.seeds, swept=True)}
    swept = {name: len(axis.values) for name, axis in axes.items() if axis.swept}
    if not all(survey.has_cheap_betas for survey in study.surveys):
        # No rule has read them. The benchmarks bring their own, if a bound needs them.
        unknown = np.full(list(swept.values()), np.nan)
        return xr.Variable(list(swept), unknown, {"source": "estimated"})
    betas = np.reshape([survey.betas for survey in study.surveys], list(swept.values()))
    source = least_certain(survey.beta_source for survey in study.surveys)
    return xr.Variable(list(swept), betas, {"source": source})


def _coordinates(study: Study, grid: Grid) -> dict[str, object]:
    case_axes = study.spec.case_axes
    coordinates = {name: _coordinate(name, axis) for name, axis in grid.axes.items()}
    for name, values in grid.step_sizes.items():
        coordinates.setdefault(name, _where_it_varies(values, grid.axes))
    if study.recordings.delays is not None:
        means = grid.delays[:, 0].reshape([len(axis.values) for axis in case_axes.values()])
        coordinates["delay"] = _where_it_varies(means, case_axes)
    return coordinates | _further_coordinates(study.spec, [case.example for case in study.cases])


def _coordinate(name: str, axis: Axis) -> object:
    values = [str(list(v)) if isinstance(v, tuple) else v for v in axis.values]
    return (name, values) if axis.swept else values[0]


def _where_it_varies(values: np.ndarray, axes: dict[str, Axis]) -> Dimensioned:
    varies = [bool(np.any(values != values.take([0], i))) for i in range(values.ndim)]
    names = [name for name, flag in zip(axes, varies, strict=True) if flag]
    return names, values[tuple(slice(None) if flag else 0 for flag in varies)]


def _further_coordinates(spec: Spec, examples: list[Problem]) -> dict[str, object]:
    horizon = spec.case_axes["horizon"]
    further: dict[str, object] = {
        "constraint": np.arange(max(p.constraint_count for p in examples))
    }
    if spec.curve_points:
        slots = np.array([curve_slots(each, spec.curve_points) for each in horizon.values])
        further["slot"] = (("horizon", "point"), slots) if horizon.swept else ("point", slots[0])
    if spec.trajectories:
        further["time"] = np.arange(1, max(horizon.values) + 1)
        further["variable"] = np.arange(max(len(p.lower) for p in examples))
    return further
