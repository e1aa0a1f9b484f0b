"""Turn dates and times of day, however they are spelled, into nanoseconds."""

import re
import warnings
from collections.abc import Callable
from datetime import date

import numpy as np
import pandas as pd

from ..errors import InputError
from ..spec import offer
from .cells import plain_time

SECOND = 10**9
DAY = 86_400 * SECOND
_YEARS = range(1850, 2140)  # every difference then fits in 64 bits
_EPOCH = date(1970, 1, 1)

_NOT_ISO = re.compile(
    r"^(?!(?:19|20)\d\d-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?$)", re.MULTILINE
)
_TIME_OF_DAY = re.compile(
    r"(?:(?<![\d:])|(?<=/\d{4}:))(\d\d?):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?(?![\d:])"
    r"(?:\s*([ap])\.?m\b\.?)?(?:\s*(z|[a-z]{1,3}t|utc)(?![a-z]))?"
    r"(?:\s*([-+])(\d\d?):?([0-5]\d)?(?![\d:]))?",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    r"(\d{4})(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)(\d\d)?((?:[.,]\d+)?[-+Z].*|\.\d+)?)?"
)
_THREE_NUMBERS = re.compile(
    r"(?:[A-Za-z]+,? )?(\d{1,4}) ?([-/.年]) ?(\d\d?) ?[-/.月] ?(\d{1,4})[.日]?"
)


def read_timestamps(
    cells: list[str], place: Callable[[int], str], date_order: str | None
) -> np.ndarray:
    """Nanoseconds since 1970, on the clock of the first row. `place` names a row in messages."""
    if not _NOT_ISO.search("\n".join(cells)):
        parsed = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        if not parsed.hasnans:
            return parsed.as_unit("ns").to_numpy().view(np.int64)

    def fault(row: int, cause: str = "is not a date or a time") -> InputError:
        return InputError(
            f"{place(row)}: {cells[row][:40]!r} {cause}. "
            "Correct or delete the row; 2024-01-31 23:59:00 always works."
        )

    dates: dict[str, int] = {}  # each spelled date, and its first row
    first_rows = np.empty(len(cells), np.int64)
    times = np.empty(len(cells), np.int64)
    first = _split(cells[0])
    for row, cell in enumerate(cells):
        parts = _split(cell)
        if parts is None or first is None:
            raise fault(row)
        day, time, zone = parts
        if bool(day) != bool(first[0]):
            raise fault(row, f"and the first row, {cells[0]!r}, do not both have a date")
        if isinstance(zone, int) and isinstance(first[2], int):
            time -= zone - first[2]
        elif zone != first[2]:
            raise fault(row, f"names its time zone unlike the first row, {cells[0]!r}")
        first_rows[row] = dates.setdefault(day, row)
        times[row] = time

    order = date_order or _date_order(dates, place)
    midnights = np.zeros(len(cells), np.int64)
    for day, row in dates.items():
        known = _date(day, order) if day else _EPOCH
        if known is None:
            numeric = _THREE_NUMBERS.fullmatch(day) and not re.match(r"\d{4}", day)
            raise (
                fault(row, f'is not a date with date_order = "{order}"') if numeric else fault(row)
            )
        midnights[row] = (known - _EPOCH).days * DAY
    return midnights[first_rows] + times


def _split(cell: str) -> tuple[str, int, int | str] | None:
    """The date as spelled, the time of day, and the zone as an offset or else as a name."""
    cell = plain_time(cell)
    if compact := _COMPACT.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    match = _TIME_OF_DAY.search(cell)
    if match is None:
        return (cell, 0, "") if cell else None
    hours, minutes, seconds, fraction, half, name, sign, east, east_minutes = match.groups("")
    hour = int(hours)
    if hour > (12 if half else 24):
        return None
    if half:
        hour = hour % 12 + 12 * (half in "pP")
    time = (hour * 3600 + int(minutes) * 60 + int(seconds or 0)) * SECOND
    time += int(fraction[:9].ljust(9, "0"))
    zone: int | str = 0 if name.upper() in ("Z", "UTC", "GMT") else name
    if sign:
        zone = int(sign + "1") * (int(east) * 60 + int(east_minutes or 0)) * 60 * SECOND
    day = cell[: match.start()].rstrip("T_,:- ").removesuffix(" at") + cell[match.end() :]
    return day.strip(), time, zone


def _date_order(dates: dict[str, int], place: Callable[[int], str]) -> str:
    """The one order of day, month and year that fits the most dates."""
    numeric = [day for day in dates if _THREE_NUMBERS.fullmatch(day)]
    # No country writes month.day.year, and hardly any puts a two-digit year first with slashes.
    dotted = any("." in day for day in numeric)
    orders = ["dmy", *([] if dotted else ["mdy"]), *(["ymd"] if "-" in "".join(numeric) else [])]
    readings = {order: [_date(day, order) for day in numeric] for order in orders}
    best, *others = sorted(orders, key=lambda order: readings[order].count(None))
    for other in (order for order in others if None not in readings[order]):
        for day, one, another in zip(numeric, readings[best], readings[other], strict=True):
            if one != another:
                raise InputError(
                    f"{place(dates[day])}: {day!r} could be {one} or {another}. "
                    f"Set {offer('date_order')}."
                )
    return best


def _date(spelled: str, order: str) -> date | None:
    try:
        if match := _THREE_NUMBERS.fullmatch(spelled):
            numbers = match.group(1, 3, 4)
            parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
            year = int(parts["y"])
            if len(parts["y"]) > 1 and year < 100:  # some exports write the year 21 as 0021
                year += 2000 if year < 69 else 1900
            day = date(year, int(parts["m"]), int(parts["d"]))
        # pandas would also read "today", and a bare number.
        elif re.search(r"\d{4}-\d\d$|[A-Za-z]{3}.*\d\d|\d{4}.[A-Za-z]{3}", spelled):
            with warnings.catch_warnings(action="error"):
                day = pd.Timestamp(spelled).date()
        else:
            return None
    except (ValueError, OverflowError, Warning):
        return None
    return day if day.year in _YEARS else None
