"""What a report says, apart from whether a page or a terminal shows it. All text is plain."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()
    """The rows that a reader must not take at face value."""

    def without_empty_notes(self) -> "Table":
        if self.headers[-1] != "note" or any(row[-1] for row in self.rows):
            return self
        return Table(self.headers[:-1], [row[:-1] for row in self.rows], self.marked)


class Panel(NamedTuple):
    name: str
    """Becomes the file's name."""
    caption: str
    draw: Callable[[Any], object]
    """Takes matplotlib axes."""


class Section(NamedTuple):
    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    panels: Sequence[Panel] = ()
    listing: str = ""
    warning: bool = False
