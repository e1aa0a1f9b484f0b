"""What a spec's files hold, read once, so that no later stage and no other machine needs a disk."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, InputWarning
from ..spec import Axis, Spec, check_delays
from ..traces import read_delays, read_trace_with_notes
from .feedback import Feedback


class Recordings(NamedTuple):
    traces: dict[str, np.ndarray]
    delays: np.ndarray | None
    notes: tuple[str, ...]
    """How they were read, where that may be a surprise. The report repeats them."""


def read_recordings(spec: Spec) -> tuple[Spec, Recordings]:
    """Also gives the spec with the horizon and the delay that the files settle."""
    model, traces, delays, notes = spec.delay_model, {}, None, []
    for name, path in spec.scenario.traces.items():
        traces[name], found = read_trace_with_notes(path, spec.scenario.trace_options)
        notes += found
    if model and model.file:
        delays, found = read_delays(model)
        notes += found
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    skipped = (
        max(spec.scenario.settings.get("first_slot", Axis((1,), False)).values) - 1 if traces else 0
    )
    lengths = [len(each[skipped:]) for each in traces.values()] + (
        [] if delays is None else [len(delays)]
    )
    horizon = spec.horizon or Axis((lengths[0],), swept=False)
    check_delays(spec.delays, min(horizon.values))
    if model and model.file and delays is not None:
        if len(delays) < (longest := max(horizon.values)):
            raise InputError(
                f"{model.file.name} has only {len(delays)} delays, but the horizon is {longest}. "
                f"Set horizon = {len(delays)} or less."
            )
        mean = Feedback(model, delays).recorded_mean(longest)
        spec = replace(spec, delays={"delay": Axis((mean,), swept=False)})
    return replace(spec, horizon=horizon), Recordings(traces, delays, tuple(notes))
