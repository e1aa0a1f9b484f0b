"""Each slot's delay under a spec's [delay_model]. Random ones depend on the seed alone."""

import math
from typing import Any

import numpy as np

from ..core import Timing, arrivals_of, newest_heard
from ..errors import InputError
from ..spec import DelayModel
from ..traces import LOST

_LOST_BY_DEFAULT = 1e-3


class Feedback:
    def __init__(self, model: DelayModel | None, recorded: np.ndarray | None) -> None:
        self._model = model
        self._recorded = recorded
        self.use = model.use if model else "newest"

    def max_delay(self, mean: int, horizon: int) -> int:
        """Later feedback is lost, so this is all the room that a delay line needs."""
        model = self._model
        usual = mean
        if self._recorded is not None:
            rows = self._playable(horizon)
            usual = int(rows.max(initial=1, where=rows < LOST))
        elif model and model.name == "uniform":
            usual = 2 * mean - 1
        elif model and model.name == "geometric" and mean > 1:
            usual = math.floor(math.log(_LOST_BY_DEFAULT) / math.log1p(-1 / mean)) + 1
        return min((model and model.max_delay) or usual, horizon)

    def recorded_mean(self, horizon: int) -> int:
        """Of the rows that can be played and arrive. Rules for step sizes take it as the delay."""
        delays = self._playable(horizon)
        arrives = delays <= self.max_delay(1, horizon)
        if self._model and not self._model.stride:
            arrives &= np.arange(horizon) + delays <= horizon
        if not arrives.any():
            raise InputError(
                f"No recorded feedback arrives within the {horizon} slots. Raise slot_length or "
                "max_delay under [delay_model]."
            )
        return round(float(delays[arrives].mean()))

    def _playable(self, horizon: int) -> np.ndarray:
        """The whole file where seeds differ, so that adding seeds changes no earlier run."""
        assert self._model and self._recorded is not None
        return self._recorded if self._model.stride else self._window(0, horizon)

    def _window(self, seed: int, horizon: int) -> np.ndarray:
        assert self._model and self._recorded is not None
        rows = int(seed) * self._model.stride + np.arange(horizon)
        return self._recorded[rows % len(self._recorded) if self._model.repeat else rows]

    def delays(self, seed: int, mean: int, loss: float, horizon: int) -> Any:
        """What `simulate` takes: one number, or one for each slot with inf where it is lost."""
        if self._model is None:
            return mean
        # A bit generator's raw stream, unlike NumPy's distributions, is the same in every release.
        bits = np.random.Philox(key=int(seed)).random_raw(2 * horizon).reshape(horizon, 2)
        luck, fate = (bits >> np.uint64(11)).T * 2.0**-53
        delays = np.full(horizon, float(mean))
        if self._recorded is not None:
            delays[:] = self._window(seed, horizon)
        elif self._model.name == "uniform":
            delays = 1 + np.floor(luck * (2 * mean - 1))
        elif self._model.name == "geometric" and mean > 1:
            delays = 1 + np.floor(np.log1p(-luck) / math.log1p(-1 / mean))
        return np.where((fate < loss) | (delays > self.max_delay(mean, horizon)), np.inf, delays)

    def timing(self, seeds: Any, means: Any, losses: Any, horizon: int) -> Timing:
        """For a batch: `delay` runs over the means, and any `heard` over them and the seeds."""
        means = np.asarray(means, np.int32)
        if self._model is None:
            return Timing(means, means.max())
        pairs = zip(means.tolist(), losses, strict=True)
        delays = np.array([[self.delays(s, *pair, horizon) for s in seeds] for pair in pairs])
        heard = np.apply_along_axis(newest_heard, -1, delays, horizon)
        if self.use == "each":
            ring = np.int32(delays.max(initial=1, where=delays <= horizon))
            return Timing(means, ring, heard, np.apply_along_axis(arrivals_of, -1, delays, horizon))
        # Feedback that is overtaken is never read, so a short ring will do, and stays in the cache.
        ages = (np.arange(1, horizon + 1) - heard[..., 1:])[np.diff(heard) > 0]
        return Timing(means, np.int32(ages.max(initial=1)), heard)
