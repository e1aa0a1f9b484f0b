"""What a spec puts around an algorithm: weights, schedules, interleaving and a bandit."""

from functools import cache
from typing import Any

import jax
import numpy as np

from ..algorithms import Bandit, Interleaved, Knots, Power, Scheduled
from ..core import Algorithm, Problem, host_device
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
    if table.bandit_points and "radius" in factors:
        raise InputError("A bandit's radius sets the domain, so it takes no schedule. Remove that.")
    whole = Scheduled(algorithm, **factors) if factors else algorithm
    whole = Interleaved(whole) if is_interleaved(table, kind) else whole
    return (
        Bandit(whole, vars(algorithm)["radius"], table.bandit_points)
        if table.bandit_points
        else whole
    )


@cache
def with_radius(kind: type[Algorithm]) -> type[Algorithm]:
    """The class with one more step size, so that a bandit's radius is swept like the others."""
    if "radius" in kind.step_size_names + kind.option_names:
        raise InputError(
            f"{kind.__name__} has a radius, as the bandit does. Rename the algorithm's."
        )
    fields = {"__annotations__": {"radius": Any}, "radius": 1.0, "__module__": kind.__module__}
    return type(kind.__name__, (kind,), fields)


def bandit_key(algorithm: Algorithm, seeds: Any) -> Any:
    """The words of fold_in(key(seed), 2³² - 1). No slot has that index, so no input shares it."""
    if not isinstance(algorithm, Bandit):
        return None
    with jax.ensure_compile_time_eval(), jax.default_device(host_device()):
        return np.asarray(_key_words(np.ravel(seeds).astype(np.uint32))).reshape(
            *np.shape(seeds), 2
        )


@jax.vmap
def _key_words(seed: Any) -> jax.Array:
    key = jax.random.key(seed, impl="threefry2x32")
    return jax.random.key_data(jax.random.fold_in(key, np.uint32(2**32 - 1)))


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
