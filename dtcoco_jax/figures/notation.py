"""The numbers along an axis, all written one way."""

from collections.abc import Sequence

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.font_manager import FontProperties, findfont, get_font

_TIMES = "\N{MULTIPLICATION SIGN}"
_MINUS = "\N{MINUS SIGN}"
_RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_RAISE = str.maketrans("0123456789-", _RAISED_DIGITS)
_MOST_DIGITS = 12


def drawable(text: str) -> list[bool]:
    """For each character, whether one of the fonts in use has it."""
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in rcParams["font.family"]]
    return [any(font.get_char_index(ord(char)) for font in fonts) for char in text]


def in_one_notation(values: Sequence[float], digits: int) -> list[str]:
    """In powers of ten if any needs that, and with more `digits` if two would look the same."""
    sizes = [abs(value) for value in values if value]
    in_powers = bool(sizes) and (max(sizes) >= 1e6 or min(sizes) < 1e-4)
    labels = (_in_powers if in_powers else _in_full)(values, digits)
    if len(set(labels)) < len(set(values)) and digits < _MOST_DIGITS:
        return in_one_notation(values, digits + 3)
    has_minus = rcParams["axes.unicode_minus"] and all(drawable(_MINUS))
    return [label.replace("-", _MINUS) for label in labels] if has_minus else labels


def _in_full(values: Sequence[float], digits: int) -> list[str]:
    return [
        f"{round(value)}"
        if abs(value) >= 10**digits or not value
        else np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")
        for value in values
    ]


def _in_powers(values: Sequence[float], digits: int) -> list[str]:
    parts = [f"{value:.{digits - 1}e}".partition("e") for value in values]
    pairs = [(f"{float(factor):.{digits}g}", str(int(power or 0))) for factor, _, power in parts]
    if not all(drawable(_RAISED_DIGITS + _TIMES)):
        labels = [f"{factor}e{power}" for factor, power in pairs]
    elif all(abs(float(factor)) in (0, 1) for factor, _ in pairs):
        labels = [f"{factor}0{power.translate(_RAISE)}" for factor, power in pairs]
    else:
        labels = [f"{factor}{_TIMES}10{power.translate(_RAISE)}" for factor, power in pairs]
    return [label if value else "0" for label, value in zip(labels, values, strict=True)]


class OneNotation(ticker.Formatter):
    """Chooses the notation from the ticks that are in view when the figure is drawn."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.6g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        ticks = np.array(values, float)
        margin = 1e-9 * np.diff(np.sort(ticks)).min(initial=high - low)
        # A locator's sums can leave 0 as 1e-17.
        ticks[np.abs(ticks) < margin] = 0
        in_view = (ticks >= low - margin) & (ticks <= high + margin)
        labels = iter(in_one_notation(ticks[in_view].tolist(), _MOST_DIGITS))
        return [next(labels) if is_shown else "" for is_shown in in_view]
