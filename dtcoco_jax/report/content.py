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
    """One for each row, with "; " between its parts."""
    footnotes: Sequence[str] = ()
    title: str = ""

    def with_footnotes(self) -> "Table":
        """Each part of a note is said once, beneath the table."""
        if not any(self.notes):
            return self
        numbers: dict[str, int] = {}
        rows = []
        for row, note in zip(self.rows, self.notes, strict=True):
            marks = [numbers.setdefault(part, len(numbers) + 1) for part in note_parts(note)]
            rows.append([*row, f"({', '.join(map(str, sorted(marks)))})" if marks else ""])
        footnotes = [f"({number}) {part}" for part, number in numbers.items()]
        return Table([*self.headers, ""], rows, self.marked, footnotes=footnotes, title=self.title)


def note_parts(note: str) -> list[str]:
    return note.split("; ") if note else []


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
