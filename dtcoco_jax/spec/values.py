"""Single values, lists and ranges."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_choice
from . import limits


@dataclass(frozen=True)
class Number:
    least: float = -math.inf
    most: float = math.inf
    whole: bool = False
    strict: bool = False
    """Whether `least` itself is excluded."""

    def __call__(self, value: Any, key: str) -> Any:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{key} must be a number, not {_shown(value)}.")
        if not abs(value) < 1e300:
            raise InputError(f"{key} must be a finite number, not {_shown(value)}.")
        if self.whole and value != int(value):
            raise InputError(f"{key} must be a whole number, not {value}.")
        if value < self.least or (self.strict and value == self.least):
            relation = "above" if self.strict else "at least"
            sign = "negative: " if value < 0 <= self.least else ""
            raise InputError(f"{key} must be {relation} {self.least:g}, but is {sign}{value:g}.")
        if value > self.most:
            raise InputError(f"{key} is {value:,}, above the limit of {self.most:,}. Lower it.")
        return int(value) if self.whole else float(value)


@dataclass(frozen=True)
class Choice:
    choices: tuple[str, ...]

    def __call__(self, value: Any, key: str) -> str:
        require_choice(key, value, self.choices)
        return str(value)


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, without quotes, not {_shown(value)}.")
    return value


def text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key} must be text in quotes, not {_shown(value)}.")
    return value


def anything(value: Any, key: str) -> Any:
    """A value for the user's own code. A list inside a list is passed whole."""
    if isinstance(value, list):
        return tuple(anything(item, key) for item in value)
    if isinstance(value, str | bool):
        return value
    Number()(value, key)
    return value


REAL = Number()
POSITIVE = Number(0, strict=True)
NON_NEGATIVE = Number(0)


@dataclass(frozen=True)
class Axis:
    """The values of one key. Only a list or a range is `swept`, and so a dimension."""

    values: tuple[Any, ...]
    swept: bool


def axis(given: Any, key: str, kind: Any) -> Axis:
    if isinstance(given, Mapping):
        values = _range(given, key, kind)
    elif isinstance(given, list):
        values = given
    else:
        return Axis((kind(given, key),), swept=False)
    if not 1 <= len(values) <= limits.AXIS_VALUES:
        raise InputError(f"{key} has {len(values):,} values; give 1 to {limits.AXIS_VALUES:,}.")
    checked = tuple(kind(value, key) for value in values)
    if len({isinstance(v, str) + 2 * isinstance(v, bool) for v in checked}) > 1:
        raise InputError(f"{key} mixes values of different types. Give them all one type.")
    value, times = Counter(checked).most_common(1)[0]
    if times > 1:
        raise InputError(f"{key} has the value {value!r} repeated. Give each value once.")
    return Axis(checked, swept=True)


def _range(given: Mapping[str, Any], key: str, kind: Any) -> list[Any]:
    for name in given:
        require_choice(f"key of the range {key}", name, ("log", "linear", "count"))
    ends = given.get("log", given.get("linear"))
    if len(given) != 2 or "count" not in given or not isinstance(ends, list) or len(ends) != 2:
        raise InputError(
            f"Write the range {key} as {{ log = [first, last], count = 8 }} or "
            "{ linear = [first, last], count = 8 }."
        )
    count = Number(2, limits.AXIS_VALUES, whole=True)(given["count"], f"{key}.count")
    first, last = (REAL(kind(end, key), key) for end in ends)
    shares = [index / (count - 1) for index in range(1, count - 1)]
    if "linear" in given:
        inner = [first + share * (last - first) for share in shares]
    elif min(first, last) > 0:
        inner = [first * (last / first) ** share for share in shares]
    else:
        raise InputError(f"The log range {key} needs both ends above 0. Use a list to include 0.")
    whole = isinstance(kind, Number) and kind.whole
    # Fourteen digits, so that results can be selected with 10 and not 10.000000000000002.
    values = [first, *(round(v) if whole else float(f"{v:.14g}") for v in inner), last]
    return list(dict.fromkeys(values)) if whole else values


def _shown(value: Any) -> str:
    shown = repr(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."
