"""Smaller sweeps inside a spec: the one that a folder already holds, or one of its settings."""

import tomllib
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from .catalogue import WRAPPERS
from .model import FORECAST_KEYS, Spec
from .parsing import parse
from .values import Axis


def narrowed(spec: Spec, stored: str) -> Spec | None:
    """`spec` with the seeds, values and labels of the `stored` text; None if it lacks any of them.

    The caller checks that the two agree in everything else.
    """
    try:
        old = tomllib.loads(stored)
        document = _with_old_values(spec.document, {"delay": 1} | old, {"horizon", *spec.delays})
        document["seeds"] = old.get("seeds", 1)
        with_axes = {
            "scenario": spec.scenario.arguments,
            "delay_model": ["loss"],
            "forecast": list(FORECAST_KEYS.values()),
        }
        for name, keys in with_axes.items():
            if name in document:
                document[name] = _with_old_values(document[name], old.get(name, {}), keys)
        tables = document.get("algorithm") or {"dtc_oco": {}}
        document["algorithm"] = {
            label: _with_old_values(
                tables[label], table, [*spec.algorithms[label].values, *WRAPPERS]
            )
            for label, table in (old.get("algorithm") or {"dtc_oco": {}}).items()
        }
        smaller = parse(document, spec.folder)
    except (KeyError, InputError, tomllib.TOMLDecodeError):
        return None
    if any(each.wrappers != spec.algorithms[k].wrappers for k, each in smaller.algorithms.items()):
        return None
    if smaller.scenario.trace_options != spec.scenario.trace_options:
        return None  # a longer horizon, say, has moved the windows
    wider = _axes(spec)
    fits = all(set(axis.values) <= set(wider[key].values) for key, axis in _axes(smaller).items())
    return smaller if fits else None


def rewritten(spec: Spec, values: Mapping[tuple[str, ...], object]) -> Spec:
    """With these values, each under its keys in the document. The windows begin where they did."""
    strides: dict[tuple[str, ...], object] = {
        ("scenario", setting, "stride"): trace.stride
        for setting, trace in spec.scenario.traces.items()
        if trace.is_table
    }
    document = spec.document
    for keys, value in {**strides, **values}.items():
        document = with_value(document, keys, value)
    return parse(document, spec.folder)


def with_value(table: dict[str, Any], keys: tuple[str, ...], value: object) -> dict[str, Any]:
    """A copy, with `value` where the keys lead."""
    first, *rest = keys
    return table | {first: with_value(table.get(first, {}), tuple(rest), value) if rest else value}


def _with_old_values(table: dict[str, Any], old: dict[str, Any], keys: Any) -> dict[str, Any]:
    swept = (key for key in keys if isinstance(table.get(key), list | dict))
    return table | {key: old[key] for key in swept}


def _axes(spec: Spec) -> dict[Any, Axis]:
    axes: dict[Any, Axis] = {"seed": Axis(spec.seeds, True), **spec.timing_axes}
    axes |= {"horizon": spec.horizon} if spec.horizon else {}
    axes |= {("", key): axis for key, axis in spec.scenario.settings.items()}
    for label, algorithm in spec.algorithms.items():
        axes |= {(label, key): axis for key, axis in algorithm.values.items()}
    return axes
