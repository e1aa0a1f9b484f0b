"""The weights and schedules that are learned, as logarithms that start at 0."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ..engine import Study
from ..errors import InputError
from ..spec import AlgorithmSpec
from .space import Document

Logs = dict[str, dict[str, np.ndarray | jax.Array]]
"""Under "weights" and "schedule", a vector for each step size."""
_DIGITS = 4


class Factors:
    def __init__(self, study: Study, label: str, names: tuple[str, ...]) -> None:
        """`names` are the step sizes to multiply."""
        options = study.spec.tune
        recipe = study.recipes[label]
        kind = recipe.kind
        problem = study.cases[0].example
        self._table = study.spec.algorithms[label]
        self._group_names: dict[str, list[str]] = {}
        self._groups: dict[str, np.ndarray] = {}
        """By step size, the group of each of its entries."""
        for name in names:
            if "groups" in options.learn and name in kind.per_coordinate + kind.per_constraint:
                group_names, groups = recipe.entry_groups(name, problem)
                if len(groups):
                    self._group_names[name] = group_names
                    self._groups[name] = groups
        self._scheduled = names if "schedule" in options.learn else ()
        knots = np.geomspace(1, problem.horizon, options.knots)
        self._slots = np.unique(knots.round().astype(int))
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
            "weights": {name: np.zeros(each.max() + 1) for name, each in self._groups.items()},
            "schedule": {name: np.zeros(len(self._slots)) for name in self._scheduled},
        }

    def table(self, logs: Logs) -> AlgorithmSpec:
        """The algorithm's table with these factors, which may be traced."""
        weights = {k: jnp.exp(logs["weights"][k])[each] for k, each in self._groups.items()}
        schedule = {
            name: {"slots": self._slots, "factors": jnp.exp(values)}
            for name, values in logs["schedule"].items()
        }
        table = self._table
        return replace(table, weights=table.weights | weights, schedule=table.schedule | schedule)

    def rounded(self, logs: Logs) -> Logs:
        """To the digits that `as_tables` keeps."""
        return {part: {k: np.log(_short(v)) for k, v in own.items()} for part, own in logs.items()}

    def as_tables(self, logs: Logs) -> Document:
        """The `weights` and `schedule` tables of a spec."""
        weights = dict(self._table.weights)
        schedule = dict(self._table.schedule)
        for name, groups in self._group_names.items():
            factors = _short(logs["weights"][name])
            weights[name] = dict(zip(groups, factors, strict=True)) if groups else factors
        for name, values in logs["schedule"].items():
            schedule[name] = {"slots": self._slots.tolist(), "factors": _short(values)}
        return {key: own for key, own in (("weights", weights), ("schedule", schedule)) if own}


def _short(logs: np.ndarray | jax.Array) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in np.exp(logs)]
