"""A delimited text as columns of cells, each row with its line number."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, compress, islice

import numpy as np

from ..display import counted
from ..errors import InputError, unknown
from .layout import Layout, huge_cell, row_reader, split_lines
from .limits import require_size
from .wording import Wording

_ROWS_AT_ONCE = 500
_LINE_BREAK = "↵"  # stands for one inside a quoted cell


@dataclass(frozen=True)
class Table:
    names: list[str] | None
    # A column is one string with a line for each cell. That is a tenth the size of a list, and
    # one regular expression can check all of it.
    texts: list[str]
    lines: np.ndarray  # of each row, as an editor numbers them
    delimiter: str
    wording: Wording

    @property
    def width(self) -> int:
        return len(self.texts)

    def column(self, index: int) -> list[str]:
        return self.texts[index].split("\n")

    def name(self, index: int) -> str:
        """What a user types to choose the column: its header, or else its position."""
        name = self.names[index] if self.names else ""
        return name if self.names and name and self.names.count(name) == 1 else str(index + 1)

    def find(self, name: str) -> int:
        names = [self.name(index) for index in range(self.width)]
        if self.names and name and self.names.count(name) > 1:
            raise InputError(
                f"Several columns are named {name!r}. Choose one by its position, as in "
                f'"{self.names.index(name) + 1}".'
            )
        for spelling in (str, str.casefold):
            found = [
                i for i, known in enumerate(names) if spelling(known) == spelling(name.strip())
            ]
            if len(found) == 1:
                return found[0]
        raise unknown("column", name, names)

    def place(self, row: int, index: int) -> str:
        return f"Row {self.lines[row]}, column {self.name(index)!r}"

    def without_first_row(self) -> "Table":
        texts = [text.partition("\n")[2] for text in self.texts]
        return replace(self, texts=texts, lines=self.lines[1:])

    def without_last_row(self) -> "Table":
        texts = [text.rpartition("\n")[0] for text in self.texts]
        return replace(self, texts=texts, lines=self.lines[:-1])

    def without_empty_rows(self) -> "Table":
        filled = np.zeros(len(self.lines), bool)
        for index in range(self.width):
            filled |= np.fromiter(map(bool, self.column(index)), bool)
            if filled.all():
                return self
        kept = filled.tolist()
        texts = ["\n".join(compress(self.column(index), kept)) for index in range(self.width)]
        return replace(self, texts=texts, lines=self.lines[filled])


def read_table(text: str, layout: Layout, wording: Wording) -> Table:
    """Rows of empty cells are kept unless they end the file, because each might be a slot."""
    most_rows = text.count("\n") + 1 - text.endswith("\n") - layout.lines_above
    require_size(most_rows, layout.width, subject="It has", fix="Keep only the part you need.")
    pieces: list[list[str]] = [[] for _ in range(layout.width)]
    lines = []
    for batch_lines, rows in _batches(text, layout):
        lines.append(batch_lines)
        for piece, cells in zip(pieces, zip(*rows, strict=True), strict=True):
            piece.append("\n".join(map(str.strip, cells)))
    texts = ["\n".join(pieces.pop(0)) for _ in range(layout.width)]
    if not any(column.strip() for column in texts):
        raise InputError("It has a header but no rows. Give each slot a row.")
    empty = min(len(column) - len(column.rstrip("\n")) for column in texts)
    texts = [column[: len(column) - empty] for column in texts]
    numbers = np.concatenate(lines)[: -empty or None]
    return Table(layout.names, texts, numbers, layout.delimiter, wording)


def _batches(text: str, layout: Layout) -> Iterator[tuple[np.ndarray, list[list[str]]]]:
    """Rows of the table's width, with the line on which each begins."""
    width, above = layout.width, layout.lines_above
    # The added line comes back as an empty row, unless an open quote swallows it.
    reader = row_reader(chain(islice(split_lines(text), above, None), ["\n"]), layout.delimiter)
    last_line, last_row = 0, [""]
    while True:
        first = above + reader.line_num + 1
        try:
            rows = list(islice(reader, _ROWS_AT_ONCE))
        except csv.Error:
            raise huge_cell(above + reader.line_num) from None
        if not rows:
            break
        lines = first + np.arange(len(rows))
        if lines[-1] != above + reader.line_num:
            lines[1:] += np.cumsum(["".join(row).count("\n") for row in rows[:-1]], dtype=int)
            rows = [[cell.replace("\n", _LINE_BREAK) for cell in row] for row in rows]
        last_line, last_row = int(lines[-1]), rows[-1]
        if set(map(len, rows)) != {width}:
            # A bare line cannot be a slot of several columns.
            kept = [width == 1 or len(row) > 1 or bool("".join(row).strip()) for row in rows]
            lines = lines[kept]
            pairs = zip(compress(rows, kept), lines.tolist(), strict=True)
            rows = [_fit(row, width, line) for row, line in pairs]
        if rows:
            yield lines, rows
    if last_row:
        raise InputError(f"Row {last_line} opens a quote that is never closed. Close it.")


def _fit(row: list[str], width: int, line: int) -> list[str]:
    if not "".join(row).strip():
        return [""] * width
    if len(row) < width or "".join(row[width:]).strip():
        raise InputError(
            f"Row {line} has {counted(len(row), 'cell')}, but the table has "
            f"{counted(width, 'column')}. It begins {row[0][:30]!r}. Complete or delete the row, "
            "and quote cells that hold the delimiter."
        )
    return row[:width]
