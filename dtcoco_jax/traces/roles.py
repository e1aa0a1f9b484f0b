"""Decide which columns of a table are arrivals, and which tell the time."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .cells import COMPACT_DATE, MISSING, is_clock_name, is_number, is_time, is_word, plain_name
from .table import Table

_SAMPLE_ROWS = 1000
_FEWEST_MOVES = 9
"""With fewer, a column could move one way by chance."""
_TIME_NAME = re.compile(r"time|date|epoch|unix|\b(t|ts)\b|second|minute|hour|day")


class Roles(NamedTuple):
    data: list[int]
    clock: list[int]  # none, one, or a date and a time of day
    left_out: dict[str, str]  # by name, why a column is not data


def assign_roles(
    table: Table,
    *,
    columns: list[str] | None,
    time_column: str | None,
    counting: bool,
    needs_times: bool,
) -> Roles:
    """With `counting`, only the rows' times matter. Unless it `needs_times`, any of several
    columns of them will do.
    """
    chosen = [table.find(name) for name in columns or []]
    if len(set(chosen)) < len(chosen):
        raise InputError("`columns` names a column twice. Name each once.")
    rest = [index for index in range(table.width) if index not in chosen]
    samples = [_sample(table, index) for index in range(table.width)]
    stamps = [index for index in rest if _mostly([is_time(cell) for cell in samples[index]])]
    counters = [index for index in rest if _is_counter(table, index, samples[index])]
    if time_column is not None:
        clock = [table.find(time_column)]
        if clock[0] in chosen:
            raise InputError(
                f"{time_column!r} is the time_column. Take it out of {table.wording.columns}."
            )
        if clock[0] in (pair := _date_and_time(stamps, samples)):
            clock = pair
    else:
        clock = _clock(table, stamps, counters, samples, needs_times)
    if chosen or counting:
        return Roles(chosen, clock, {})

    data = [
        index
        for index in rest
        if index not in (*clock, *stamps, *counters)
        and (samples[index] or not table.names or table.names[index])
    ]
    unusable = {index: why for index in data if (why := _why_unusable(table, index))}
    # With no other column, the cell's own error says more.
    if len(unusable) < len(data):
        data = [index for index in data if index not in unusable]
    if not data:
        wording = table.wording
        raise InputError(
            f"It has times or an index, but no column of {wording.content}. Name the "
            f"{wording.columns}." + wording.about_bin(' To count rows, set bin, as in bin = "1s".')
        )
    for index in data:
        _refuse_doubtful(table, index, samples[index], data)
    return Roles(data, clock, {table.name(i): why for i, why in unusable.items() if i not in data})


def _why_unusable(table: Table, index: int) -> str | None:
    """A column that is mostly numbers has faulty cells, and is never left out."""
    if _mostly([is_number(cell) for cell in _sample(table, index)]):
        return None
    cells = [cell for cell in table.column(index) if cell.lower() not in MISSING]
    if not cells:
        return "is empty"
    words = [cell for cell in cells if is_word(cell)]
    # Some of a column of ids, such as 5C42 and 1207, may look like numbers.
    coded = all(re.fullmatch(r"[0-9A-Za-z]*\d[0-9A-Za-z]*", word) for word in words)
    if len(words) == len(cells) or (coded and len(words) > max(2, len(cells) / 2)):
        return f"holds text, such as {words[0][:40]!r}"
    return None


def _sample(table: Table, index: int) -> list[str]:
    return [cell[0] for cell in islice(re.finditer(".+", table.texts[index]), _SAMPLE_ROWS)]


def _mostly(flags: list[bool] | np.ndarray) -> bool:
    return bool(2 * np.sum(flags) > len(flags))


def _steps(sample: list[str]) -> np.ndarray:
    """Differences between rows. They need only the right sign, so any decimal mark will do."""
    numerals = [re.sub(r"[\s'’]", "", cell).replace(",", ".") for cell in sample]
    values = [float(n) for n in numerals if re.fullmatch(r"-?\d{1,30}(\.\d+)?([eE].?\d\d?)?", n)]
    return np.diff(values)


def _has_clock_name(table: Table, index: int) -> bool:
    name = table.names[index] if table.names else None
    return name is not None and is_clock_name(name) and (name != "" or index == 0)


def _is_counter(table: Table, index: int, sample: list[str]) -> bool:
    """Both the header and the values must say so, because a counter is dropped without a word."""
    if not _has_clock_name(table, index) or not _mostly([is_number(cell) for cell in sample]):
        return False
    steps = _steps(sample)
    if _is_steady(steps):
        return True
    if _is_time_name(table, index):
        return bool(np.all(steps >= 0) and steps.any()) or _is_absolute_time(sample)
    return sample in (["0"], ["1"]) or _mostly(steps == 1)


def _is_time_name(table: Table, index: int) -> bool:
    return bool(_TIME_NAME.search(plain_name(table.name(index))))


def _is_absolute_time(sample: list[str]) -> bool:
    """Dates like 20240131, or Unix times: 10, 13, 16 or 19 digits whose first two hardly change."""
    if all(map(COMPACT_DATE.fullmatch, sample)):
        return True
    pattern = re.compile(r"[12]\d{9}(\d{3}){0,3}([.,]\d+)?")
    return all(map(pattern.fullmatch, sample)) and len({cell[:2] for cell in sample}) <= 2


def _is_steady(steps: np.ndarray) -> bool:
    """Whether a column moves one way, as arrivals do not."""
    moves = steps[steps != 0]
    if len(moves) >= _FEWEST_MOVES:
        return max(np.mean(moves > 0), np.mean(moves < 0)) >= 0.9
    return len(steps) >= 3 and bool(np.all(steps == 1))


def _could_count(steps: np.ndarray) -> bool:
    """Numbers that rise and fall are no index, unless they cycle or are a shuffled 1, 2, 3."""
    if not ((steps > 0).any() and (steps < 0).any()):
        return True
    shuffled = np.all(np.diff(np.sort(np.cumsum([0, *steps]))) == 1)
    return len(steps) > 3 and bool(shuffled or _mostly((steps == np.median(steps)) & (steps > 0)))


def looks_like_times(table: Table, values: np.ndarray) -> bool:
    """Whether a table's only column moves one way, as the times in a log of packets do."""
    if table.width > 1:
        return False
    steps = np.diff(values[~np.isnan(values)])
    return int(np.count_nonzero(steps)) >= _FEWEST_MOVES and _is_steady(steps)


