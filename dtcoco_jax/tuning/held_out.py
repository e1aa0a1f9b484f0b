"""What the search may not see: other seeds, and the later windows of a recording."""

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..engine import Windows, read_recordings
from ..errors import InputError, InputWarning
from ..spec import Spec, limits, rewritten

_USUAL_SEEDS = 32


class Sample(NamedTuple):
    """Some seeds, and the values in the spec that move their traces to another stretch."""

    seeds: tuple[int, ...]
    changes: dict[tuple[str, ...], int]

    def of(self, spec: Spec) -> Spec:
        return replace(rewritten(spec, self.changes) if self.changes else spec, seeds=self.seeds)


class Samples(NamedTuple):
    tuning: Sample
    checking: Sample | None
    """Learned factors must win here to be kept."""
    reporting: Sample
    stretches: tuple[range, ...] = ()
    """The slots of each, where all seeds share a trace."""
    are_windows: bool = False
    """Whether each seed has a window of the scenario's trace."""


def samples_of(spec: Spec) -> Samples:
    """They are the same for each of the spec's settings."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the study gives them
        settled, recordings = read_recordings(spec)
    windows = recordings.windows
    is_split = spec.tune.split_trace
    if is_split and not spec.scenario.traces:
        raise InputError("split_trace needs a trace under [scenario]. Add one, or remove it.")
    if is_split is None:
        is_split = bool(spec.tune.learn and spec.scenario.traces)
    are_windows = any(trace.stride for trace in spec.scenario.traces.values())

    checking: tuple[int, ...] = ()
    if are_windows and is_split and spec.tune.learn:
        checking = _checking_seeds(spec, windows)
    held_out = _held_out_seeds(spec, windows, (*spec.seeds, *checking))
    if is_split and not are_windows:
        return _thirds(spec, windows, held_out, max(settled.delays["delay"].values))
    check = Sample(checking, {}) if checking else None
    return Samples(Sample(spec.seeds, {}), check, Sample(held_out, {}), are_windows=are_windows)


def seeds_apart(windows: Iterable[Windows], seeds: Sequence[int], horizon: int) -> list[int]:
    """Those whose windows still fit at another horizon, and share no row."""
    windows = [each._replace(horizon=horizon) for each in windows]
    gap = _gap(windows)
    end = _end(windows)
    kept: list[int] = []
    for seed in sorted(seeds):
        if seed < end and (not kept or seed >= kept[-1] + gap):
            kept.append(seed)
    return kept


def _gap(windows: Iterable[Windows]) -> int:
    """How far apart two seeds must be for their windows to share no row. A scenario's traces go
    first: recorded delays are often too short to part as well, and the report then says so.
    """
    cut = [each for each in windows if each.stride]
    cut = [each for each in cut if not each.holds_delays] or cut
    return max((math.ceil(each.horizon / each.stride) for each in cut), default=1)


def _end(windows: Iterable[Windows]) -> float:
    """The first seed that does not fit."""
    counts = (each.seed_count for each in windows)
    return min((count for count in counts if count is not None), default=math.inf)


def _later_seeds(windows: Sequence[Windows], used: Sequence[int]) -> range:
    return range(max(used) + _gap(windows), int(min(_end(windows), limits.SEEDS)))


def _checking_seeds(spec: Spec, windows: Sequence[Windows]) -> tuple[int, ...]:
    """The next windows: as many as tuning has, but at most half of those that are left."""
    left = _later_seeds(windows, spec.seeds)
    if len(left) < 2:
        raise InputError(
            "Learned factors are checked on some later windows and measured on others, but the "
            f"seeds leave {len(left)}. Use fewer seeds, or set split_trace = false under [tune]."
        )
    return tuple(left[: min(len(spec.seeds), len(left) // 2)])


def _held_out_seeds(spec: Spec, windows: Sequence[Windows], used: Sequence[int]) -> tuple[int, ...]:
    wanted = spec.tune.held_out_seeds
    taken = set(used)
    if isinstance(wanted, tuple):
        if shared := set(spec.seeds).intersection(wanted):
            raise InputError(
                f"Seed {min(shared)} is in both seeds and tune.held_out_seeds. Remove one."
            )
        gap = _gap(windows)
        for seed in wanted:
            if not taken.isdisjoint(range(seed - gap + 1, seed + gap)):
                raise InputError(
                    f"Seed {seed} of tune.held_out_seeds shares rows with a window that tuning "
                    f"uses. Hold out seeds from {max(used) + gap} on."
                )
        return wanted
    if not any(each.stride for each in windows):
        free = (seed for seed in itertools.count() if seed not in taken)
        return tuple(itertools.islice(free, wanted or _USUAL_SEEDS))

    left = _later_seeds(windows, used)
    if len(left) < (wanted or 1):
        fix = f"Set held_out_seeds = {len(left)}, or use" if left else "Use"
        raise InputError(
            f"Tuning holds out the windows that come after its own, but of the {_end(windows)} "
            f"that fit, {len(left)} are left. {fix} fewer seeds, or a shorter horizon."
        )
    return tuple(left[: wanted or (_USUAL_SEEDS if _end(windows) == math.inf else None)])


def _thirds(
    spec: Spec, windows: Sequence[Windows], held_out: tuple[int, ...], delay: int
) -> Samples:
    """Where all seeds share the traces, these are cut into three windows: one for each use."""
    for name in ("horizon", "first_slot", *spec.scenario.traces):
        if name in spec.case_axes and len(spec.case_axes[name].values) > 1:
            raise InputError(
                f"split_trace cuts one trace at one horizon, so it takes one value of {name}. "
                'Give each seed a window instead, as in { trace = "load.csv" }.'
            )
    length = min(each.rows for each in windows if not each.holds_delays) // 3
    if length <= delay:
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
            stacklevel=4,
        )
    firsts = _first_slots(spec)

    def third(number: int, seeds: tuple[int, ...]) -> Sample:
        moved = {keys: first + number * length for keys, first in firsts.items()}
        return Sample(seeds, {("horizon",): horizon, **moved})

    start = next(iter(firsts.values()))
    starts = range(start, start + 3 * length, length)
    stretches = tuple(range(first, first + horizon) for first in starts)
    return Samples(third(0, spec.seeds), third(1, spec.seeds), third(2, held_out), stretches)


def _first_slots(spec: Spec) -> dict[tuple[str, ...], int]:
    """Where each trace begins, by the keys that say so."""
    firsts: dict[tuple[str, ...], int] = {}
    settings = spec.scenario.settings
    for setting, trace in spec.scenario.traces.items():
        if trace.is_table:
            firsts["scenario", setting, "first_slot"] = trace.first_slot
        else:
            given = settings["first_slot"].values[0] if "first_slot" in settings else 1
            firsts["scenario", "first_slot"] = given
    return firsts
