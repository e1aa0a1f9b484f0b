"""A report's text and tables in the terminal."""

import xarray as xr
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from .comparison import comparison_of, comparison_sections
from .content import Section, Table
from .findings import best_section, health_section

_MOST_ROWS = 60


def print_summary(results: xr.DataTree, console: Console) -> None:
    """The comparison or else the best step sizes; then what was flagged, missing or estimated."""
    for section in comparison_sections(results, table := comparison_of(results), _MOST_ROWS):
        print_section(section, console)
    if table is None:
        print_section(best_section(results, _MOST_ROWS), console)
    print_section(health_section(results), console)


def print_section(section: Section, console: Console) -> None:
    console.print(Text(section.title, "bold yellow" if section.warning else "bold"))
    for paragraph in section.text:
        console.print(Text(paragraph))
    for table in section.tables:
        _print_table(table, console)
    console.print()


def _print_table(table: Table, console: Console) -> None:
    """Padded here, because rich's tables cut or fold numbers to fit a narrow terminal."""
    lines = [list(table.headers), *map(list, table.rows)]
    footnotes: dict[str, int] = {}
    if table.headers[-1] == "note":
        for line in lines[1:]:
            if line[-1]:
                line[-1] = f"({footnotes.setdefault(line[-1], len(footnotes) + 1)})"
        lines[0][-1] = ""
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for row, line in enumerate(lines, -1):
        cells = (cell + " " * (n - cell_len(cell)) for cell, n in zip(line, widths, strict=True))
        style = "bold" if row < 0 else "yellow" if row in table.marked else ""
        console.print(Text("  ".join(cells).rstrip(), style), soft_wrap=True)
    for note, mark in footnotes.items():
        console.print(Text(f"({mark}) {note}"))
