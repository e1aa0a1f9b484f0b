"""Find a table's delimiter, its header and its first row of data, from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError
from .cells import MISSING, UNIT, is_number, is_time, is_value, is_word
from .header import Row, find_start, is_units_row, trimmed
from .limits import MAX_COLUMNS
from .wording import Wording

if TYPE_CHECKING:
    from _csv import Reader

_SAMPLE_LINES = 200
_SPELLED = {"tab": "\t", "space": " ", "none": "\0"}
_ONE_NUMBER = re.compile(r"\d+(,\d+)?|\d{1,3}(,\d{3})+(\.\d+)?")
_SPACED_THOUSANDS = re.compile(r"\d{1,3}( \d{3})*([.,]\d+)?")


class Layout(NamedTuple):
    delimiter: str
    names: list[str] | None
    width: int
    lines_above: int  # titles and the header
    spare_names: tuple[str, ...] = ()  # at the header's end, where no row has a cell


def split_lines(text: str) -> Iterator[str]:
    # In pieces, because io.StringIO copies its text at four bytes a character.
    pieces = re.finditer(r"(?s:.{1,65536}).*\n?", text)
    return chain.from_iterable(io.StringIO(piece[0]) for piece in pieces)


def row_reader(lines: Iterable[str], delimiter: str) -> "Reader":
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def huge_cell(line: int) -> InputError:
    return InputError(f"A huge cell reaches row {line}. Look for an unclosed quote above it.")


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
    start, has_header = find_start(rows, saved_width, header)
    width = max(
        (len(trimmed(cells)) for _, cells in rows[start:] if len(cells) == saved_width), default=1
    )
    if not has_header:
        if header is None and delimiter == ",":
            _refuse_split_numbers(rows[:start], rows[start:])
        if not start:
            return Layout(delimiter, None, width, int(bool(declared)))
        line, cells = rows[min(start, len(rows) - 1)]
        return Layout(delimiter, None, width, line - 1 - "".join(cells).count("\n"))
    line, names = rows[start - 1]
    if start > 1 and is_units_row(names, rows[start - 2][1]):
        names = rows[start - 2][1]
    if len(names) > 1 and names[0] == "#" and delimiter == " ":
        names = names[1:]
    if len(names) < width:
        raise InputError(
            f"The header in row {line} has {len(names)} cells, but the rows below have {width}. "
            "Name every column, and quote numbers that hold a comma."
            + Wording(header=header).about_header("If that row is a title", "none")
        )
    names = [names[0].removeprefix("# "), *names[1:]]
    width = max(width, len(trimmed(names)))
    # Between spaces, a spare name is more likely the second word of another.
    if delimiter != " " and {len(cells) for _, cells in rows[start:]} == {saved_width}:
        spare_names = tuple(names[saved_width:width])
        width = min(width, saved_width)
        return Layout(delimiter, names[:width], width, line, spare_names)
    return Layout(delimiter, names[:width], width, line)


def _filled_rows(lines: list[str], delimiter: str) -> list[Row]:
    reader = row_reader(lines, delimiter)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        raise huge_cell(reader.line_num) from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _usual_width(rows: list[Row]) -> int:
    widths = [len(cells) for _, cells in reversed(rows) if any(map(is_value, cells))]
    return Counter(widths).most_common(1)[0][0] if widths else 0


def _delimiter(lines: list[str], decimal: str | None) -> str:
    # The comma comes last, because numbers and dates hold commas too.
    for candidate in "\t;|":
        if _parts_cells(lines, candidate, ",") and not _lies_within_cells(lines, candidate):
            return candidate
    whole = [cells[0] for _, cells in _filled_rows(lines, "\0")]
    later = whole[len(whole) // 2 :]
    if decimal == "," and all(map(is_number, later)) and all(c.count(",") < 2 for c in later):
        return _space_or_none(later)
    if _parts_cells(lines, ",", " "):
        return ","
    return _space_or_none(later)


def _parts_cells(lines: list[str], candidate: str, rival: str) -> bool:
    """Whether it splits the rows of data, and not just a note in a few that `rival` splits."""
    rows = _filled_rows(lines, candidate)
    if _usual_width(rows) < 2:
        return False
    split = sum(len(cells) > 1 for _, cells in rows)
    unsplit = _filled_rows([line for line in lines if candidate not in line], rival)
    # Titles may hold a number or a date, so only rows that are mostly values count against it.
    return split >= sum(_is_mostly_values(cells) for _, cells in unsplit)


def _is_mostly_values(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    return 2 * values > len(cells) or (values > 0 and len(cells) > 1 and not is_word(cells[0]))


def _lies_within_cells(lines: list[str], candidate: str) -> bool:
    """Whether commas give a header and even rows, whose notes hold `candidate` throughout."""
    rows = [cells for _, cells in _filled_rows(lines, ",")]
    first = next((at for at, cells in enumerate(rows) if any(map(is_value, cells))), 0)
    if not first or len(rows[first]) < 2 or any(candidate in name for name in rows[first - 1]):
        return False
    if any(len(cells) != len(rows[first]) for cells in rows[first - 1 :]):
        return False
    last = _filled_rows(lines, candidate)[-1][1]
    return any("," in cell and not is_value(cell) for cell in last)


def _space_or_none(later: list[str]) -> str:
    rows = [line.split() for line in later if line.lower() not in MISSING]
    if not rows or not all(len(cells) > 1 and any(map(is_number, cells)) for cells in rows):
        return "\0"
    if all(len(cells) == 2 and re.fullmatch(UNIT, cells[1]) for cells in rows):  # 86.4 ms
        return "\0"
    if is_time(later[-1]) and not all(map(is_value, rows[-1])):  # a date such as 5 May 2024
        return "\0"
    if not all(map(is_value, rows[-1])) and len({len(cells) for cells in rows}) > 1:
        return "\0"
    if all(map(_SPACED_THOUSANDS.fullmatch, later)):
        raise InputError(
            f"{later[0]!r} could be one number or several. "
            'Set delimiter = "none" for one column, or "space" for several.'
        )
    return " "


def _refuse_split_numbers(titles: list[Row], rows: list[Row]) -> None:
    """`1,5` is two numbers, unless a lone name above it or zeros after the comma raise doubt."""
    joined = [",".join(cells) for _, cells in rows]
    if not any("," in row for row in joined) or not all(map(_ONE_NUMBER.fullmatch, joined)):
        return
    lone_name = bool(titles) and len(titles[-1][1]) == 1
    padded = any(re.search(r",0\d", row) for row in joined)
    if lone_name or padded or (len(joined) > 2 and all(row.endswith(",0") for row in joined)):
        line, row = next((n, row) for (n, _), row in zip(rows, joined, strict=True) if "," in row)
        raise InputError(
            f'Row {line}, {row!r}, could be one number or several. Set delimiter = "none" for '
            'one column, or header = "none" for several columns without names.'
        )
