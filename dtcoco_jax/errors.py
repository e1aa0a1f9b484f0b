"""The error that bad input raises, and the warning that surprising input gives."""

from collections.abc import Iterable
from difflib import get_close_matches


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
