"""Numbers and users' text, as tables and figures show them."""

import math
from collections.abc import Mapping

import numpy as np

NO_VALUE = "n/a"


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that they steer no terminal and break no XML."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def number(value: object, digits: int = 6) -> str:
    """A coordinate's value: whole numbers in full, others to `digits` significant digits."""
    value = np.asarray(value).item()
    if not isinstance(value, float):
        return printable(value)
    if math.isnan(value):
        return NO_VALUE
    if 10**digits <= abs(value) < 1e7 or (value.is_integer() and abs(value) < 1e7):
        return f"{value:.0f}" if value else "0"
    return f"{value:.{digits}g}"


def significant(value: float) -> float:
    """Rounded to three digits, as step sizes are shown. A whole number stays as it is."""
    return value if float(value).is_integer() else float(f"{value:.3g}")


def with_interval(mean: float, half_width: float) -> str:
    """The mean, rounded to the half-width's second digit but keeping three digits of its own."""
    if not (math.isfinite(mean) and math.isfinite(half_width)):
        return number(mean)
    if half_width <= 1e-7 * abs(mean):
        return f"{number(mean)} ± {half_width:.1g}"
    size = max(abs(mean), half_width)
    if not 1e-4 <= size < 1e9:
        return f"{mean:.4g} ± {half_width:.2g}"
    decimals = max(0, 1 - math.floor(math.log10(half_width)), 2 - math.floor(math.log10(size)))
    return f"{mean:,.{decimals}f} ± {half_width:,.{decimals}f}"


def assignments(
    values: Mapping[str, object],
    digits: int = 6,
    *,
    symbols: Mapping[str, str] | None = None,
    delay_model: str = "",
) -> str:
    """As in "delay = 5, alpha = 2". Under a `delay_model` the delay is shown as its mean."""
    parts = []
    for name, value in values.items():
        part = f"{printable((symbols or {}).get(name, name))} = {number(value, digits)}"
        parts.append(f"mean {part} ({delay_model})" if name == "delay" and delay_model else part)
    return ", ".join(parts)


def setting_header(name: str, delay_model: str) -> str:
    return f"mean delay ({delay_model})" if name == "delay" and delay_model else printable(name)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit not in ("", "1") else name
