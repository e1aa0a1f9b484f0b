"""How a spec's table becomes an algorithm: its step sizes, its factors and its wrappers."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ..algorithms import Knots, Power, Scheduled
from ..core import Algorithm, Problem, Setting, Wrapper, as_shown
from ..errors import InputError, require_choice
from ..spec import ALGORITHMS, REAL, WRAPPERS, AlgorithmSpec, Axis, flag, run_user_code, user_error

Options = dict[str, Any]
"""An algorithm's fields that are fixed at compilation."""
Groups = tuple[list[str], np.ndarray]
"""The groups' names, and each entry's group. With no names, each entry is its own."""


@dataclass(frozen=True)
class Recipe:
    label: str
    table: AlgorithmSpec
    kind: type[Algorithm]
    wrappers: tuple[tuple[type[Wrapper], Options], ...]
    """From the innermost to the outermost."""

    @property
    def wrapper_step_sizes(self) -> tuple[str, ...]:
        return tuple(name for wrapper, _ in self.wrappers for name in wrapper.own_step_sizes)

    @property
    def step_size_names(self) -> tuple[str, ...]:
        return self.kind.step_size_names + self.wrapper_step_sizes

    @property
    def departures(self) -> list[str]:
        """What the table adds that no theorem of the algorithm covers."""
        found = [wrapper.departure for wrapper, _ in self.wrappers if wrapper.departure]
        if self.table.weights:
            found.append("weights")
        if self.table.schedule:
            found.append("schedules")
        return found

    def split_values(self) -> tuple[Options, dict[str, Axis]]:
        """The options, with their defaults; and the spec's step sizes, then its swept options."""
        where = f"algorithm.{self.label}"
        option_names = self.kind.option_names
        names = self.step_size_names + option_names
        options = {k: value for k, value in self._field_defaults().items() if k in option_names}
        for key, axis in self.table.values.items():
            if _is_switch(key, self.kind):
                continue
            require_choice(f"key in [{where}]:", key, names)
            if key not in option_names:
                for value in axis.values:
                    REAL(value, f"{where}.{key}")
            elif not axis.swept:
                options[key] = axis.values[0]
            elif all(type(value) is int for value in axis.values):
                options.pop(key, None)
            else:
                raise InputError(
                    f"{where}.{key} takes one value. Give each its own label and table."
                )
        given = self.table.values
        return options, {k: given[k] for k in names if k in given and k not in options}

    def with_defaults(self, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        """`given`, over the algorithm's rule and its fields' defaults. Nothing is checked."""
        return self._field_defaults() | self.kind.defaults(given, setting) | dict(given)

    def complete_step_sizes(
        self, options: Options, given: Mapping[str, Any], setting: Setting
    ) -> dict[str, Any]:
        """All step sizes: `given`, and the rest from the defaults. They are checked."""
        try:
            values = self.with_defaults(given, setting)
            for name in self.step_size_names + self.kind.option_names:
                if name not in values | options:
                    raise InputError(f"{name} has no default. Give it a value.")
            step_sizes = {k: values[k] for k in self.step_size_names if values[k] is not None}
            self.bare(step_sizes, options)
        except Exception as error:
            doing = f"Setting up [algorithm.{self.label}]"
            raise user_error(doing, error, self.table.code) from error
        return step_sizes

    def bare(self, step_sizes: Mapping[str, ArrayLike], options: Options) -> Algorithm:
        """With no factor and no wrapper."""
        own = {k: size for k, size in step_sizes.items() if k not in self.wrapper_step_sizes}
        return self.kind(**own, **options)

    def build(
        self, step_sizes: Mapping[str, ArrayLike], options: Options, problem: Problem
    ) -> Algorithm:
        algorithm = self.bare(step_sizes, options)
        if factors := self._factors(problem):
            algorithm = Scheduled(algorithm, **factors)
        for wrapper, own_options in self.wrappers:
            own = {name: step_sizes[name] for name in wrapper.own_step_sizes}
            algorithm = wrapper(algorithm, **own, **own_options)
        return algorithm

    def entry_groups(self, name: str, problem: Problem) -> Groups:
        """Of a step size that has an entry for each coordinate or each constraint."""
        problem = as_shown(problem)  # weights are one agent's
        kind = self.kind
        require_choice("step size with weights", name, kind.per_coordinate + kind.per_constraint)
        if name in kind.per_constraint:
            groups = problem.constraint_groups
            members = np.arange(problem.constraint_count)
        else:
            groups = problem.groups
            members = np.arange(len(problem.lower))
        for number, (_, indices) in enumerate(groups):
            members[np.asarray(indices, int)] = number
        return [group for group, _ in groups], members

    def _factors(self, problem: Problem) -> dict[str, tuple[Any, ...]]:
        factors: dict[str, tuple[Any, ...]] = {}
        for name, given in self.table.weights.items():
            factors[name] = (_weights(name, given, self.entry_groups(name, problem)),)
        for name, given in self.table.schedule.items():
            if name in self.wrapper_step_sizes:
                raise InputError(f"{name} sets the domain, so it takes no schedule. Remove that.")
            schedule = Power(given["power"]) if "power" in given else Knots(**given)
            factors[name] = (*factors.get(name, ()), schedule)
        return factors

    def _field_defaults(self) -> dict[str, Any]:
        fields = dataclasses.fields(self.kind)  # type: ignore[arg-type]
        # A class that has travelled to a worker has its own copy of MISSING.
        missing = type(dataclasses.MISSING)
        return {each.name: each.default for each in fields if not isinstance(each.default, missing)}


def load_recipe(label: str, table: AlgorithmSpec) -> Recipe:
    kind = run_user_code(table.code) if table.code else built_in(ALGORITHMS[table.name].target)
    if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
        raise InputError(f"{table.name} must be a subclass of dtcoco_jax.Algorithm.")
    wrappers = []
    for key, wrapping in WRAPPERS.items():
        if key not in table.wrappers and not _is_switched_on(key, table, kind):
            continue
        wrapper = built_in(wrapping.target)
        for name in set(wrapper.own_step_sizes) & {*kind.step_size_names, *kind.option_names}:
            raise InputError(
                f"{kind.__name__} has a {name}, as the {key} does. Rename the algorithm's."
            )
        wrappers.append((wrapper, table.wrappers.get(key, {})))
    return Recipe(label, table, kind, tuple(wrappers))


def wrapper_identity(table: AlgorithmSpec) -> dict[str, object]:
    """What the wrappers add to a folder's identity, beside the table's values."""
    return {
        f"{key}_{name}": value
        for key, options in table.wrappers.items()
        for name, value in built_in(WRAPPERS[key].target).identity(options).items()
    }


def built_in(target: str) -> Any:
    """What the catalogue names as `module:name`."""
    module, name = target.split(":")
    return getattr(import_module(f"..{module}", __package__), name)


def _is_switch(key: str, kind: type[Algorithm]) -> bool:
    """Whether the key turns a wrapper on or off. A field of the user's algorithm goes first."""
    is_own = key in kind.step_size_names + kind.option_names
    return key in WRAPPERS and not WRAPPERS[key].step_sizes and not is_own


def _is_switched_on(key: str, table: AlgorithmSpec, kind: type[Algorithm]) -> bool:
    if key not in table.values or not _is_switch(key, kind):
        return False
    if table.values[key].swept:
        raise InputError(f"{key} takes one value. Give each its own label and table.")
    return flag(table.values[key].values[0], key)


def _weights(name: str, given: Any, groups: Groups) -> ArrayLike:
    names, members = groups
    if isinstance(given, dict):
        for group in given:
            require_choice(f"group in weights.{name}:", group, names)
        if not names:
            return np.ones(len(members))
        return np.array([given.get(group, 1.0) for group in names])[members]  # type: ignore[no-any-return]
    if len(given) != len(members):
        raise InputError(f"weights.{name} has {len(given)} factors. Give it {len(members)}.")
    return np.array(given) if isinstance(given, list) else given  # type: ignore[no-any-return]  # tuning gives a traced array
