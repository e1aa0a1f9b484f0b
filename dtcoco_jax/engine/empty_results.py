"""A sweep's results before any run: coordinates and attributes alone."""

import json
from typing import Any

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
)
from ..spec import Axis, Spec
from .checking import describe
from .executors import Executor
from .programs import Route
from .runs import Runs
from .study import Study

_OLDER = "The first"


def scenario_units(spec: Spec) -> tuple[str, str]:
    """Of cost, and of rates. Empty where the scenario has none."""
    if spec.scenario.name != "network":
        return "", ""
    return " or ".join(spec.scenario.settings.get("cost_unit", Axis(("mW",), False)).values), "MB/s"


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
    if executor.worker_versions:
        root["worker_versions"] = json.dumps(executor.worker_versions)
    if coverages := [route.coverage for _, route in routes if route.coverage]:
        root["verified"] = describe(coverages)
    tree = xr.DataTree(xr.Dataset(attrs=root))
    tree.children = {
        label: xr.DataTree(
            _group(study, label, [route for runs, route in routes if runs.label == label])
        )
        for label in study.grids
    }
    return add_notes(tree, [*study.notes, *(() if earlier is None else _other_releases(earlier))])


def add_notes(results: xr.DataTree, notes: list[str]) -> xr.DataTree:
    if notes:
        results.attrs["notes"] = json.dumps(json.loads(results.attrs.get("notes", "[]")) + notes)
    return results


def _other_releases(earlier: xr.DataTree) -> list[str]:
    notes = [n for n in json.loads(earlier.attrs.get("notes", "[]")) if n.startswith(_OLDER)]
    if json.loads(earlier.attrs["versions"]) != library_versions():
        notes.append(
            f"{_OLDER} {earlier.attrs['runs']:,} runs come from {earlier.attrs['versions']}. "
            "Measures that were not stored then are NaN for them."
        )
    return notes


def _group(study: Study, label: str, routes: list[Route]) -> xr.Dataset:
    spec, grid, table = study.spec, study.grids[label], study.spec.algorithms[label]
    examples = [case.example for case in study.cases]
    own = list(dict.fromkeys(f"mean_{name}" for each in examples for name in each.measures))
    stored = [*MEASURES, *own]
    for name in spec.curves:
        require_choice(
            "name in curves:", name, ["hard_violation", *(k.removeprefix("mean_") for k in own)]
        )
    stored += [*CURVES, *(f"{name}_curve" for name in spec.curves)] if spec.curve_points else []
    stored += TRAJECTORIES if spec.trajectories else []
    stored += FOR_REGRET if "dynamic" in spec.regret else []
    stored += derivatives(list(grid.step_sizes)) if spec.gradients else []
    if clash := [k for k in spec.curves if k.startswith("mean_") or is_taken(f"{k}_curve", True)]:
        raise InputError(
            f"The curve of {clash[0]!r} would meet another result. Rename that measure."
        )
    for name in [*spec.scenario.settings, *grid.step_sizes]:
        is_recoos = name == "epsilon" and name in grid.step_sizes
        if name in stored or (is_taken(name, bool(spec.regret)) and not is_recoos):
            raise InputError(f"{name!r} is also the name of a result. Rename it in your file.")
    coordinates = {name: _coordinate(name, axis) for name, axis in grid.axes.items()}
    for name, values in grid.step_sizes.items():
        coordinates.setdefault(name, _where_it_varies(values, grid.axes))
    if study.recordings.delays is not None:
        means = grid.delays[:, 0].reshape([len(axis.values) for axis in spec.case_axes.values()])
        coordinates["delay"] = _where_it_varies(means, spec.case_axes)
    layout = {
        "dims": [name for name, axis in grid.axes.items() if axis.swept],
        "stored": stored,
        "dtype": spec.dtype,
        "regret": spec.regret,
        "units": scenario_units(spec),
        "obstacles": [route.obstacle for route in routes],
    }
    attributes = {
        "algorithm": table.name,
        "options": json.dumps(grid.options),
        "step_sizes": " ".join(
            [*grid.step_sizes, *(k for k in grid.variants[0].options if k not in grid.options)]
        ),
        "rule": table.rule,
        "delta": table.delta,
        "path": "; ".join(dict.fromkeys(route.path for route in routes)),
        "same_input": int(study.same_input),
        "layout": json.dumps(layout),
    }
    optional = {"measures": " ".join(own), "uncovered": _uncovered(study, label)}
    betas = np.array([survey.betas for survey in study.surveys])
    source = least_certain(survey.beta_source for survey in study.surveys)
    return xr.Dataset(
        {
            "beta": (
                *_over(betas, spec.case_axes | {"seed": Axis(spec.seeds, True)}),
                {"source": source},
            )
        },
        coordinates | _further_coordinates(spec, examples),
        attributes | {name: text for name, text in optional.items() if text},
    )


def _uncovered(study: Study, label: str) -> str:
    """Why DTC-OCO's theorems do not cover these runs, if they do not."""
    departures = {
        "delays that vary": study.spec.delay_model,
        "descent steps": any(
            each.options.get("descent_steps") for each in study.grids[label].variants
        ),
        "a state": any(case.example.evolve for case in study.cases),
    }
    found = [name for name, departs in departures.items() if departs]
    return " or ".join(found + study.recipes[label].departures)


def _coordinate(name: str, axis: Axis) -> Any:
    values = [str(list(v)) if isinstance(v, tuple) else v for v in axis.values]
    return (name, values) if axis.swept else values[0]


def _over(values: np.ndarray, axes: dict[str, Axis]) -> tuple[list[str], np.ndarray]:
    swept = {name: len(axis.values) for name, axis in axes.items() if axis.swept}
    return list(swept), values.reshape(list(swept.values()))


def _where_it_varies(values: np.ndarray, axes: dict[str, Axis]) -> tuple[list[str], np.ndarray]:
    varies = [bool(np.any(values != values.take([0], i))) for i in range(values.ndim)]
    names = [name for name, flag in zip(axes, varies, strict=True) if flag]
    return names, values[tuple(slice(None) if flag else 0 for flag in varies)]


def _further_coordinates(spec: Spec, examples: list[Problem]) -> dict[str, Any]:
    horizon = spec.case_axes["horizon"]
    further: dict[str, Any] = {"constraint": np.arange(max(p.constraint_count for p in examples))}
    if spec.curve_points:
        slots = np.array([curve_slots(each, spec.curve_points) for each in horizon.values])
        further["slot"] = (("horizon", "point"), slots) if horizon.swept else ("point", slots[0])
    if spec.trajectories:
        further["time"] = np.arange(1, max(horizon.values) + 1)
        further["variable"] = np.arange(max(len(p.lower) for p in examples))
    return further
