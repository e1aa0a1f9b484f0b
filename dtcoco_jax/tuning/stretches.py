"""Held-out seeds all share a trace. So a trace is cut in three: to tune, to check and to report."""

import warnings

from ..engine import read_recordings
from ..errors import InputError, InputWarning
from ..spec import Spec, parse


def stretches_of(spec: Spec) -> tuple[Spec, Spec, Spec]:
    """The spec on each stretch; or itself three times, where nothing is cut."""
    wanted, traces = spec.tune.split_trace, spec.scenario.traces
    if wanted and not traces:
        raise InputError("split_trace needs a trace under [scenario]. Add arrivals, or remove it.")
    if not traces or not (bool(spec.tune.learn) if wanted is None else wanted):
        return spec, spec, spec
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the study gives them
        (trace,) = read_recordings(spec)[1].traces.values()
    scenario = spec.document["scenario"]
    first = spec.scenario.settings["first_slot"].values[0] if "first_slot" in scenario else 1
    length = (len(trace) - first + 1) // 3
    if length <= max(spec.delays["delay"].values):
        raise InputError(
            "The trace is too short to cut in three. Set split_trace = false in [tune]."
        )
    horizon = min(spec.horizon.values[0], length) if spec.horizon else length
    if spec.horizon and horizon < spec.horizon.values[0]:
        warnings.warn(
            f"The horizon was cut to {horizon}, a third of the trace, so that later stretches are "
            "held out. Set split_trace = false under [tune] to use it whole.",
            InputWarning,
            stacklevel=3,
        )
    starts = (scenario | {"first_slot": first + part * length} for part in range(3))
    documents = (spec.document | {"horizon": horizon, "scenario": each} for each in starts)
    return tuple(parse(each, spec.folder) for each in documents)  # type: ignore[return-value]
