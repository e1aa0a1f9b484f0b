"""What a sweep's numbers depend on, so that saved work is reused only for the same sweep."""

import hashlib
import json
import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np

from ..core import replaced, seed_key, simulate
from ..errors import InputWarning
from ..files import processor_name
from ..results import Claim, library_versions
from ..spec import Axis, Spec, code_digests, narrowed
from ..tracing import digest
from .recipes import wrapper_identity
from .recordings import Recordings, read_recordings
from .runs import Runs, all_runs
from .study import Study

EXTEND = (
    "Nothing was changed. This spec only adds to it: use --extend, or extend=True in Python, to "
    "compute the new runs alone."
)
_OPTIONS = ("dtype", "regret", "gradients", "trajectories", "curve_points", "violation_limit")
_LATER_OPTIONS = ("violation_measure", "backend", "curves", "limits")
_NUMERICAL_LIBRARIES = ("dtcoco-jax", "jax", "jaxlib", "jaxopt", "llvmlite")
_LONGEST = 200


def claim_of(study: Study) -> Claim:
    libraries = {k: v for k, v in library_versions().items() if k in _NUMERICAL_LIBRARIES}
    machine = f"{processor_name()} {np.__version__} {os.environ.get('XLA_FLAGS', '')}".strip()
    return Claim(
        _identity(study.spec, study.recordings),
        _computation(study),
        libraries,
        machine,
        _own_source(),
    )


def smaller_sweep(spec: Spec, other: tuple[dict[str, str], str] | None) -> Spec | None:
    """The folder's own sweep, if `spec` only adds to it."""
    if other is None:
        return None
    identity, text = other
    if (smaller := narrowed(spec, text)) is None:
        return None
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # they were just given
        return smaller if _identity(*read_recordings(smaller)) == identity else None


def _identity(spec: Spec, recordings: Recordings) -> dict[str, str]:
    """By the name that a user would know it by, each value or a hash of it."""
    scenario = spec.scenario
    parts: dict[str, object] = {key: getattr(spec, key) for key in (*_OPTIONS, "seeds")}
    parts["regret"] = {(): False, Spec.regret: True}.get(spec.regret, spec.regret)
    parts |= spec.timing_axes | {"horizon": spec.horizon, "scenario.name": scenario.name}
    parts |= {f"scenario.{k}": v for k, v in (scenario.settings | scenario.trace_options).items()}
    # Folders that are older than a key must match a spec that leaves it out.
    parts |= {k: getattr(spec, k) for k in _LATER_OPTIONS if getattr(spec, k) != getattr(Spec, k)}
    if model := spec.delay_model:
        parts |= {f"delay_model.{key}": getattr(model, key) for key in ("name", "max_delay")}
        parts |= {"delay_model.use": model.use} if model.use == "each" else {}
        later = {key: getattr(model, key) for key in ("stride", "repeat")}
        parts |= {f"delay_model.{key}": value for key, value in later.items() if value}
    for label, algorithm in spec.algorithms.items():
        values = algorithm.values | {k: getattr(algorithm, k) for k in ("name", "rule", "delta")}
        values |= {
            k: getattr(algorithm, k) for k in ("weights", "schedule") if getattr(algorithm, k)
        }
        values |= wrapper_identity(algorithm)
        parts |= {f"algorithm.{label}.{key}": value for key, value in values.items()}
    shown = {key: _shown(value) for key, value in parts.items()}

    for code in spec.own_code:
        for file, text in code_digests(code).items():
            shown[f"the code in {file}"] = _hashed(shown.get(f"the code in {file}", "") + text)
    for name, trace in recordings.traces.items():
        shown[f"the trace {name}"] = _hashed(repr(trace.shape).encode() + trace.tobytes())
    if recordings.delays is not None:
        shown["the recorded delays"] = _hashed(recordings.delays.tobytes())
    return shown


def _computation(study: Study) -> dict[str, str]:
    """Hashes of the user's code as it is traced, with whatever it read, drew or imported."""
    traced = {}
    if study.spec.scenario.code:
        traced["what the scenario computes"] = _hashed("".join(s.digest for s in study.surveys))
    for label, grid in study.grids.items():
        if study.spec.algorithms[label].code:
            cases = "".join(_algorithm_digest(study, runs) for runs in all_runs(study, label))
            settled = digest(grid.step_sizes) + json.dumps(grid.options)
            traced[f"what algorithm.{label} computes"] = _hashed(cases + settled)
    return traced


def _algorithm_digest(study: Study, runs: Runs) -> str:
    """Where the operations cannot be read, the first slots' values stand in."""
    if runs.code and runs.code.is_digest:
        return runs.code.name
    with study.precision():
        case = study.cases[runs.case]
        problem = replaced(case.example, horizon=min(case.horizon, 32))
        algorithm = runs.algorithm(study, (0, 0, 0))
        return digest(simulate(problem, algorithm, key=seed_key(0)))


@cache
def _own_source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _hashed(b"".join(file.read_bytes() for file in files))


def _shown(value: object) -> str:
    if isinstance(value, Axis):
        value = value.values if value.swept else value.values[0]
    text = json.dumps(value)
    return text if len(text) <= _LONGEST else _hashed(text)


def _hashed(content: str | bytes) -> str:
    data = content.encode() if isinstance(content, str) else content
    return "#" + hashlib.sha256(data).hexdigest()
