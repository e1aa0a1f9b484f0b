"""Make one row for each slot from timed rows: find reversals, repeats and gaps."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..spec import offer
from .clock import Clock
from .filling import fill
from .limits import require_size
from .timestamps import DAY, SECOND
from .wording import Wording

_JITTER = 0.1  # of a slot
_LOG_HINT = ' For a log with one row for each request, set bin, as in bin = "1s".'


def _log_hint(binned: bool, wording: Wording) -> str:
    return "" if binned else wording.about_bin(_LOG_HINT)


def time_order(clock: Clock, reversals: str | None) -> np.ndarray:
    backward = np.flatnonzero(np.diff(clock.ticks) < 0)[:1].tolist()
    if backward and reversals is None:
        raise InputError(
            f"Time runs backwards: {clock.row(backward[0] + 1)} is earlier than "
            f"{clock.row(backward[0])}. Correct the file, or set {offer('reversals')}."
        )
    return np.argsort(clock.ticks, kind="stable")


def merge_repeats(
    values: np.ndarray, clock: Clock, how: str | None, binned: bool, wording: Wording
) -> tuple[np.ndarray, Clock]:
    repeated = np.diff(clock.ticks) == 0
    if not repeated.any() or how == "keep":
        return values, clock
    if how is None:
        first = int(repeated.argmax())
        raise InputError(
            f"A time is repeated: {clock.row(first + 1)} has that of row {clock.lines[first]}. "
            f"Correct the file, or set {offer('repeats')}." + _log_hint(binned, wording)
        )
    by_time = pd.DataFrame(values).groupby(clock.ticks)
    # NaN is lost feedback, and a sum of nothing else must not become 0.
    merged = (by_time.sum(min_count=1) if how == "sum" else by_time.agg(how)).to_numpy(float, True)
    return merged, clock.take(np.flatnonzero(np.append(True, ~repeated)))


def fill_gaps(
    values: np.ndarray, clock: Clock, how: str | None, binned: bool, wording: Wording
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the ticks of every slot. The rows' times must rise."""
    if how == "skip" or len(values) < 2:
        return values, clock.ticks
    lengths = _lengths_in_slots(_even_ticks(clock))
    whole = np.rint(lengths)
    if (uneven := (np.abs(lengths - whole) > _JITTER) | (whole == 0)).any():
        first = int(uneven.argmax())
        raise InputError(
            f"The times are uneven: {clock.row(first + 1)} comes {lengths[first]:.3g} usual steps "
            f"after {clock.row(first)}.{_log_hint(binned, wording)} To take the rows as they "
            'are, set gaps = "skip".'
        )
    missing = int(whole.sum()) - len(whole)
    if not missing:
        return values, clock.ticks
    if how is None:
        first = int((whole > 1).argmax())
        raise InputError(
            f"There is a gap before {clock.row(first + 1)}, which follows {clock.row(first)}. "
            f"Slots missing: {whole[first] - 1:,.0f} here, {missing:,} in all. "
            f"Set {wording.offer('gaps')}."
        )
    slots = len(values) + missing
    require_size(
        slots,
        values.shape[1],
        subject="Filling its gaps would make",
        fix=f"Check {clock.row(int(whole.argmax()) + 1)}, which follows the longest.",
    )
    positions = np.append(0, np.cumsum(whole.astype(np.int64)))
    filled = np.full((slots, values.shape[1]), np.nan)
    filled[positions] = values
    is_gap = np.ones(slots, bool)
    is_gap[positions] = False
    for column in filled.T:
        fill(column, is_gap, how, np.arange(slots))
    # In whole numbers, because a float cannot hold a timestamp to the nanosecond.
    before = np.searchsorted(positions, np.arange(slots), side="right") - 1
    steps = np.append(np.diff(clock.ticks) // np.diff(positions), 0)
    return filled, clock.ticks[before] + (np.arange(slots) - positions[before]) * steps[before]


def is_regular(clock: Clock) -> bool:
    """Whether the rows are a series of samples, so that a missing one is not a quiet spell."""
    repeats = np.count_nonzero(np.diff(clock.ticks) == 0)
    if len(clock.ticks) < 10 or repeats > 0.1 * len(clock.ticks):
        return False
    lengths = _lengths_in_slots(np.unique(clock.ticks))
    return bool(np.mean(np.abs(lengths - 1) <= _JITTER) >= 0.8)


def refuse_aliasing(clock: Clock, width: int) -> None:
    """Bins that hold now more and now fewer of a series' rows would add a wave to it."""
    steps = np.diff(np.unique(clock.ticks))
    usual = np.quantile(steps, 0.5, method="lower")
    exact = np.mean(steps == usual) >= 0.8
    step = usual if exact else steps[np.abs(steps / usual - 1) <= _JITTER].mean()
    rows = width / step
    if width % usual if exact else abs(rows - round(rows)) > 0.005 * rows:
        raise InputError(
            f"Its rows are evenly spaced, {step / SECOND:.6g} s apart, so a bin would hold "
            f"{rows:.4g} of them, and the sums would rise and fall by themselves. Make bin a "
            "multiple of that step, or remove it."
        )


def _lengths_in_slots(ticks: np.ndarray) -> np.ndarray:
    steps = np.diff(ticks)
    usual = np.quantile(steps, 0.5, method="lower")
    # Averaged, so that jitter in the one step is not multiplied across a long gap.
    return steps / steps[np.abs(steps / usual - 1) <= _JITTER].mean()


def _even_ticks(clock: Clock) -> np.ndarray:
    """Months differ in length, so a monthly series is counted in months."""
    if clock.in_nanoseconds and np.diff(clock.ticks).min() >= 28 * DAY:
        dates = pd.DatetimeIndex(clock.ticks.view("datetime64[ns]"))
        if dates.is_month_end.all() or dates.day.nunique() == 1:
            return (12 * dates.year + dates.month).to_numpy()
    return clock.ticks
