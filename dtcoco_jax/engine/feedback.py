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
        self._model, self._recorded = model, recorded
        self.use = model.use if model else "newest"

    def max_delay(self, mean: int, horizon: int) -> int:
        """Later feedback is lost, so this is all the room that a delay line needs."""
        model, usual = self._model, mean
        if self._recorded is not None:
            usual = int(
                self._recorded[:horizon].max(initial=1, where=self._recorded[:horizon] < LOST)
            )
        elif model and model.name == "uniform":
            usual = 2 * mean - 1
        elif model and model.name == "geometric" and mean > 1:
            usual = math.floor(math.log(_LOST_BY_DEFAULT) / math.log1p(-1 / mean)) + 1
        return min((model and model.max_delay) or usual, horizon)

    def recorded_mean(self, horizon: int) -> int:
        """Of the rows that are played and arrive. Rules for step sizes take it as the delay."""
        delays = self.delays(0, 1, 0, horizon)
        if not (arrives := np.arange(horizon) + delays <= horizon).any():
            raise InputError(
                f"No recorded feedback arrives within the {horizon} slots. Raise slot_length or "
                "max_delay under [delay_model]."
            )
        return round(float(delays[arrives].mean()))

    def delays(self, seed: int, mean: int, loss: float, horizon: int) -> Any:
        """What `simulate` takes: one number, or one for each slot with inf where it is lost."""
        if self._model is None:
            return mean
        # A bit generator's raw stream, unlike NumPy's distributions, is the same in every release.
        bits = np.random.Philox(key=int(seed)).random_raw(2 * horizon).reshape(horizon, 2)
        luck, fate = (bits >> np.uint64(11)).T * 2.0**-53
        delays = np.full(horizon, float(mean))
        if self._recorded is not None:
            delays[:] = self._recorded[:horizon]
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
