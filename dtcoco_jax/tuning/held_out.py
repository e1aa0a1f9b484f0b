"""What the search may not see: other seeds, and the later windows of a recording."""

import itertools
import math
import warnings
from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..display import counted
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
    limiting_file: str = ""
    """The recording whose end leaves no more seeds to hold out, if one does."""


def samples_of(spec: Spec) -> Samples:
    """They are the same for each of the spec's settings."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the study gives them
        # Fewer seeds fit here than in a sweep, so its advice on too many would mislead.
        settled, recordings = read_recordings(replace(spec, seeds=(0,)))
    windows = recordings.windows
    is_split = spec.tune.split_trace
    if is_split and not spec.scenario.traces:
        raise InputError("split_trace needs a trace under [scenario]. Add one, or remove it.")
    if is_split is None:
        is_split = bool(spec.tune.learn and spec.scenario.traces)
    are_windows = any(trace.stride for trace in spec.scenario.traces.values())

    is_checked = bool(are_windows and is_split and spec.tune.learn)
    _require_room(spec, windows, is_checked)
    checking = tuple(_checking_seeds(windows, spec.seeds)) if is_checked else ()
    held_out = _held_out_seeds(spec, windows, (*spec.seeds, *checking))
    if is_split and not are_windows:
        samples = _thirds(spec, windows, held_out, max(settled.delays["delay"].values))
    else:
        check = Sample(checking, {}) if checking else None
        samples = Samples(Sample(spec.seeds, {}), check, Sample(held_out, {}), (), are_windows)
    if spec.tune.held_out_seeds or _end(windows) == math.inf:
        return samples
    return samples._replace(limiting_file=_scarcest(windows).name)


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


def _scarcest(windows: Sequence[Windows]) -> Windows:
    return min(windows, key=lambda each: each.seed_count or math.inf)


def _checking_seeds(windows: Sequence[Windows], seeds: Sequence[int]) -> range:
    """The next windows: as many as tuning has, but at most half of those that are left."""
    left = _later_seeds(windows, seeds)
    return left[: min(len(seeds), len(left) // 2)]


def _left(windows: Sequence[Windows], seeds: Sequence[int], is_checked: bool) -> int:
    """How many windows these tuning seeds leave to hold out."""
    used = _checking_seeds(windows, seeds) if is_checked else seeds
    return len(_later_seeds(windows, used)) if used else 0


def _require_room(spec: Spec, windows: Sequence[Windows], is_checked: bool) -> None:
    """Refuses seeds that leave too few windows, with a number of them that does not."""
    end = _end(windows)
    if end == math.inf:
        return
    file = _scarcest(windows)
    room = (
        f"{file.name} has room for {counted(int(end), 'window')}, with horizon = {file.horizon} "
        f"and stride = {file.stride}."
    )
    fixes = ["lower the horizon and the stride"]
    fixes += ["set repeat = true, to go round at the file's end"] if file.holds_delays else []
    wanted = spec.tune.held_out_seeds
    if isinstance(wanted, tuple):
        if max(*wanted, *spec.seeds) >= end:
            fixes.insert(0, f"Keep seeds and held_out_seeds below {end}")
            raise InputError(f"{room} {', or '.join(fixes)}.")
        if is_checked and not _checking_seeds(windows, spec.seeds):
            raise InputError(
                f"{room} The seeds leave too few to check learned factors on. Use fewer seeds, "
                "or set split_trace = false under [tune]."
            )
        return
    left = _left(windows, spec.seeds, is_checked)
    if left >= (wanted or 1):
        return
    if is_checked:
        fixes.append("set split_trace = false under [tune]")

    def is_too_many(least: int, count: int) -> bool:
        return _left(windows, range(count), is_checked) < least

    counts = range(1, int(min(end, max(spec.seeds) + 1)) + 1)
    for least in [wanted] if wanted else [2, 1]:  # an interval takes two
        most = bisect(counts, False, key=partial(is_too_many, least))
        if most:
            fixes.insert(0, f"set seeds = {most} or fewer")
            break
    if left:
        fixes.insert(0, f"set held_out_seeds = {left}")
    checked = " and those that check learned factors" if is_checked else ""
    raise InputError(
        f"{room} Tuning holds out those that come after its own{checked}, and {left} are left. "
        f"{', or '.join(fixes).capitalize()}."
    )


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
        raise InputError(f"Held-out seeds must be below {limits.SEEDS:,}. Use lower seeds.")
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
