"""The step sizes that a search may choose, as points in log space."""

from typing import Any

import numpy as np

from ..core import Setting
from ..engine import Study
from ..errors import InputError

_WIDEST = 1e6
"""How many times a widened search may go beyond an end of an interval."""
_ROUNDING = 1 + 1e-6
"""Keeps η ≥ γ²β² true after rounding to float32."""
_DIFFERENCE = 1e-3


class Space:
    def __init__(self, study: Study, label: str, keep_theorems: bool, widen: bool = False) -> None:
        self.label, self._algorithm = label, study.spec.algorithms[label]
        self._study = study
        self._recipe = study.recipes[label]
        self._horizon = study.cases[0].horizon
        self._options, given = self._recipe.split_values()
        self._fixed = {k: float(a.values[0]) for k, a in given.items() if len(a.values) == 1}
        ranges = {k: a.values for k, a in given.items() if len(a.values) > 1}
        for name, values in ranges.items():
            if name in self._recipe.kind.option_names:
                raise InputError(
                    f"Tuning takes one value of {name}. Give each its own label and table."
                )
            if widen and min(values) == 0:  # the search can come as near to 0 as matters
                ranges[name] = values = (*filter(None, values), max(values) / 10)
            if min(values) <= 0:
                raise InputError(
                    f"algorithm.{label}.{name} is searched in log space, so its interval must lie "
                    "above 0. Raise its lower end, or fix it at one value."
                )
        self.names = tuple(ranges)
        ends = np.array([(min(v), max(v)) for v in ranges.values()], float).reshape(-1, 2)
        self._ends = ends * [1 / _WIDEST, _WIDEST] if widen else ends
        self.lower, self.upper = np.log(ends).T
        self.least, self.most = np.log(self._ends).T
        """How far a point may go."""
        self._beta = None
        if keep_theorems and "eta" in given and "gamma" in self._recipe.step_size_names:
            self._beta = float(study.surveys[0].betas.max())
            self._largest_eta = max(given["eta"].values) * (
                _WIDEST if widen and "eta" in ranges else 1
            )

    def chosen(self, point: Any, delay: Any) -> dict[str, Any]:
        """The searched and the fixed step sizes at a point, whose last axis runs over `names`."""
        values = np.clip(np.exp(point), *self._ends.T)
        chosen = self._fixed | {name: values[..., i] for i, name in enumerate(self.names)}
        if self._beta is not None and "eta" in self.names:
            least = self._least_eta(chosen, delay) * _ROUNDING
            chosen["eta"] = np.maximum(chosen["eta"], least)
        return chosen

    def step_sizes(self, point: Any, delays: np.ndarray, seeds: slice) -> dict[str, Any]:
        """All step sizes, over (delay, seed). Those that the spec leaves out follow the rule."""
        return self._completed(self.chosen(point[..., None, None, :], delays.min()), delays, seeds)

    def slopes(self, points: np.ndarray, delays: np.ndarray, seeds: slice) -> dict[str, Any]:
        """For each step size that moves, its derivatives over (point, delay, seed, entry).

        A rule is a smooth formula, which may be a user's NumPy code, so these are differences.
        """
        chosen = self.chosen(points[..., None, None, :], delays.min())
        shape = (len(points), len(delays), len(self._study.spec.seeds[seeds]), len(self.names))
        slopes: dict[str, Any] = {}
        for entry, name in enumerate(self.names):
            up, down = (
                self._completed(chosen | {name: chosen[name] * np.exp(change)}, delays, seeds)
                for change in (_DIFFERENCE, -_DIFFERENCE)
            )
            for moved in (key for key in up if np.any(up[key] != down[key])):
                slope = (up[moved] - down[moved]) / (2 * _DIFFERENCE)
                slopes.setdefault(moved, np.zeros(shape))[..., entry] = slope
        return slopes

    def rule(self, delays: np.ndarray, seeds: slice) -> dict[str, Any] | None:
        """The algorithm's own step sizes over (delay, seed), or None if it has none."""
        given, setting = self.beyond_rule(), self._setting(delays[:, None], seeds)
        try:
            return self._recipe.complete_step_sizes(self._options, given, setting)
        except InputError:
            return None

    def beyond_rule(self) -> dict[str, float]:
        """The fixed step sizes for which the algorithm has no value of its own."""
        own = self._with_defaults({}, np.ones((1, 1), int), slice(1))
        return {name: value for name, value in self._fixed.items() if name not in own}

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
            index = self.names.index("eta")
            points[..., index] = np.minimum(np.log(eta), self.most[index])
        return points

    def nearest_to_rule(self, delays: np.ndarray, seeds: slice) -> np.ndarray:
        rule, middle = self.rule(delays, seeds) or {}, np.exp((self.lower + self.upper) / 2)
        own = [np.mean(rule.get(k, default)) for k, default in zip(self.names, middle, strict=True)]
        return np.log(np.clip(own, np.exp(self.lower), np.exp(self.upper)))  # type: ignore[no-any-return]

    def remarks(self, point: np.ndarray) -> list[str]:
        """Where the point lies beyond its intervals, or was stopped by their ends."""
        found = []
        for name, at, *ends in zip(
            self.names, point, self.lower, self.upper, self.least, self.most, strict=True
        ):
            if not ends[0] <= at <= ends[1]:
                found.append(f"{name} left its interval")
            elif np.isclose(at, ends[2:], 0, 1e-3).any():
                found.append(f"{name} is at the end of its interval: set widen = true")
        return found

    def _completed(
        self, chosen: dict[str, Any], delays: np.ndarray, seeds: slice
    ) -> dict[str, Any]:
        values = self._with_defaults(chosen, delays[:, None], seeds)
        return {k: values[k] for k in self._recipe.step_size_names if values[k] is not None}

    def _least_eta(self, chosen: dict[str, Any], delay: Any) -> Any:
        setting = self._setting(delay, slice(1))._replace(beta=self._beta)
        values = self._recipe.with_defaults(chosen, setting)
        return (values["gamma"] * self._beta) ** 2

    def _with_defaults(self, chosen: dict[str, Any], delay: Any, seeds: slice) -> dict[str, Any]:
        return self._recipe.with_defaults(chosen, self._setting(delay, seeds))

    def _setting(self, delay: Any, seeds: slice) -> Setting:
        """`seeds` picks among the tuning seeds, which come first, and the held-out ones."""
        beta, rule = (
            self._study.surveys[0].betas[seeds],
            (self._algorithm.rule, self._algorithm.delta),
        )
        return Setting(self._horizon, delay, beta, *rule, lambda: self._study.extent(0)[:, seeds])
