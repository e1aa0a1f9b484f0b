"""What the search may not see: other seeds, and the later parts of a trace."""

import itertools
import warnings
from typing import NamedTuple

from ..engine import read_recordings
from ..errors import InputError, InputWarning
from ..spec import Spec, parse


class TraceParts(NamedTuple):
    """The spec on each third of its trace. All seeds share a trace, so they hold none of it out."""

    tuning: Spec
    checking: Spec
    """Learned factors must win here to be kept."""
    reporting: Spec

    def slots(self, horizon: int) -> tuple[range, ...]:
        firsts = [part.document["scenario"]["first_slot"] for part in self]
        return tuple(range(first, first + horizon) for first in firsts)


def held_out_seeds(spec: Spec) -> tuple[int, ...]:
    wanted = spec.tune.held_out_seeds or 32
    taken = set(spec.seeds)
    if isinstance(wanted, int):
        free = (seed for seed in itertools.count() if seed not in taken)
        return tuple(itertools.islice(free, wanted))
    if shared := taken.intersection(wanted):
        raise InputError(
            f"Seed {min(shared)} is in both seeds and tune.held_out_seeds. Remove one."
        )
    return wanted


def split_trace(spec: Spec) -> TraceParts | None:
    """None where the spec asks for no cut."""
    wanted = spec.tune.split_trace
    if wanted and not spec.scenario.traces:
        raise InputError("split_trace needs a trace under [scenario]. Add arrivals, or remove it.")
    if wanted is None:
        wanted = bool(spec.tune.learn and spec.scenario.traces)
    if not wanted:
        return None

    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the study gives them
        (trace,) = read_recordings(spec)[1].traces.values()
    scenario = spec.document["scenario"]
    first = spec.scenario.settings["first_slot"].values[0] if "first_slot" in scenario else 1
    length = (len(trace) - first + 1) // 3
    if length <= max(spec.delays["delay"].values):
        raise InputError(
            "The trace is too short to cut in three. Set split_trace = false in [tune]."
        )
    horizon = spec.horizon.values[0] if spec.horizon else length
    if horizon > length:
        horizon = length
        warnings.warn(
            f"The horizon was cut to {horizon}, a third of the trace, so that its later parts are "
            "held out. Set split_trace = false under [tune] to use it whole.",
            InputWarning,
            stacklevel=3,
        )

    def part(number: int) -> Spec:
        shifted = scenario | {"first_slot": first + number * length}
        return parse(spec.document | {"horizon": horizon, "scenario": shifted}, spec.folder)

    return TraceParts(part(0), part(1), part(2))
