"""When feedback arrives: after one fixed delay, or after a delay of its own for each slot."""

import math
import warnings
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, InputWarning, require_choice
from ..tracing import is_traced


class Timing(NamedTuple):
    delay: Any
    ring: Any
    """The part of the delay line in use: at least every delay. Runs that play at once share it."""
    heard: Any = None
    """In place of `delay`, where delays vary: what `newest_heard` gives."""
    arrivals: Any = None
    """Where each piece of feedback is used: what `arrivals_of` gives."""

    def source(self, index: Any) -> Any:
        """The index of the slot whose feedback shapes this one. Negative while there is none."""
        return index - self.delay if self.heard is None else self.heard[index]


def newest_heard(delays: Any, max_delay: Any) -> Any:
    """For each index t from 0 to T, the largest s with s + d_s ≤ t, or -1."""
    traced, horizon = is_traced(delays), len(delays)
    xp: Any = jnp if traced else np
    sent = xp.arange(horizon, dtype=np.int32)
    arrives = (delays >= 1) & (delays <= max_delay) & (delays <= horizon - sent)
    due = xp.where(arrives, sent + xp.where(arrives, delays, 0).astype(np.int32), horizon + 1)
    newest = xp.full(horizon + 2, -1, np.int32)
    if traced:
        return jax.lax.cummax(newest.at[due].max(sent)[:-1])
    np.maximum.at(newest, due, sent)
    return np.maximum.accumulate(newest[:-1])


def arrivals_of(delays: Any, max_delay: Any) -> Any:
    """Two rows: the indices s in order of arrival, and where each t's arrivals begin there."""
    xp: Any = jnp if is_traced(delays) else np
    indices = xp.arange(len(delays) + 1, dtype=np.int32)
    due = xp.where((delays >= 1) & (delays <= max_delay), delays, np.inf)
    due = xp.append(due, xp.full(1, np.inf))
    due = xp.minimum(due, len(indices)).astype(np.int32) + indices
    order = xp.argsort(due, stable=True)
    return xp.stack([order, xp.searchsorted(due[order], indices)]).astype(np.int32)


def feedback_ages(heard: np.ndarray) -> tuple[float, float]:
    """The mean and the peak of t - s(t), over the slots that have feedback."""
    ages = (np.arange(len(heard)) - heard)[:-1][heard[:-1] >= 0]
    return (float(ages.mean()), float(ages.max())) if ages.size else (math.nan, math.nan)


def timing_of(
    delays: list[Any], max_delay: int | None, horizon: int, use: str = "newest"
) -> tuple[Timing, Any]:
    """Feedback waits for the longest of `delays`. Also gives whether traced ones are in range."""
    require_choice("use", use, ("newest", "each"))
    delays = [each if is_traced(each) else np.asarray(each) for each in delays]
    known = [each for each in delays if not is_traced(each)]
    if max_delay is None and len(known) < len(delays):
        raise InputError("The delay is traced, so its limit is needed: add max_delay=.")
    limit = None if max_delay is None else check_delay(max_delay, math.inf, "max_delay")
    if any(jnp.ndim(each) for each in delays):
        return _varying(delays, limit, horizon, use)
    longest = max((check_delay(each, horizon) for each in known), default=1)
    if limit is not None and longest > limit:
        raise InputError(f"The delay {longest} is above max_delay = {limit}. Raise that.")
    capacity = min(limit or longest, horizon)
    given = jnp.stack([jnp.asarray(each, jnp.float32) for each in delays])
    in_range = _are_whole(given) & (jnp.max(given) <= min(capacity, horizon - 1))
    return Timing(jnp.max(given).astype(jnp.int32), capacity), in_range


def _varying(delays: list[Any], limit: int | None, horizon: int, use: str) -> tuple[Timing, Any]:
    xp: Any = jnp if is_traced(delays) else np
    delays = [xp.asarray(each) for each in delays]
    for each in delays:
        if each.shape not in ((), (horizon,)) or each.dtype.kind not in "iuf":
            raise InputError(
                f"delay must be one number, or one for each of the {horizon} slots; got "
                f"{each.dtype} of shape {each.shape}. To run several, vmap with max_delay=."
            )
        if not is_traced(each) and (bad := ~np.ravel((each >= 1) & (each == np.round(each)))).any():
            raise InputError(
                f"The delay of slot {bad.argmax() + 1} is {np.ravel(each)[bad.argmax()]}, but must "
                "be a whole number, at least 1. A delay of 1 is ordinary online optimization."
            )
    longest = xp.maximum(delays[0], delays[-1])
    if xp is np:
        arriving = longest[longest <= min(limit or horizon, horizon)]
        if not arriving.size and limit and np.any(longest < horizon):
            warnings.warn(
                f"Every delay is above max_delay = {limit}, so no feedback arrives. Raise it.",
                InputWarning,
                stacklevel=2,
            )
        limit = int(arriving.max(initial=1))
    capacity = min(limit or 1, horizon)
    in_range = _are_whole(delays[0]) & _are_whole(delays[-1]) if xp is jnp else True
    arrivals = arrivals_of(longest, capacity) if use == "each" else None
    return Timing(1, capacity, jnp.asarray(newest_heard(longest, capacity)), arrivals), in_range


def _are_whole(delays: jax.Array) -> jax.Array:
    return jnp.all((delays >= 1) & (delays == jnp.round(delays)))


def check_delay(delay: Any, horizon: float, name: str = "delay") -> int:
    value = delay.item() if hasattr(delay, "item") else delay
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number of slots, not {value!r}.")
    if not 1 <= float(value) < horizon:
        raise InputError(
            f"{name} must be at least 1 and below the horizon ({horizon}), not {value}. "
            "A delay of 1 is ordinary online optimization."
        )
    return int(float(value))
