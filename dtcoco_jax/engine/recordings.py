"""What a spec's files hold, read once, so that no later stage and no other machine needs a disk."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, InputWarning
from ..results import OVERLAP_NOTE
from ..spec import Axis, ScenarioSpec, Spec, check_delays
from ..traces import read_delays, read_trace_with_notes
from .feedback import Feedback

Arguments = Mapping[str, object]
"""Of a scenario's function, by name."""


class Windows(NamedTuple):
    """How one file is shared out: seed s gets `horizon` rows from s · `stride` on."""

    name: str
    rows: int
    stride: int
    horizon: int
    repeat: bool = False
    """Whether a window goes round at the file's end."""
    holds_delays: bool = False

    @property
    def seed_count(self) -> int | None:
        """How many seeds fit; None if any number does."""
        if self.repeat or (not self.stride and self.rows >= self.horizon):
            return None
        if self.rows < self.horizon:
            return 0
        return (self.rows - self.horizon) // self.stride + 1

    def overlap(self, seeds: Sequence[int]) -> bool:
        """Whether two of the seeds get windows that share a row. A stride of 0 cuts none."""
        if not self.stride or len(seeds) < 2:
            return False
        starts = np.sort(np.array(seeds, np.int64) * self.stride % self.rows)
        if self.repeat:
            starts = np.append(starts, starts[0] + self.rows)
        return bool(np.diff(starts).min() < self.horizon)

    def require(self, seeds: Sequence[int]) -> None:
        if self.seed_count is None or max(seeds) < self.seed_count:
            return
        size = f"{self.name} has only {self.rows} {'delays' if self.holds_delays else 'slots'}"
        again = " Or set repeat = true, to go round at its end." if self.holds_delays else ""
        if not self.seed_count:
            raise InputError(
                f"{size}, but the horizon is {self.horizon}. Set horizon = {self.rows} or less."
                f"{again}"
            )
        raise InputError(
            f"{size}, too few for seed {max(seeds)} with horizon = {self.horizon} and stride = "
            f"{self.stride}. Set seeds = {self.seed_count}, which is as many as fit, or lower one "
            f"of those two.{again}"
        )


class Recordings(NamedTuple):
    traces: dict[str, np.ndarray]
    """By the name that a folder's identity gives them."""
    delays: np.ndarray | None
    notes: tuple[str, ...]
    """How they were read, where that may be a surprise. The report repeats them."""
    windows: tuple[Windows, ...] = ()
    overlap: bool = False
    """Whether two of the spec's seeds share rows, though their windows differ."""

    def arguments(
        self, scenario: ScenarioSpec, settings: Arguments, horizon: int
    ) -> tuple[dict[str, object], Callable[[int], Arguments] | None]:
        """The scenario's arguments that all seeds share, and what gives a seed's own, if any."""
        whole = {
            setting: self.traces[_label(scenario, setting, str(settings[setting]))]
            for setting in scenario.traces
        }
        if not whole:
            return dict(settings), None
        if scenario.code is None:
            return _of_network(scenario, {**settings, **whole})

        def windows(seed: int) -> Arguments:
            # Copies, since the user's function may change an array in place.
            return {
                name: whole[name][trace.first_slot - 1 + seed * trace.stride :][:horizon].copy()
                for name, trace in scenario.traces.items()
            }

        return {name: value for name, value in settings.items() if name not in whole}, windows


def _of_network(
    scenario: ScenarioSpec, settings: dict[str, object]
) -> tuple[dict[str, object], Callable[[int], Arguments] | None]:
    """It cuts the window itself, since `arrival_mean` rescales the whole trace."""
    trace = scenario.traces["arrivals"]
    given = settings.get("first_slot", 1)
    assert isinstance(given, int)
    first = given + trace.first_slot - 1

    def start(seed: int) -> Arguments:
        return {"first_slot": first + seed * trace.stride}

    return settings | {"first_slot": first}, start if trace.stride else None


def _label(scenario: ScenarioSpec, setting: str, file: str) -> str:
    """Two settings may read one file in different ways."""
    return f"{file} as {setting}" if scenario.traces[setting].is_table else file


def read_recordings(spec: Spec) -> tuple[Spec, Recordings]:
    """Also gives the spec with the horizon and the delay that the files settle."""
    scenario = spec.scenario
    model = spec.delay_model
    traces = {}
    delays = None
    notes = []
    windows = []
    skipped = 0
    if scenario.code is None and "first_slot" in scenario.settings:
        skipped = max(scenario.settings["first_slot"].values) - 1
    for setting, trace in scenario.traces.items():
        for name, path in trace.files.items():
            values, found = read_trace_with_notes(path, trace.options)
            traces[_label(scenario, setting, name)] = values
            notes += found
            rows = len(values[skipped + trace.first_slot - 1 :])
            windows.append(Windows(path.name, rows, trace.stride, horizon=rows))
    if model and model.file:
        delays, found = read_delays(model)
        notes += found
        rows = len(delays)
        windows.append(Windows(model.file.name, rows, model.stride, rows, model.repeat, True))
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)

    horizon = spec.horizon or Axis((windows[0].rows,), swept=False)
    check_delays(spec.delays, min(horizon.values))
    windows = [each._replace(horizon=max(horizon.values)) for each in windows]
    for each in sorted(windows, key=lambda each: each.seed_count or 0):
        each.require(spec.seeds)
    overlap = any(each.overlap(spec.seeds) for each in windows)
    if overlap:
        notes.append(OVERLAP_NOTE)
        warnings.warn(OVERLAP_NOTE, InputWarning, stacklevel=2)
    if delays is not None:
        mean = Feedback(model, delays).recorded_mean(max(horizon.values))
        spec = replace(spec, delays={"delay": Axis((mean,), swept=False)})
    recordings = Recordings(traces, delays, tuple(notes), tuple(windows), overlap)
    return replace(spec, horizon=horizon), recordings
