"""What people add to a table of numbers: units in its cells, totals below it, marks for a loss."""

import re
from dataclasses import replace

import numpy as np

from .cells import UNIT
from .numbers import decimal_mark, read_numbers
from .roles import Roles
from .table import Table

_SUMMARY = re.compile(
    r"^[^\w\n]*(?:(?:grand )?totals?|sum|summe|gesamt|mean|average|avg)\b.*$", re.I | re.M
)
_QUANTITY = re.compile(rf"^([-+−]?)([$€£]?)([-−]?[.,]?\d[^\n]*?(?<=[\d.]))[^\S\n]?({UNIT})?$", re.M)
_LOSS = re.compile(r"^(?:\+?inf(?:inity)?|∞|lost|time[d ]*out)$", re.I | re.M)
_FEWEST_SUMMED = 9
"""With fewer rows, the last could be their sum by chance."""


def without_totals(text: str) -> tuple[str, list[int]]:
    """The text without last rows that begin like "Total", and their line numbers."""
    kept, lines = text, list[int]()
    while len(lines) < 3:
        above, _, last = kept.rstrip(' \t\n,;|"').rpartition("\n")
        if not (above and _SUMMARY.match(last)):
            break
        kept, lines = above + "\n", [above.count("\n") + 2, *lines]
    # Beside a header, the word elsewhere shows that it is an ordinary label.
    return (kept, lines) if lines and len(_SUMMARY.findall(kept)) < 2 else (text, [])


def is_total(table: Table, roles: Roles, decimal: str | None) -> bool:
    """Whether the last row has no time, and is the sum of the others."""
    if any(table.texts[index].rpartition("\n")[2] for index in roles.clock):
        return False
    mark = decimal or decimal_mark(table, roles.data)
    for index in roles.data:
        values = read_numbers(table, index, mark)
        if len(values) <= (1 if roles.clock else _FEWEST_SUMMED):
            return False
        if not np.isclose(np.nansum(values[:-1]), values[-1], 1e-3 if roles.clock else 1e-9, 0):
            return False
    counts = (np.count_nonzero(read_numbers(table, index, mark)) for index in roles.data)
    return bool(roles.clock or max(counts) > _FEWEST_SUMMED)


def without_closing_fence(text: str) -> str:
    """Of a table that was copied from Markdown. The opening one passes for a title."""
    return text.rstrip().removesuffix("```") if text[-20:].rstrip().endswith("\n```") else text


def without_dashes_for_units(table: Table) -> Table:
    """Use it only where rows have times, since elsewhere such a row could be a slot."""
    first_row = {text.partition("\n")[0] for text in table.texts}
    has_no_value = table.names and len(table.lines) > 1 and first_row <= {"", "-"}
    return table.without_first_row() if has_no_value else table


def without_units(table: Table) -> Table:
    """A unit that every number of a column has is dropped. Others are left for the error."""
    return replace(table, texts=[_bare(text) for text in table.texts])


def _bare(text: str) -> str:
    first = _QUANTITY.search(text[:10_000])
    if not first or not (first[2] or first[4]):
        return text
    units = {(match[2], match[4]) for match in _QUANTITY.finditer(text)}
    return _QUANTITY.sub(r"\1\3", text) if len(units) == 1 else text


def with_losses_blank(table: Table) -> Table:
    return replace(table, texts=[_LOSS.sub("nan", text) for text in table.texts])
