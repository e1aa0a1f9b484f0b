"""What a sweep's numbers depend on, so that saved work is reused only for the same sweep."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from ..core import Algorithm, Problem, replaced, simulate
from ..spec import Axis, Spec, code_digests
from ..tracing import digest, is_proven, stage
from .preparation import Prepared

_OPTIONS = ("dtype", "regret", "gradients", "trajectories", "curve_points", "violation_limit")
_LATER_OPTIONS = ("violation_measure", "backend")
_LONGEST = 200


def identity(prepared: Prepared) -> dict[str, str]:
    """By the name that a user would know it by, each value or a hash of it."""
    job, spec, scenario = prepared.job, prepared.spec, prepared.spec.scenario
    parts: dict[str, Any] = {key: getattr(spec, key) for key in (*_OPTIONS, "seeds")}
    parts |= spec.timing_axes | {
        "horizon": job.case_axes["horizon"],
        "scenario.name": scenario.name,
    }
    parts |= {f"scenario.{k}": v for k, v in (scenario.settings | scenario.trace_options).items()}
    # Folders that are older than a key must match a spec that leaves it out.
    parts |= {k: getattr(spec, k) for k in _LATER_OPTIONS if getattr(spec, k) != getattr(Spec, k)}
    if model := spec.delay_model:
        parts |= {f"delay_model.{key}": getattr(model, key) for key in ("name", "max_delay")}
    for label, algorithm in spec.algorithms.items():
        values = algorithm.values | {k: getattr(algorithm, k) for k in ("name", "rule", "delta")}
        values |= {
            k: getattr(algorithm, k) for k in ("weights", "schedule") if getattr(algorithm, k)
        }
        parts |= {f"algorithm.{label}.{key}": value for key, value in values.items()}
    shown = {key: _shown(value) for key, value in parts.items()}

    for code in spec.own_code:
        for file, text in code_digests(code).items():
            shown[f"the code in {file}"] = _hashed(shown.get(f"the code in {file}", "") + text)
    for name, trace in job.traces.items():
        shown[f"the trace {name}"] = _hashed(repr(trace.shape).encode() + trace.tobytes())
    if job.recorded_delays is not None:
        shown["the recorded delays"] = _hashed(job.recorded_delays.tobytes())
    if scenario.code:
        with prepared.worker.precision():
            data = "".join(case.first_data() for case in prepared.cases)
        shown["the data that the scenario returns"] = _hashed(data)
    return shown


def computation(prepared: Prepared) -> dict[str, str]:
    """Hashes of the user's code as it is traced, with whatever it read or imported.

    Another release of JAX or of this package may trace the same code differently.
    """
    traced = {}
    with prepared.worker.precision():
        if prepared.spec.scenario.code:
            cases = [
                case.digest() + str(case.example.affine) + _names(case.example)
                for case in prepared.cases
            ]
            traced["what the scenario computes"] = _hashed("".join(cases))
        for label, algorithm in prepared.spec.algorithms.items():
            if algorithm.code:
                grid = prepared.grids[label]
                runs = [_traced_run(case.example, grid.example()) for case in prepared.cases]
                settled = digest(grid.step_sizes) + json.dumps(grid.options)
                traced[f"what algorithm.{label} computes"] = _hashed("".join(runs) + settled)
    return traced


def _names(problem: Problem) -> str:
    return repr((problem.groups, problem.constraint_groups, sorted(problem.measures)))


def _traced_run(problem: Problem, algorithm: Algorithm) -> str:
    sizes, structure = jax.tree.flatten(algorithm)
    short = replaced(problem, horizon=min(problem.horizon, 32))

    def run(_: jax.Array, *traced: Any) -> Any:
        return simulate(short, jax.tree.unflatten(structure, traced))

    program = stage(run, np.int32(0), *sizes)
    return digest(program if is_proven(program) else (program, program(np.int32(0), *sizes)))


def _shown(value: Any) -> str:
    if isinstance(value, Axis):
        value = value.values if value.swept else value.values[0]
    text = json.dumps(value)
    return text if len(text) <= _LONGEST else _hashed(text)


def _hashed(content: str | bytes) -> str:
    return (
        "#" + hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()
    )
