"""The weights and schedules that are learned, as logarithms that start at 0."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..engine import Study
from ..errors import InputError
from ..spec import AlgorithmSpec

Logs = dict[str, dict[str, Any]]
"""Under "weights" and "schedule", a vector for each step size."""
_DIGITS = 4


class Factors:
    def __init__(self, study: Study, label: str, names: tuple[str, ...]) -> None:
        """`names` are the step sizes to multiply."""
        tune = study.spec.tune
        recipe = study.recipes[label]
        kind = recipe.kind
        problem, self._table = study.cases[0].example, study.spec.algorithms[label]
        grouped = kind.per_coordinate + kind.per_constraint if "groups" in tune.learn else ()
        groups = {name: recipe.entry_groups(name, problem) for name in names if name in grouped}
        self._groups = {name: each for name, each in groups.items() if len(each[1])}
        steady = recipe.wrapper_step_sizes
        self._scheduled = [k for k in names if "schedule" in tune.learn and k not in steady]
        self._slots = np.unique(np.geomspace(1, problem.horizon, tune.knots).round().astype(int))
        if not self._groups and not self._scheduled:
            raise InputError(
                f"[algorithm.{label}] has no searched step size with an entry for each coordinate "
                'or constraint. Set learn = ["schedule"].'
            )
        if (
            self._table.weights.keys() & self._groups
            or self._table.schedule.keys() & self._scheduled
        ):
            raise InputError(
                f"[algorithm.{label}] already has the weights or the schedule that would be "
                "learned. Remove that table, or remove it from learn."
            )

    def first(self) -> Logs:
        return {
            "weights": {name: np.zeros(each.max() + 1) for name, (_, each) in self._groups.items()},
            "schedule": {name: np.zeros(len(self._slots)) for name in self._scheduled},
        }

    def table(self, logs: Logs) -> AlgorithmSpec:
        """The algorithm's table with these factors, which may be traced."""
        weights = {k: jnp.exp(logs["weights"][k])[each] for k, (_, each) in self._groups.items()}
        schedule = {
            name: {"slots": self._slots, "factors": jnp.exp(values)}
            for name, values in logs["schedule"].items()
        }
        table = self._table
        return replace(table, weights=table.weights | weights, schedule=table.schedule | schedule)

    def rounded(self, logs: Logs) -> Logs:
        """To the digits that `spelt` keeps."""
        return {part: {k: np.log(_short(v)) for k, v in own.items()} for part, own in logs.items()}

    def spelt(self, logs: Logs) -> dict[str, Any]:
        """The `weights` and `schedule` tables of a spec."""
        weights, schedule = dict(self._table.weights), dict(self._table.schedule)
        for name, (groups, _) in self._groups.items():
            values = _short(logs["weights"][name])
            weights[name] = dict(zip(groups, values, strict=True)) if groups else values
        for name, values in logs["schedule"].items():
            schedule[name] = {"slots": self._slots.tolist(), "factors": _short(values)}
        return {key: own for key, own in (("weights", weights), ("schedule", schedule)) if own}


def _short(logs: Any) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in np.exp(logs)]
