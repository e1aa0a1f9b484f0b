"""Find a table's delimiter, its header and its first row of data, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from ..errors import InputError
from .cells import is_clock_name, is_number, is_value, is_word
from .trace_limits import MAX_COLUMNS
from .trace_options import offer

_SAMPLE_LINES = 200
_SPELLED = {"tab": "\t", "space": " ", "none": "\0"}
_SPACED_THOUSANDS = re.compile(r"\d{1,3}( \d{3})*([.,]\d+)?")

Row = tuple[int, list[str]]  # the line it ends on, counted from 1, and its cells


class Layout(NamedTuple):
    delimiter: str
    names: list[str] | None
    width: int
    lines_above: int  # titles and the header


def split_rows(lines: Iterable[str], delimiter: str, lines_above: int = 0) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = lines_above
    try:
        for cells in reader:
            line = lines_above + reader.line_num
            yield line, cells
    except csv.Error:
        raise InputError(f"Row {line + 1} has a huge cell. Look for an unclosed quote.") from None


def split_lines(text: str) -> Iterator[str]:
    # io.StringIO would copy the text, at four bytes a character.
    return (match[0] for match in re.finditer(".*\n|.+", text))


def find_layout(
    text: str, *, delimiter: str | None, header: str | None, decimal: str | None
) -> Layout:
    lines = list(islice(split_lines(text), _SAMPLE_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0]) if lines else None
    if declared:
        lines[0] = "\n"
        delimiter = delimiter or declared[1]
    delimiter = _SPELLED.get(delimiter, delimiter) if delimiter else _delimiter(lines, decimal)
    rows = _filled_rows(lines, delimiter)
    if any(len(cells) > MAX_COLUMNS for _, cells in rows):
        raise InputError(
            f"It has more than {MAX_COLUMNS:,} columns, which is the limit. "
            "Give each slot a row and each node a column."
        )
    if not any(is_value(cell) for _, cells in rows for cell in cells):
        raise InputError("It has no rows of numbers or times. Give each slot a row.")
    saved_width = _usual_width(rows)
    start, has_header = _start(rows, saved_width, header)
    width = max(
        (len(_trimmed(cells)) for _, cells in rows[start:] if len(cells) == saved_width), default=1
    )
    if not has_header:
        if start and header is None:
            _refuse_split_numbers(rows[start - 1], rows[start:], delimiter)
        return Layout(delimiter, None, width, rows[start - 1][0] if start else int(bool(declared)))
    line, names = rows[start - 1]
    if len(names) > 1 and names[0] == "#" and delimiter == " ":
        names = names[1:]
    if len(names) < width:
        raise InputError(
            f"The header in row {line} has {len(names)} cells, but the rows below have {width}. "
            "Name every column, and quote numbers that hold a comma. "
            'If that row is a title, set header = "none".'
        )
    width = max(width, len(_trimmed(names)))
    return Layout(delimiter, [names[0].removeprefix("# "), *names[1:width]], width, line)


def _filled_rows(lines: list[str], delimiter: str) -> list[Row]:
    rows = ((n, [cell.strip() for cell in cells]) for n, cells in split_rows(lines, delimiter))
    return [(line, cells) for line, cells in rows if any(cells)]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _usual_width(rows: list[Row]) -> int:
    widths = [len(cells) for _, cells in reversed(rows) if any(map(is_value, cells))]
    return Counter(widths).most_common(1)[0][0] if widths else 0


def _delimiter(lines: list[str], decimal: str | None) -> str:
    # The comma comes last, because numbers and dates hold commas too.
    for candidate in "\t;|":
        if _usual_width(_filled_rows(lines, candidate)) > 1:
            return candidate
    whole = [cells[0] for _, cells in _filled_rows(lines, "\0")]
    later = whole[len(whole) // 2 :]
    if decimal == "," and all(map(is_number, later)) and all(c.count(",") < 2 for c in later):
        return _space_or_none(later)
    if _usual_width(_filled_rows(lines, ",")) > 1:
        return ","
    return _space_or_none(later)


def _space_or_none(later: list[str]) -> str:
    if not later or not all(" " in line and is_number(line.split()[-1]) for line in later):
        return "\0"
    if not all(is_value(cell) for cell in later[-1].split()):  # a date such as 5 May 2024
        return "\0"
    if all(map(_SPACED_THOUSANDS.fullmatch, later)):
        raise InputError(
            f"{later[0]!r} could be one number or several. "
            'Set delimiter = "none" for one column, or "space" for several.'
        )
    return " "


def _start(rows: list[Row], width: int, header: str | None) -> tuple[int, bool]:
    """The position in `rows` where the data begin, and whether the row before is a header."""
    full = [cells for _, cells in rows if len(cells) == width]
    later = full[len(full) // 2 :]
    numeric = [i for i in range(width) if 2 * sum(is_value(r[i]) for r in later) >= len(later)]

    def count(test: Callable[[str], bool], cells: list[str]) -> int:
        return sum(test(cells[i]) for i in numeric if i < len(cells))

    def is_data(cells: list[str]) -> bool:
        return len(cells) >= width and count(is_value, cells) > 0 and not count(is_word, cells)

    def is_title(cells: list[str]) -> bool:
        return width > 1 and len(_trimmed(cells)) == 1 and is_word(cells[0])

    def is_names(cells: list[str]) -> bool:
        return count(is_word, cells) > 0 and not count(is_value, cells)

    first = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))
    above = [cells for _, cells in rows[:first]]
    # Whatever lies between the last line of words and the first sound row is faulty data.
    start = max((i + 1 for i, row in enumerate(above) if is_names(row) or is_title(row)), default=0)
    start = max([start, *(i + 1 for i, row in enumerate(above) if row[0].startswith("# "))])
    named = start > 0 and is_names(above[start - 1]) and not is_title(above[start - 1])
    if header == "none" or named or start == len(rows):
        return start, named and header != "none"
    line, cells = rows[start]
    if header == "first_row" or (cells[0] and is_clock_name(cells[0])):
        return start + 1, True
    labels = cells if cells[0] else cells[1:]
    if any(labels == [str(base + i) for i in range(len(labels))] for base in (0, 1)):
        if not cells[0] and labels[0] == "0":  # as pandas saves an array with its index
            return start + 1, True
        if len(labels) > 2 or labels == ["0", "1"]:
            raise InputError(
                f"Row {line} counts {', '.join(labels[:3])}…, so it could be a header or data. "
                f"Set {offer('header')}."
            )
    return start, False


def _refuse_split_numbers(title: Row, rows: list[Row], delimiter: str) -> None:
    """`value` above `1,5` is either a header and a number, or a title and two numbers."""
    if delimiter != "," or len(title[1]) > 1 or not rows:
        return
    numbers = [",".join(cells) for _, cells in rows]
    if all(re.fullmatch(r"\d+(,\d+)?|\d{1,3}(,\d{3})+(\.\d+)?", number) for number in numbers):
        raise InputError(
            f"Row {rows[0][0]}, {numbers[0]!r}, could be one number or several. For one column, "
            f'set delimiter = "none". If row {title[0]} is a title, set header = "none".'
        )
