"""The step sizes that a search may choose, as points in log space."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core import Setting
from ..engine import Study
from ..errors import InputError
from ..results import SET_WIDEN
from ..spec import WRAPPERS

StepSizes = dict[str, float | np.ndarray]
Document = dict[str, Any]
"""A spec, or one of its tables, as TOML gives it."""

_WIDEST = 1e6
"""How many times a widened search may go beyond an end of an interval."""
_ROUNDING = 1 + 1e-6
"""Keeps η ≥ γ²β² true after rounding to float32."""
_DIFFERENCE = 1e-3
_NEAR = 1e-3
"""In log space, how close to the end of an interval counts as being there."""


class Space:
    """One algorithm's. `names` are the searched step sizes, in the order of a point's entries."""

    def __init__(self, study: Study, label: str, keep_theorems: bool, widen: bool = False) -> None:
        self.label = label
        self._study = study
        self._algorithm = study.spec.algorithms[label]
        self._recipe = study.recipes[label]
        self._widen = widen
        self._options, given = self._recipe.split_values()
        self._fixed: dict[str, float] = {}
        self._intervals: dict[str, tuple[float, float]] = {}
        starts = []
        for name, axis in given.items():
            if name in self._recipe.kind.option_names:
                self._options[name] = _one_option(name, axis.values)
            elif len(axis.values) == 1:
                self._fixed[name] = float(axis.values[0])
            else:
                self._intervals[name] = (min(axis.values), max(axis.values))
                starts.append(self._positive_interval(name, axis.values))
        self.names = tuple(self._intervals)

        self.of_wrappers = self._recipe.wrapper_step_sizes
        self.own_names = tuple(name for name in self.names if name not in self.of_wrappers)

        ends = np.array(starts, float).reshape(-1, 2)
        self._reach = ends * [1 / _WIDEST, _WIDEST] if widen else ends
        self.lower, self.upper = np.log(ends).T
        """Where the search begins."""
        self.least, self.most = np.log(self._reach).T
        """How far a point may go."""

        self._beta: float | None = None
        if keep_theorems and "eta" in given and "gamma" in self._recipe.step_size_names:
            self._beta = float(study.surveys[0].betas.max())
            self._largest_eta = max(given["eta"].values)
            if widen and "eta" in self.names:
                self._largest_eta *= _WIDEST

    def chosen(self, point: np.ndarray, delay: int) -> StepSizes:
        """The searched and the fixed step sizes at a point, whose last axis runs over `names`."""
        values = np.clip(np.exp(point), *self._reach.T)
        chosen: StepSizes = dict(self._fixed)
        chosen |= {name: values[..., entry] for entry, name in enumerate(self.names)}
        if self._beta is not None and "eta" in self.names:
            least = self._least_eta(chosen, delay) * _ROUNDING
            chosen["eta"] = np.maximum(chosen["eta"], least)
        return chosen

    def step_sizes(self, point: np.ndarray, delays: np.ndarray, seeds: slice) -> StepSizes:
        """All step sizes, over (delay, seed). Those that the spec leaves out follow the rule."""
        return self._completed(self.chosen(point[..., None, None, :], delays.min()), delays, seeds)

    def slopes(self, points: np.ndarray, delays: np.ndarray, seeds: slice) -> dict[str, np.ndarray]:
        """For each step size that moves, its derivatives over (point, delay, seed, entry).

        A rule is a smooth formula, which may be a user's NumPy code, so these are differences.
        """
        chosen = self.chosen(points[..., None, None, :], delays.min())
        shape = (len(points), len(delays), len(self._study.spec.seeds[seeds]), len(self.names))

        def moved(name: str, change: float) -> StepSizes:
            return self._completed(chosen | {name: chosen[name] * np.exp(change)}, delays, seeds)

        slopes: dict[str, np.ndarray] = {}
        for entry, name in enumerate(self.names):
            up = moved(name, _DIFFERENCE)
            down = moved(name, -_DIFFERENCE)
            for other in up:
                if np.any(up[other] != down[other]):
                    slope = (up[other] - down[other]) / (2 * _DIFFERENCE)
                    slopes.setdefault(other, np.zeros(shape))[..., entry] = slope
        return slopes

    def rule(self, delays: np.ndarray, seeds: slice) -> StepSizes | None:
        """The algorithm's own step sizes over (delay, seed), or None if it has none."""
        setting = self._setting(delays[:, None], seeds)
        try:
            return self._recipe.complete_step_sizes(self._options, self.beyond_rule(), setting)
        except InputError:
            return None

    def beyond_rule(self) -> dict[str, float]:
        """What is played beside the rule: the fixed step sizes that it does not cover, and the
        middle of each interval of a wrapper.
        """
        covered = self._recipe.with_defaults({}, self._setting(np.ones((1, 1), int), slice(1)))
        fixed = {name: value for name, value in self._fixed.items() if name not in covered}
        return fixed | {k: v for k, v in self._middles().items() if k in self.of_wrappers}

    def allowed(self, points: np.ndarray, delay: int) -> np.ndarray:
        """Whether η can be at least γ²β², where that is asked for."""
        if self._beta is None:
            return np.ones(points.shape[:-1], bool)
        least = self._least_eta(self.chosen(points, delay), delay)
        return np.broadcast_to(least * _ROUNDING <= self._largest_eta, points.shape[:-1])

    def project(self, points: np.ndarray, delay: int) -> np.ndarray:
        points = np.clip(points, self.least, self.most)
        if self._beta is not None and "eta" in self.names:
            eta = self.chosen(points, delay)["eta"]
            entry = self.names.index("eta")
            points[..., entry] = np.minimum(np.log(eta), self.most[entry])
        return points

    def nearest_to_rule(self, delays: np.ndarray, seeds: slice) -> np.ndarray:
        values = self._middles() | (self.rule(delays, seeds) or {})
        means = [np.mean(values[name]) for name in self.names]
        return np.asarray(np.log(np.clip(means, np.exp(self.lower), np.exp(self.upper))))

    def remarks(self, point: np.ndarray) -> list[str]:
        """Where the point lies beyond the spec's intervals, or was stopped by their ends."""
        found = []
        advice = []
        for (name, interval), at in zip(self._intervals.items(), point, strict=True):
            with np.errstate(divide="ignore"):  # a widened interval may begin at 0
                low, high = np.log(interval)
            if not low - _NEAR <= at <= high + _NEAR:
                found.append(f"{name} left its interval")
            elif not self._widen and min(at - low, high - at) <= _NEAR:
                found.append(f"{name} is at the end of its interval")
                advice = [SET_WIDEN]
        return found + advice

    def written_into(self, table: Document, values: Mapping[str, float]) -> Document:
        """The algorithm's table with these step sizes, each where the spec gives it."""
        table = dict(table)
        homes = {name: key for key in self._algorithm.wrappers for name in WRAPPERS[key].step_sizes}
        for name, value in values.items():
            if name in homes:
                table[homes[name]] = table[homes[name]] | {name: value}
            else:
                table[name] = value
        return table

    def rule_table(self, table: Document) -> Document:
        """The algorithm's table without the step sizes that its rule covers."""
        bare = {k: v for k, v in table.items() if k not in self._recipe.step_size_names}
        return self.written_into(bare, self.beyond_rule())

    def _positive_interval(self, name: str, values: tuple[float, ...]) -> tuple[float, float]:
        if self._widen and min(values) == 0:  # from there the search comes as near to 0 as matters
            values = (*filter(None, values), max(values) / 10)
        if min(values) <= 0:
            raise InputError(
                f"algorithm.{self.label}.{name} is searched in log space, so its interval must lie "
                "above 0. Raise its lower end, or fix it at one value."
            )
        return min(values), max(values)

    def _middles(self) -> dict[str, float]:
        return dict(zip(self.names, np.exp((self.lower + self.upper) / 2).tolist(), strict=True))

    def _completed(self, chosen: StepSizes, delays: np.ndarray, seeds: slice) -> StepSizes:
        values = self._recipe.with_defaults(chosen, self._setting(delays[:, None], seeds))
        return {k: values[k] for k in self._recipe.step_size_names if values[k] is not None}

    def _least_eta(self, chosen: StepSizes, delay: int) -> np.ndarray:
        setting = self._setting(delay, slice(1))._replace(beta=self._beta)
        values = self._recipe.with_defaults(chosen, setting)
        return np.asarray((values["gamma"] * self._beta) ** 2)

    def _setting(self, delay: int | np.ndarray, seeds: slice) -> Setting:
        """`seeds` picks among the tuning seeds, which come first, and the held-out ones."""
        return Setting(
            self._study.cases[0].horizon,
            delay,
            self._study.surveys[0].betas[seeds],
            self._algorithm.rule,
            self._algorithm.delta,
            lambda: self._study.extent(0)[:, seeds],
        )


def _one_option(name: str, values: tuple[int, ...]) -> int:
    if len(values) > 1:
        raise InputError(f"Tuning takes one value of {name}. Give each its own label and table.")
    return values[0]
