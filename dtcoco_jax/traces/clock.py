"""The time of each row, from timestamps, from numbers of seconds or from an index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from ..errors import InputError
from .cells import COMPACT_DATE, is_number, plain_name
from .numbers import decimal_mark, plain_numerals
from .table import Table
from .timestamps import DAY, SECOND, read_timestamps

NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": SECOND,
    "min": 60 * SECOND,
    "h": 3600 * SECOND,
    "d": DAY,
}
UNIT_NAMES = {
    name + plural: unit
    for unit, names in {
        "ns": ("ns", "nanosecond"),
        "us": ("us", "µs", "microsecond"),
        "ms": ("ms", "millisecond"),
        "s": ("s", "sec", "second"),
        "min": ("min", "minute"),
        "h": ("h", "hr", "hour"),
        "d": ("d", "day"),
    }.items()
    for name in names
    for plural in ("", "s")
}
_LARGEST = 2**62  # so that every difference fits in 64 bits


@dataclass(frozen=True)
class Clock:
    ticks: np.ndarray  # int64
    in_nanoseconds: bool  # False for an index, or for numbers of an unknown unit
    lines: np.ndarray
    spelled: np.ndarray

    def row(self, position: int) -> str:
        return f"row {self.lines[position]} ({self.spelled[position]})"

    def take(self, rows: np.ndarray) -> "Clock":
        return replace(
            self, ticks=self.ticks[rows], lines=self.lines[rows], spelled=self.spelled[rows]
        )


def read_clock(
    table: Table,
    columns: Sequence[int],
    *,
    date_order: str | None,
    time_unit: str | None,
    decimal: str | None,
) -> Clock:
    """`columns` is one column, or a date and a time of day."""
    index = columns[0]
    parts = [table.column(column) for column in columns]
    for column, part in zip(columns, parts, strict=True):
        if "" in part:
            place = table.place(part.index(""), column)
            raise InputError(f"{place} has no time. Fill it in, or delete the row.")
    cells = list(map(" ".join, zip(*parts, strict=True)))
    spelled = np.array(cells, object)
    compact_dates = time_unit is None and all(map(COMPACT_DATE.fullmatch, cells))
    if compact_dates or not is_number(cells[0]):
        ticks = read_timestamps(cells, lambda row: table.place(row, index), date_order)
        return Clock(ticks, True, table.lines, spelled)

    numerals = plain_numerals(table, index, decimal or decimal_mark(table, [index]))
    sizes = np.abs(np.array(numerals, float))
    unit = time_unit or _unit(table.name(index), sizes)
    scale = NANOSECONDS[unit] if unit else SECOND if sizes.max() < 4e9 else 1
    if (unusable := ~(sizes < _LARGEST / scale)).any():
        row = int(unusable.argmax())
        raise InputError(
            f"{table.place(row, index)}: {cells[row][:40]!r} is not a usable time. "
            "Correct the row, or check time_unit."
        )
    # A float would put 1700000000.3 on the wrong side of a bin's edge.
    ticks = np.array([round(Decimal(numeral) * scale) for numeral in numerals], np.int64)
    if unit in ("h", "d"):  # a spreadsheet cuts 1/24 short
        ticks = (ticks + 500_000) // 10**6 * 10**6
    return Clock(ticks, unit is not None, table.lines, spelled)


def _unit(name: str, sizes: np.ndarray) -> str | None:
    """The unit that the header ends with, or the one that gives Unix times from 2001 to 2096."""
    if unit := UNIT_NAMES.get(plain_name(name).rpartition(" ")[2]):
        return unit
    for unit in ("s", "ms", "us", "ns"):
        per_second = SECOND // NANOSECONDS[unit]
        if sizes.min() >= 1e9 * per_second and sizes.max() < 4e9 * per_second:
            return unit
    return None
