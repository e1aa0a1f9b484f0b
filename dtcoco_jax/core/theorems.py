"""What an algorithm's `theorems` is given, what it gives, and which subclasses inherit it."""

import inspect
from collections.abc import Container, Mapping
from typing import Any

from ..errors import unknown

type Quantity = Any
"""A number, or a NumPy or JAX array with an entry for each run."""
type Terms = dict[str, Quantity]
type Theorems = dict[str, Terms]

_LEAVE_RUNS_ALONE = {
    *("defaults", "conditions", "check_problem", "positive", "non_negative"),
    *("per_coordinate", "per_constraint", "step_size_names", "option_names"),
}


class Constants:
    """The `c` of `theorems`. It notes which of its attributes were read."""

    def __init__(self, values: Mapping[str, Quantity], read: set[str] | None = None) -> None:
        self._values = values
        self._read = set() if read is None else read

    def __getattr__(self, name: str) -> Quantity:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            raise unknown("constant", name, self._values)
        self._read.add(name)
        return self._values[name]


def changes_what_was_proved(kind: type, base: type, fields: Container[str]) -> bool:
    """Whether `kind` overrides a part of the algorithm for which its `theorems` was written."""
    author = next(each for each in kind.__mro__ if "theorems" in vars(each))
    if author is base:
        return False
    # A mixin's theorems were written for the first algorithm that took them.
    proved = [each for each in kind.__mro__ if issubclass(each, author) and issubclass(each, base)]
    parts = {name for name in dir(proved[-1]) if not name.startswith("__")} | {"__post_init__"}
    return any(
        inspect.getattr_static(kind, name) is not inspect.getattr_static(proved[-1], name)
        for name in parts - _LEAVE_RUNS_ALONE
        if name not in fields
    )
