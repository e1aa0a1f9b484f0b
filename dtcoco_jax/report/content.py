"""What a report says, apart from whether a page or a terminal shows it. All text is plain."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()
    """The rows that a reader must not take at face value."""
    notes: Sequence[str] = ()
    """One for each row. They are a page's last column, and the terminal's footnotes."""

    def with_note_column(self) -> "Table":
        if not any(self.notes):
            return self
        rows = [[*row, note] for row, note in zip(self.rows, self.notes, strict=True)]
        return Table([*self.headers, "note"], rows, self.marked)


class Panel(NamedTuple):
    name: str
    """Becomes the file's name."""
    caption: str
    draw: Callable[[Axes], object]


class Section(NamedTuple):
    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    panels: Sequence[Panel] = ()
    listing: str = ""
    warning: bool = False
