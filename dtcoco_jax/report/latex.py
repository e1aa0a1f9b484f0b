"""A comparison as a LaTeX table that fits one column of a two-column page, with no package."""

import math
import re
from collections.abc import Mapping
from string import ascii_lowercase

import pandas as pd

from ..results import EVIDENCE_NOTES, PERHAPS_OVER, WIDEN_ADVICE, Finding, setting_columns
from .content import note_parts
from .evidence import evidence_in
from .latex_text import GREEK, latex_text

_SYMBOLS = {name: f"\\{name}" for name in GREEK} | {"delay": r"\tau", "horizon": "T"}
_WIDTH = r"\dimexpr\columnwidth-2pt\relax"
_BEGIN = (
    r"{\footnotesize\setlength{\tabcolsep}{2pt}\renewcommand{\arraystretch}{1.15}"
    rf"\begin{{tabular*}}{{{_WIDTH}}}"
    r"{@{\extracolsep{\fill}}p{0.3\columnwidth}rrr@{}}"
)
_END = r"\end{tabular*}}"


class _Footnotes:
    def __init__(self) -> None:
        self._letters: dict[str, str] = {}

    def marks(self, *notes: str) -> str:
        for note in notes:
            laps, place = divmod(len(self._letters), len(ascii_lowercase))
            self._letters.setdefault(note, ascii_lowercase[place] * (laps + 1))
        letters = ",".join(self._letters[note] for note in notes)
        return rf"\textsuperscript{{{letters}}}" if notes else ""

    def texts(self) -> list[str]:
        return [
            rf"\textsuperscript{{{letter}}}{latex_text(note.removesuffix('.'))}."
            for note, letter in self._letters.items()
        ]


def comparison_tabular(table: pd.DataFrame, violation_measure: str, cost_unit: str) -> str:
    """A block of rows for each setting. Step sizes stand under each name. Notes become marks."""
    evidence = evidence_in(table)
    settings = setting_columns(table)
    footnotes = _Footnotes()
    # What holds for the whole table is said once, and the limit's notes mark the violation.
    said_elsewhere = {WIDEN_ADVICE, PERHAPS_OVER, EVIDENCE_NOTES.get(evidence)}
    cost = latex_text(f"Cost ({cost_unit})" if cost_unit else "Cost")
    violation = violation_measure.partition("_")[0].title()
    lines = [_BEGIN, r"\hline", rf"Algorithm & {cost} & Difference & {violation} viol. \\"]
    last_setting = None
    for _, row in table.iterrows():
        setting = _assignments({k: row[k] for k in settings}, table.attrs.get("delay_model", ""))
        if setting != last_setting:
            lines += [r"\hline", _across(setting)]
            last_setting = setting
        notes = [note for note in note_parts(row["note"]) if note not in said_elsewhere]
        cells = [
            latex_text(row["algorithm"]) + footnotes.marks(*notes),
            _interval(row, "mean_cost"),
            _difference(row, footnotes),
            _violation(row, violation_measure, footnotes),
        ]
        lines.append(" & ".join(cells) + r" \\")
        if row["step_sizes"]:
            lines.append(_across(rf"\quad\scriptsize {_assignments(row['step_sizes'])}"))

    against = f"Differences are from {latex_text(table['reference'].iloc[0])}"
    if evidence.gives_intervals:
        foot = [rf"{against}, paired by seed. $\pm$: 95\% interval."]
    else:
        foot = [f"{against}, with no verdict."]
    if evidence in EVIDENCE_NOTES:
        foot.append(f"{EVIDENCE_NOTES[evidence].capitalize()}.")
    lines += [r"\hline", _across(" ".join([r"\scriptsize", *foot, *footnotes.texts()])), _END]
    return "\n".join(lines) + "\n"


def _across(text: str) -> str:
    # With a width of its own, it would hand all the spare room to the last column.
    paragraph = rf"\parbox[t]{{{_WIDTH}}}{{{text}\strut}}"
    return rf"\multicolumn{{4}}{{@{{}}l@{{}}}}{{\makebox[0pt][l]{{{paragraph}}}}} \\"


def _difference(row: pd.Series, footnotes: _Footnotes) -> str:
    if row["verdict"] == Finding.REFERENCE:
        return "--"
    mark = footnotes.marks(Finding.UNCLEAR) if row["verdict"] == Finding.UNCLEAR else ""
    return _interval(row, "difference") + mark


def _violation(row: pd.Series, measure: str, footnotes: _Footnotes) -> str:
    shown = _digits(row[measure], 2)
    if row["meets_limit"] or math.isnan(row[measure]):
        return shown
    is_clear = row.get("clearly_over", True)
    return shown + footnotes.marks("over the limit" if is_clear else PERHAPS_OVER)


def _assignments(values: Mapping[str, object], delay_model: str = "") -> str:
    parts = []
    for name, value in values.items():
        symbol = f"${_SYMBOLS[name]}$" if name in _SYMBOLS else latex_text(name)
        shown = _digits(value, 3) if isinstance(value, float) else latex_text(value)
        part = rf"{symbol}\,=\,{shown}"
        parts.append(f"mean {part} ({delay_model})" if name == "delay" and delay_model else part)
    return ", ".join(parts)


def _digits(value: float, count: int) -> str:
    if not math.isfinite(value):
        return "--"
    text = f"{float(f'{value:.{count}g}'):g}"
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"{\\cdot}10^{\1\2}", text) + "$"


def _interval(row: pd.Series, name: str) -> str:
    """To the interval's second digit, and with at most four digits of the mean."""
    mean = row[name]
    half = row[f"{name}_interval"]
    if not (math.isfinite(mean) and math.isfinite(half) and half > 0):
        return _digits(mean, 4)
    size = math.floor(math.log10(max(abs(mean), half)))
    place = max(math.floor(math.log10(half)) - 1, size - 3)
    power = size if not -3 <= size <= 5 else 0
    pair = (f"{round(x, -place) / 10**power:.{max(power - place, 0)}f}" for x in (mean, half))
    both = r"{\pm}".join(pair)
    return rf"$({both}){{\cdot}}10^{{{power}}}$" if power else f"${both}$"
