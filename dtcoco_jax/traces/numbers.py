"""Turn cells into numbers, with either decimal mark and any thousands separator."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..spec import offer
from .cells import MISSING
from .table import Table

_SPACES = " \u00a0\u2009\u202f'’"
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def _number(mark: str, other: str) -> str:
    # Groups of two are the Indian lakh and crore.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{2,3}})*[{other}{_SPACES}]\d{{3}})"
    return rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?"


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_ABSENT = f"(?i:{'|'.join(map(re.escape, sorted(MISSING)))})"
_FAULT = {mark: re.compile(rf"^(?!(?:{n}|{_ABSENT})$).*", re.M) for mark, n in _NUMBER.items()}
_TELLING = re.compile(rf"^(?!{_EITHER_WAY}$)(?=.*[.,])(?:({_NUMBER['.']})|{_NUMBER[',']})$", re.M)
_DOUBTFUL = re.compile(rf"^{_EITHER_WAY}$", re.M)
_WHOLE_HUNDREDS = re.compile(r"^\d{3}$", re.M)
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE{mark}\n]") for mark in ".,"}


def decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The mark that the cells show. Where all are like 1.234, only the delimiter can tell."""
    doubt: tuple[str, str] | None = None
    hundreds = False
    for index in columns:
        text = table.texts[index]
        if "." not in text and "," not in text:
            continue
        if telling := _TELLING.search(text):
            return "." if telling[1] else ","
        if doubtful := _DOUBTFUL.search(text):
            doubt = doubt or (_place(table, index, doubtful), doubtful[0])
            hundreds = hundreds or bool(_WHOLE_HUNDREDS.search(text))
    if doubt is None:
        return "."
    place, cell = doubt
    # 987 beside 1,234 suggests thousands. That agrees with commas between cells; 1.234 would not.
    if table.delimiter == "," and hundreds == ("," in cell):
        return "."
    raise InputError(
        f"{place}: {cell!r} could be {float(cell.replace(',', '.')):g} or "
        f"{re.sub('[.,]', '', cell)}. Name the decimal mark: set {offer('decimal')}."
    )


def plain_numerals(table: Table, index: int, mark: str) -> list[str]:
    """The column as Python spells numbers, with "nan" for a missing value."""
    text = table.texts[index]
    if fault := _FAULT[mark].search(text):
        raise InputError(
            f"{_place(table, index, fault)}: {fault[0][:40]!r} is not a number with the decimal "
            f'mark "{mark}". Correct the cell, give every cell the same unit, or choose '
            f"{table.wording.other_columns}."
            + table.wording.about_header("If the row is the header", "first_row")
        )
    text = re.sub(f"^{_ABSENT}$", "nan", text, flags=re.M)
    for separator in _SPACES + ".,".replace(mark, ""):
        text = text.replace(separator, "")
    return text.replace(",", ".").replace("−", "-").split("\n")


def read_numbers(table: Table, index: int, mark: str) -> np.ndarray:
    """The column's values, NaN where one is missing."""
    values = _read_plain(table.texts[index], mark)
    if values is None:
        values = np.array(plain_numerals(table, index, mark), float)
    if np.isinf(values).any():
        place = table.place(int(np.isinf(values).argmax()), index)
        raise InputError(f"{place} is too large for a float. Correct the cell.")
    return values


def _read_plain(text: str, mark: str) -> np.ndarray | None:
    if not text or _NOT_PLAIN[mark].search(text):
        return None
    try:
        return np.loadtxt([text.replace(mark, ".").replace("\n", ";")], delimiter=";", ndmin=1)
    except ValueError:
        return None


def _place(table: Table, index: int, match: re.Match[str]) -> str:
    return table.place(match.string.count("\n", 0, match.start()), index)
