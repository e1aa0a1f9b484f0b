"""The error that bad input raises, the warning that surprising input gives, and common checks."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class VerificationError(InputError):
    """A sweep's shortcuts did not give what plain `simulate` gives."""


class InputWarning(UserWarning):
    """Input that was used, but perhaps not as its author meant."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    known = list(known)
    nearest = get_close_matches(str(name), known, n=1)
    suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(
        f"Unknown {what} {name!r}.{suggestion} The choices are: {', '.join(known) or 'none'}."
    )


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise unknown(what, value, choices)


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def require_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf
) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {allowed}, not {value!r}.")


_TRACING_ADVICE = {
    "TracerArrayConversionError": "A NumPy array or function met a traced value, such as the "
    "slot's index or x. Write jnp.asarray(data)[t] in place of data[t], and jnp in place of np.",
    "TracerIntegerConversionError": "A Python list or range met a traced value, such as the slot's "
    "index. Write jnp.asarray(data)[t] in place of data[t].",
    "TracerBoolConversionError": "An if, and, or, max or min of Python's met a traced value. Use "
    "jnp.where, &, |, jnp.maximum or jnp.minimum.",
}


def explained(error: BaseException, otherwise: str = "") -> str:
    """An error from the user's code in one line, with the fix where that is known."""
    kind, first_line = type(error).__name__, str(error).partition("\n")[0]
    if isinstance(error, InputError):
        return first_line
    if otherwise and first_line and not first_line.endswith("."):
        first_line += "."
    return f"{kind}: {_TRACING_ADVICE.get(kind) or f'{first_line} {otherwise}'.strip()}"
