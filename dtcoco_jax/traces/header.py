"""Tell a table's titles and header from its data."""

import re
from collections.abc import Callable

from ..errors import InputError
from ..spec import offer
from .cells import is_clock_name, is_time, is_value, is_word

Row = tuple[int, list[str]]  # the line it ends on, counted from 1, and its cells

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%#]?|°.|(?:[nuµmkMGT]i?)?(?:s|sec|min|h|m|W|V|A|J|Hz|B|b|bit|bps|Bps)(?:/\w+)?"
    r"|(?i:dbm?|utc|iso.*|[ymdhs:/ .-]{5,}|count|(?:byte|packet|request|second|token|unit)s?)"
    r"|\w+/\w+"
)


def is_units_row(cells: list[str], above: list[str]) -> bool:
    """Whether a row that could be a header only gives the units of the names above it."""
    names = trimmed(above)
    if len(names) < len(trimmed(cells)) or any(map(is_value, names)) or names[0].startswith("#"):
        return False
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells) - (not cells[0])


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def find_start(rows: list[Row], width: int, header: str | None) -> tuple[int, bool]:
    """The position in `rows` where the data begin, and whether the row before is a header."""
    full = [cells for _, cells in rows if len(cells) == width]
    later = full[len(full) // 2 :]
    numeric = [i for i in range(width) if 2 * sum(is_value(r[i]) for r in later) >= len(later)]

    def count(test: Callable[[str], bool], cells: list[str]) -> int:
        return sum(test(cells[i]) for i in numeric if i < len(cells))

    def is_data(cells: list[str]) -> bool:
        return len(cells) >= width and count(is_value, cells) > 0 and not count(is_word, cells)

    def is_title(cells: list[str]) -> bool:
        return width > 1 and len(trimmed(cells)) == 1 and is_word(cells[0])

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
    names_a_clock = is_word(cells[0]) and (is_clock_name(cells[0]) or is_time(later[-1][0]))
    if header == "first_row" or (names_a_clock and not re.search(r"\d{4}|\d:", cells[0])):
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
