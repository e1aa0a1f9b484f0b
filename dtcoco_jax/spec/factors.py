"""An algorithm's `weights` and `schedule` tables, which multiply its step sizes."""

from typing import Any

from ..errors import InputError
from .values import NON_NEGATIVE, POSITIVE, REAL


def take_factors(table: dict[str, Any], where: str) -> dict[str, dict[str, Any]]:
    """Removes them from `table`. A value or a range of either name is the user's own step size."""
    factors = {}
    for key, check in (("weights", _weights), ("schedule", _schedule)):
        if isinstance(table.get(key), dict) and "count" not in table[key]:
            pairs = sorted(table.pop(key).items())
            factors[key] = {name: check(given, f"{where}.{key}.{name}") for name, given in pairs}
    return factors


def _weights(given: Any, key: str) -> Any:
    if isinstance(given, dict):
        return {name: NON_NEGATIVE(given[name], f"{key}.{name}") for name in sorted(given)}
    if not isinstance(given, list):
        raise InputError(
            f"Write {key} by group, as in {{ links = 2, servers = 0.5 }}, or as a list with a "
            "factor for each entry."
        )
    return [NON_NEGATIVE(each, key) for each in given]


def _schedule(given: Any, key: str) -> dict[str, Any]:
    names = sorted(given) if isinstance(given, dict) else []
    if names == ["power"]:
        return {"power": REAL(given["power"], f"{key}.power")}
    if names != ["factors", "slots"] or not all(isinstance(v, list) for v in given.values()):
        raise InputError(
            f"Write {key} as {{ power = 0.5 }}, or as {{ slots = [1, 100], factors = [1, 3] }}."
        )
    return {name: [POSITIVE(each, f"{key}.{name}") for each in given[name]] for name in names}
