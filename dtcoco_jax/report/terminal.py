"""A report's text and tables in the terminal."""

import xarray as xr
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from ..results import best_step_sizes
from .comparison import comparison_of, comparison_sections
from .content import Section, Table
from .counterexamples import counterexample_sections
from .findings import best_section, health_section

_MOST_ROWS = 60


def print_summary(results: xr.DataTree, console: Console) -> None:
    """Any counterexample; the comparison or else the best step sizes; and then the checks."""
    for section in counterexample_sections(results):
        print_section(section, console)
    table = comparison_of(results)
    for section in comparison_sections(results, table, _MOST_ROWS):
        print_section(section, console)
    if table is None:
        print_section(best_section(results, best_step_sizes(results), _MOST_ROWS), console)
    print_section(health_section(results), console)


def print_section(section: Section, console: Console) -> None:
    console.print(Text(section.title, "bold yellow" if section.warning else "bold"))
    for paragraph in section.text:
        console.print(Text(paragraph))
    for table in section.tables:
        if table.title:
            console.print(Text(f"\n{table.title}", "bold"))
        _print_table(table.with_footnotes(), console)
    if section.listing:
        console.print(Text(section.listing), soft_wrap=True)
    console.print()


def _print_table(table: Table, console: Console) -> None:
    """Padded here, because rich's tables cut or fold numbers to fit a narrow terminal."""
    lines = [list(table.headers), *map(list, table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for row, line in enumerate(lines, -1):
        cells = (cell + " " * (n - cell_len(cell)) for cell, n in zip(line, widths, strict=True))
        style = "bold" if row < 0 else "yellow" if row in table.marked else ""
        console.print(Text("  ".join(cells).rstrip(), style), soft_wrap=True)
    for footnote in table.footnotes:
        console.print(Text(footnote))
