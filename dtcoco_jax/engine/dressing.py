"""What a spec puts around an algorithm: weights, schedules and interleaving."""

from typing import Any

import numpy as np

from ..algorithms import Interleaved, Knots, Power, Scheduled
from ..core import Algorithm, Problem
from ..errors import InputError, require_choice
from ..spec import AlgorithmSpec, flag


def is_interleaved(table: AlgorithmSpec, kind: type[Algorithm]) -> bool:
    if "interleave" not in table.values or "interleave" in kind.option_names + kind.step_size_names:
        return False
    if table.values["interleave"].swept:
        raise InputError("interleave takes one value. Give each its own label and table.")
    return flag(table.values["interleave"].values[0], "interleave")


def dressed(algorithm: Algorithm, table: AlgorithmSpec, problem: Problem) -> Algorithm:
    kind, factors = type(algorithm), dict[str, tuple[Any, ...]]()
    for name, given in table.weights.items():
        factors[name] = (_weights(name, given, entry_groups(kind, name, problem)),)
    for name, given in table.schedule.items():
        schedule = Power(given["power"]) if "power" in given else Knots(**given)
        factors[name] = (*factors.get(name, ()), schedule)
    algorithm = Scheduled(algorithm, **factors) if factors else algorithm
    return Interleaved(algorithm) if is_interleaved(table, kind) else algorithm


def entry_groups(
    kind: type[Algorithm], name: str, problem: Problem
) -> tuple[list[str], np.ndarray]:
    """The groups' names, and each entry's group. With no names, each entry is its own."""
    require_choice("step size with weights", name, kind.per_coordinate + kind.per_constraint)
    groups, size = problem.groups, len(problem.lower)
    if name in kind.per_constraint:
        groups, size = problem.constraint_groups, problem.constraint_count
    members = np.arange(size)
    for number, (_, indices) in enumerate(groups):
        members[np.asarray(indices, int)] = number
    return [group for group, _ in groups], members


def _weights(name: str, given: Any, groups: tuple[list[str], np.ndarray]) -> Any:
    names, members = groups
    if isinstance(given, dict):
        for group in given:
            require_choice(f"group in weights.{name}:", group, names)
        return (
            np.array([given.get(group, 1.0) for group in names])[members]
            if names
            else 1 + 0.0 * members
        )
    if len(given) != len(members):
        raise InputError(f"weights.{name} has {len(given)} factors. Give it {len(members)}.")
    return np.array(given) if isinstance(given, list) else given  # tuning gives a traced array