def skipped_numbers(table: Table, data: list[int]) -> tuple[str, int, int] | None:
    """A column of sequence numbers with gaps: its name, the row after the first, and how many."""
    for index in (index for index in range(table.width) if index not in data):
        cells = table.column(index) if _mostly(_steps(_sample(table, index)) == 1) else []
        if cells and all(map(str.isdecimal, cells)) and not _is_time_name(table, index):
            skipped = np.maximum(np.diff(np.sort(np.array(cells, float))) - 1, 0)
            if skipped.any():
                return (
                    table.name(index),
                    table.lines[(skipped > 0).argmax() + 1],
                    int(skipped.sum()),
                )
    return None


def _date_and_time(stamps: list[int], samples: list[list[str]]) -> list[int]:
    days = [index for index in stamps if ":" not in samples[index][0]]
    times = [index for index in stamps if re.match(r"\d\d?:\d\d[^/]*$", samples[index][0])]
    return days + times if len(days) == len(times) == 1 else []


def _clock(
    table: Table,
    stamps: list[int],
    counters: list[int],
    samples: list[list[str]],
    needs_times: bool,
) -> list[int]:
    if len(stamps) == 2 and (pair := _date_and_time(stamps, samples)):
        return pair
    candidates = stamps or [index for index in counters if _is_time_name(table, index)]
    if len(candidates) > 1 and needs_times:
        names = [table.name(index) for index in candidates]
        raise InputError(
            f"Several columns hold times: {', '.join(names)}. "
            f'Choose one, as in time_column = "{names[0]}".'
        )
    return (candidates or counters)[:1]


def _refuse_doubtful(table: Table, index: int, sample: list[str], data: list[int]) -> None:
    name = table.name(index)
    others = [table.name(other) for other in data if other != index]
    if table.width == 1:
        return
    steps = _steps(sample)
    from_zero = index == 0 and len(steps) > 1 and sample[0] == "0" and steps[0] > 0
    if (
        _is_steady(steps)
        or (from_zero and np.all(steps == steps[0]))
        or (len(sample) > 1 and _is_absolute_time(sample))
        or (others and _has_clock_name(table, index) and _could_count(steps))
    ):
        wording = table.wording
        leave_out = f"{wording.keeping(others)}, or " if others else ""
        count = wording.about_bin(' To count rows by their times, also set bin, as in bin = "1s".')
        raise InputError(
            f"Column {name!r} ({', '.join(sample[:3])}, …) could be an index or a time. If it is, "
            f'{leave_out}set time_column = "{name}". If it holds {wording.content}, '
            f"{wording.as_data}.{'' if others else count}"
        )
