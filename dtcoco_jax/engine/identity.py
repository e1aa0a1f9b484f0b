"""What a sweep's numbers depend on, so that saved work is reused only for the same sweep."""

import hashlib
import json
from typing import Any

from ..spec.user_code import code_digests
from ..spec.values import Axis
from .job import Job

_OPTIONS = ("dtype", "regret", "gradients", "trajectories", "curve_points", "violation_limit")
_LONGEST = 200


def identity(job: Job, scenario_data: list[str]) -> dict[str, str]:
    """By the name that a user would know it by, each value or a hash of it."""
    spec, scenario = job.spec, job.spec.scenario
    parts: dict[str, Any] = {key: getattr(spec, key) for key in (*_OPTIONS, "seeds")}
    parts |= spec.delays | {"horizon": job.case_axes["horizon"], "scenario.name": scenario.name}
    parts |= {f"scenario.{k}": v for k, v in (scenario.settings | scenario.trace_options).items()}
    for label, algorithm in spec.algorithms.items():
        values = algorithm.values | {k: getattr(algorithm, k) for k in ("name", "rule", "delta")}
        parts |= {f"algorithm.{label}.{key}": value for key, value in values.items()}
    shown = {key: _shown(value) for key, value in parts.items()}

    for code in filter(None, [scenario.code, *(each.code for each in spec.algorithms.values())]):
        for file, digest in code_digests(code).items():
            shown[f"the code in {file}"] = _hashed(shown.get(f"the code in {file}", "") + digest)
    for name, trace in job.traces.items():
        shown[f"the trace {name}"] = _hashed(repr(trace.shape).encode() + trace.tobytes())
    if scenario_data:
        shown["the data that the scenario returns"] = _hashed("".join(scenario_data))
    return shown


def differences(old: dict[str, str], new: dict[str, str]) -> list[str]:
    def change(key: str) -> str:
        before, after = old.get(key, "not set"), new.get(key, "not set")
        return (
            f"{key} has changed"
            if "#" in (before[0], after[0])
            else f"{key} was {before} and is now {after}"
        )

    return [change(key) for key in old | new if old.get(key) != new.get(key)]


def _shown(value: Any) -> str:
    if isinstance(value, Axis):
        value = value.values if value.swept else value.values[0]
    text = json.dumps(value)
    return text if len(text) <= _LONGEST else _hashed(text)


def _hashed(content: str | bytes) -> str:
    return (
        "#" + hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()
    )
