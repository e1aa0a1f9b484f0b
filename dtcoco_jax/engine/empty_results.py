"""A sweep's results before any run: coordinates and attributes alone."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..core import Problem, curve_slots
from ..errors import InputError
from ..results import (
    CURVES,
    FOR_REGRET,
    FORMAT_VERSION,
    KNOWN,
    MEASURES,
    TRAJECTORIES,
    derivatives,
    library_versions,
)
from ..spec import Axis, Spec
from .dressing import is_interleaved
from .grid import Grid
from .job import Job

_DIMENSIONS = ("constraint", "point", "variable")


def scenario_units(job: Job) -> tuple[str, str]:
    """Of cost, and of rates. Empty where the scenario has none."""
    scenario = job.spec.scenario
    if scenario.name != "network":
        return "", ""
    return " or ".join(scenario.settings.get("cost_unit", Axis(("mW",), False)).values), "MB/s"


def make_skeleton(
    job: Job,
    grids: dict[str, Grid],
    examples: list[Problem],
    beta: tuple[np.ndarray, str],
    device: str,
) -> xr.DataTree:
    spec = job.spec
    own = list(dict.fromkeys(f"mean_{name}" for each in examples for name in each.measures))
    stored = [*MEASURES, *own]
    stored += CURVES if spec.curve_points else []
    stored += TRAJECTORIES if spec.trajectories else []
    stored += FOR_REGRET if spec.regret else []
    further = _further_coordinates(job, examples)
    instance_axes = job.case_axes | {"seed": Axis(spec.seeds, swept=True)}
    cost_unit, rate_unit = scenario_units(job)

    groups = {}
    for label, grid in grids.items():
        for name in [*spec.scenario.settings, *grid.step_sizes]:
            if name in (*KNOWN, *_DIMENSIONS, *own) and not (
                name == "epsilon" and name in grid.step_sizes
            ):
                raise InputError(f"{name!r} is also the name of a result. Rename it in your file.")
        coordinates = {name: _coordinate(name, axis) for name, axis in grid.axes.items()}
        for name, values in grid.step_sizes.items():
            coordinates.setdefault(name, _where_it_varies(values, grid.axes))
        algorithm = spec.algorithms[label]
        slopes = derivatives(list(grid.step_sizes)) if spec.gradients else []
        layout = {
            "dims": [name for name, axis in grid.axes.items() if axis.swept],
            "stored": stored + slopes,
            "dtype": spec.dtype,
            "regret": spec.regret,
            "units": [cost_unit, rate_unit],
        }
        betas = _over(beta[0], instance_axes)
        groups[label] = xr.Dataset(
            {"beta": (*betas, {"source": beta[1]})},
            coordinates | further,
            {
                "algorithm": algorithm.name,
                "options": json.dumps(grid.options),
                "step_sizes": " ".join(grid.step_sizes),
                "rule": algorithm.rule,
                "delta": algorithm.delta,
                "layout": json.dumps(layout),
            }
            | {
                k: v
                for k, v in (
                    ("measures", " ".join(own)),
                    ("uncovered", _uncovered(job, label, grid)),
                )
                if v
            },
        )
    root = {
        "format_version": FORMAT_VERSION,
        "spec": spec.text,
        "versions": json.dumps(library_versions()),
        "device": device,
        "violation_limit": spec.violation_limit,
        "runs": spec.runs,
    }
    if spec.violation_measure != Spec.violation_measure:
        root["violation_measure"] = spec.violation_measure
    if job.notes:
        root["notes"] = json.dumps(job.notes)
    tree = xr.DataTree(xr.Dataset(attrs=root))
    tree.children = {label: xr.DataTree(group) for label, group in groups.items()}
    return tree


def _uncovered(job: Job, label: str, grid: Grid) -> str:
    """Why DTC-OCO's theorems do not cover these runs, if they do not."""
    table = job.spec.algorithms[label]
    departures = {
        "delays that vary": job.spec.delay_model,
        "descent steps": grid.options.get("descent_steps"),
        "interleaving": is_interleaved(table, grid.kind),
        "weights": table.weights,
        "schedules": table.schedule,
    }
    return " or ".join(name for name, departs in departures.items() if departs)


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


def _further_coordinates(job: Job, examples: list[Problem]) -> dict[str, Any]:
    spec, horizon = job.spec, job.case_axes["horizon"]
    further: dict[str, Any] = {"constraint": np.arange(max(p.constraint_count for p in examples))}
    if spec.curve_points:
        slots = np.array([curve_slots(each, spec.curve_points) for each in horizon.values])
        further["slot"] = (("horizon", "point"), slots) if horizon.swept else ("point", slots[0])
    if spec.trajectories:
        further["time"] = np.arange(1, max(horizon.values) + 1)
        further["variable"] = np.arange(max(len(p.lower) for p in examples))
    return further
