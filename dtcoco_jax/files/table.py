"""A delimited text as columns of cells, each row with its line number."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.dtypes import StringDType

from ..errors import InputError, unknown
from .layout import Layout, split_lines, split_rows
from .trace_limits import require_size

_CELLS_AT_ONCE = 20_000  # Python's lists of strings take ten times the room of NumPy's arrays


@dataclass(frozen=True)
class Table:
    names: list[str] | None
    cells: np.ndarray  # (rows, columns) of strings
    lines: np.ndarray  # (rows,), as an editor numbers them
    delimiter: str

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def column(self, index: int) -> list[str]:
        return self.cells[:, index].tolist()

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
        if name.strip() not in names:
            raise unknown("column", name, names)
        return names.index(name.strip())

    def place(self, row: int, index: int) -> str:
        return f"Row {self.lines[row]}, column {self.name(index)!r}"

    def empty_rows(self) -> np.ndarray:
        return (self.cells == "").all(axis=1)

    def without(self, rows: np.ndarray) -> "Table":
        if not rows.any():
            return self
        return Table(self.names, self.cells[~rows], self.lines[~rows], self.delimiter)


def read_table(text: str, layout: Layout) -> Table:
    """Rows of empty cells between the data are kept, because each might be a slot."""
    width = layout.width
    most_rows = text.count("\n") + 1 - text.endswith("\n") - layout.lines_above
    require_size(most_rows, width, subject="It has", fix="Keep only the part you need.")
    cells = np.empty((most_rows, width), StringDType())
    lines = np.empty(most_rows, np.int64)
    below = islice(split_lines(text), layout.lines_above, None)
    rows = split_rows(below, layout.delimiter, layout.lines_above)
    count = 0
    while batch := list(islice(rows, _CELLS_AT_ONCE // width)):
        if any(len(row) != width for _, row in batch):
            # A bare line cannot be a slot of several columns.
            batch = [(line, _fit(row, width, line)) for line, row in batch if row or width == 1]
        if batch:
            end = count + len(batch)
            lines[count:end] = [line for line, _ in batch]
            cells[count:end] = np.strings.strip(np.array([row for _, row in batch], cells.dtype))
            count = end
    _refuse_open_quote(cells[:count], lines)
    filled = np.flatnonzero((cells[:count] != "").any(axis=1))
    if not filled.size:
        raise InputError("It has a header but no rows. Give each slot a row.")
    kept = slice(filled[0], filled[-1] + 1)
    return Table(layout.names, cells[kept], lines[kept], layout.delimiter)


def _fit(row: list[str], width: int, line: int) -> list[str]:
    if not "".join(row).strip():
        return [""] * width
    if len(row) < width or "".join(row[width:]).strip():
        raise InputError(
            f"Row {line} has {len(row)} cells, but the table has {width} columns. It begins "
            f"{row[0][:30]!r}. Complete or delete the row, and quote cells that hold the delimiter."
        )
    return row[:width]


def _refuse_open_quote(cells: np.ndarray, lines: np.ndarray) -> None:
    """An unclosed quote in a column that is not read would swallow the rows below it."""
    if not len(cells):
        return
    inside = max(cell.count("\n") for cell in cells[-1].tolist())
    if inside:
        raise InputError(
            f"Row {lines[len(cells) - 1] - inside} opens a quote that runs to the end of the "
            "file. Close it, or remove the line breaks from that cell."
        )
