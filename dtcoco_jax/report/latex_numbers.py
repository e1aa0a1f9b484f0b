"""Columns of numbers in LaTeX, with their decimal points beneath each other."""

import math
import re
from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple

_NO_NUMBER = "--"
# In em, for Computer Modern, in which IEEEtran too sets its numbers.
_WIDTHS = {".": 0.28, "-": 0.78}
_DIGIT = 0.5
_PLUS_MINUS = 1.12
_TIMES_TEN = 1.7
_MOST_DIGITS = 4
_LONGEST = 7
"""A number that would take more digits at its column's precision gets a power of ten."""


class Cells(NamedTuple):
    """All to be set flush right."""

    texts: list[str]
    width: float
    """In em."""


class _Rounded(NamedTuple):
    mean: str
    half: str = ""
    power: int = 0
    """Of ten, for a number far from the others."""


def common_power(means: Sequence[float]) -> int:
    """The power of a thousand that a column's heading takes out of its numbers."""
    typical = median_low([abs(mean) for mean in means if math.isfinite(mean) and mean] or [1])
    return 0 if 1e-3 <= typical < 1e4 else 3 * (_size(typical) // 3)


def short_number(value: float) -> str:
    if not math.isfinite(value):
        return _NO_NUMBER
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"{\\cdot}10^{\1\2}", f"{value:g}") + "$"


def as_given(values: Sequence[float]) -> Cells:
    def written(value: float) -> _Rounded:
        power = 0 if not value or -4 <= _size(value) <= 5 else _size(value)
        return _Rounded(f"{value / 10.0**power:.12g}", power=power)

    return _aligned([written(value) if math.isfinite(value) else None for value in values])


def to_one_place(means: Sequence[float], half_widths: Sequence[float], digits: int) -> Cells:
    """To a typical interval's first digit, or second after a 1 or 2; with none, to `digits`."""
    pairs = [
        (mean, half if math.isfinite(half) else 0)
        for mean, half in zip(means, half_widths, strict=True)
    ]
    nonzero = [pair for pair in pairs if math.isfinite(pair[0]) and any(pair)]
    place = median_low([_own_place(*pair, digits) for pair in nonzero] or [0])
    if any(_size(max(abs(mean), half)) == place - 1 for mean, half in nonzero):
        place -= 1
    return _aligned([_rounded(*pair, place) if math.isfinite(pair[0]) else None for pair in pairs])


def _size(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _own_place(mean: float, half: float, digits: int) -> int:
    size = _size(max(abs(mean), half))
    return max(_size(half / 3), size + 1 - _MOST_DIGITS) if half else size + 1 - digits


def _rounded(mean: float, half: float, place: int) -> _Rounded:
    decimals = max(-place, 0)
    power = 0
    if mean or half:
        size = _size(max(abs(mean), half))
        if size + 1 + decimals > _LONGEST or half < abs(mean) < 10.0**-decimals:
            power = size
            decimals = 1
    mean /= 10.0**power
    # An interval is never shown as 0, which would claim an exact number.
    shown_half = f"{max(half / 10.0**power, 10.0**-decimals):.{decimals}f}" if half else ""
    return _Rounded(f"{round(mean, decimals) + 0.0:.{decimals}f}", shown_half, power)


def _aligned(numbers: Sequence[_Rounded | None]) -> Cells:
    plain = [each for each in numbers if each and not each.power]
    longest_end = max((_fraction(each.mean) for each in plain), key=len, default="")
    longest_half = max((each.half for each in plain), key=len, default="")
    interval_width = _PLUS_MINUS + _width(longest_half) if longest_half else 0
    texts = []
    widths = [1.0]
    for each in numbers:
        if each is None:
            texts.append(_NO_NUMBER)
        elif each.power:
            factor = rf"({each.mean}{{\pm}}{each.half})" if each.half else each.mean
            texts.append(rf"${factor}{{\cdot}}10^{{{each.power}}}\,$")
            signs = _TIMES_TEN + (2 * _WIDTHS["-"] if each.half else 0)
            widths.append(_width(each.mean + each.half) + 0.8 * _width(str(each.power)) + signs)
        else:
            mean = each.mean + _blank(longest_end[len(_fraction(each.mean)) :])
            texts.append(f"${mean}{_interval(each.half, longest_half)}$")
            widths.append(_width(each.mean.partition(".")[0] + longest_end) + interval_width)
    return Cells(texts, max(widths))


def _interval(half: str, longest: str) -> str:
    sign = r"\,{\pm}\,"
    if not half:
        return _blank(sign + longest) if longest else ""
    return sign + _blank(longest[: len(longest) - len(half)]) + half


def _fraction(text: str) -> str:
    return "".join(text.partition(".")[1:])


def _blank(text: str) -> str:
    return r"\phantom{" + re.sub(r"\d", "0", text) + "}" if text else ""


def _width(text: str) -> float:
    return sum(_WIDTHS.get(char, _DIGIT) for char in text)
