"""Tables that fit one column of a two-column page, with no package."""

import textwrap
from collections.abc import Sequence
from string import ascii_lowercase
from typing import NamedTuple

from .latex_numbers import Cells
from .latex_text import latex_text

# In em of the table's font.
_PAGE_COLUMN = 29.6
_WIDEST = 38
_GAP = 0.9
_LEAST_GAP = 0.6
"""What is left of a gap in a font that is wider than Times."""
_LETTER = 0.44
_CAPITAL = 0.74
_NARROWEST_LABELS = 5.2
_USUAL_LABELS = 8.0
_LONGEST_WORD = 14


class Column(NamedTuple):
    heading: list[str]
    """Its lines, in LaTeX."""
    cells: list[str]
    width: float


class Label(NamedTuple):
    """What stands at the start of a row."""

    text: str
    width: float
    block: str = ""
    """A line above the rows that share it."""


class Footnotes:
    def __init__(self) -> None:
        self._letters: dict[str, str] = {}

    def marks(self, *notes: str) -> str:
        for note in notes:
            laps, place = divmod(len(self._letters), len(ascii_lowercase))
            self._letters.setdefault(note, ascii_lowercase[place] * (laps + 1))
        letters = ",".join(sorted(self._letters[note] for note in notes))
        return rf"\textsuperscript{{{letters}}}" if notes else ""

    def texts(self) -> list[str]:
        return [
            rf"\textsuperscript{{{letter}}}{latex_text(note.removesuffix('.'))}."
            for note, letter in self._letters.items()
        ]


def text_width(text: str) -> float:
    return sum(_CAPITAL if char.isupper() else _LETTER for char in text)


def column(title: str, cells: Cells, *, unit: str = "", power: int = 0) -> Column:
    """`title` and `unit` are plain text. They are wrapped so as not to widen the column."""
    longest_word = min(max(map(len, title.split()), default=1), _LONGEST_WORD)
    letters = max(longest_word, int(cells.width / _LETTER))
    titles = textwrap.wrap(title, letters)
    units = textwrap.wrap(unit, max(letters, _LONGEST_WORD))
    widths = [cells.width, *map(text_width, titles), 3.4 if power else 0]
    widths += [text_width(line) + (2.4 if power else 0.7) for line in units]
    beneath = [latex_text(line) for line in units]
    if power:
        beneath[:1] = [rf"$10^{{{power}}}$\,{beneath[0]}" if units else rf"$\times10^{{{power}}}$"]
    if beneath:
        beneath[0] = f"({beneath[0]}"
        beneath[-1] += ")"
    return Column([*map(latex_text, titles), *beneath], cells.texts, max(widths))


def tabulars(corner: str, labels: Sequence[Label], columns: Sequence[Column]) -> list[str]:
    """One tabular if all columns fit, if need be with labels on two lines; or else several."""
    wanted = max(text_width(corner), *(label.width for label in labels)) + 0.6
    parts = [list(columns)]
    if _width(columns) + min(wanted, _NARROWEST_LABELS) > _PAGE_COLUMN:
        parts = _packed(columns, _PAGE_COLUMN - min(wanted, _USUAL_LABELS))
    width = min(wanted, max(_PAGE_COLUMN - max(map(_width, parts)), _NARROWEST_LABELS))
    return [_tabular(latex_text(corner), labels, width, part) for part in parts]


def framed(parts: Sequence[str], notes: Sequence[str]) -> str:
    """The tabulars above their notes, centred, and no wider than reads well on a wide page."""
    lines = [
        r"{\footnotesize\centering",
        rf"\begin{{minipage}}{{\ifdim\linewidth>{_WIDEST}em {_WIDEST}em\else\linewidth\fi}}",
        rf"\setlength{{\tabcolsep}}{{{_LEAST_GAP / 2}em}}\renewcommand{{\arraystretch}}{{1.15}}",
        "\\par\\medskip\n".join(parts),
        *([r"\par\smallskip\scriptsize\raggedright", *notes] if notes else []),
        r"\end{minipage}\par}",
    ]
    return "\n".join(lines) + "\n"


def _width(columns: Sequence[Column]) -> float:
    return sum(each.width + _GAP for each in columns)


def _packed(columns: Sequence[Column], room: float) -> list[list[Column]]:
    parts: list[list[Column]] = []
    for each in columns:
        if not parts or _width([*parts[-1], each]) > room:
            parts.append([])
        parts[-1].append(each)
    return parts


def _tabular(corner: str, labels: Sequence[Label], width: float, columns: Sequence[Column]) -> str:
    layout = rf"@{{\extracolsep{{\fill}}}}p{{{width:.1f}em}}{'r' * len(columns)}"
    headings = [rf"\raggedright {corner}", *(_stacked(each.heading) for each in columns)]
    lines = [rf"\begin{{tabular*}}{{\linewidth}}{{{layout}}}", r"\hline", _row(headings)]
    for index, label in enumerate(labels):
        if index == 0 or label.block != labels[index - 1].block:
            lines += [r"\hline", *([_across(label.block, len(headings))] if label.block else [])]
        cells = [each.cells[index] for each in columns]
        lines.append(_row([rf"\raggedright {label.text}", *cells]))
    return "\n".join([*lines, r"\hline", r"\end{tabular*}"])


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _stacked(lines: list[str]) -> str:
    if len(lines) == 1:
        return lines[0]
    return r"\begin{tabular}[t]{@{}r@{}}" + r"\\".join(lines) + r"\end{tabular}"


def _across(text: str, count: int) -> str:
    # With a width of its own, it would hand all the spare room to the last column.
    paragraph = rf"\parbox[t]{{\linewidth}}{{\raggedright {text}\strut}}"
    return _row([rf"\multicolumn{{{count}}}{{@{{}}l@{{}}}}{{\makebox[0pt][l]{{{paragraph}}}}}"])
