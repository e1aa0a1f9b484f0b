"""A comparison as a LaTeX table that fits one column of a two-column page, with no package."""

import math
import re
from typing import Any

import pandas as pd

_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
} | {char: "\\" + char for char in "&%$#_{}"}
_GREEK = ("alpha", "beta", "gamma", "delta", "epsilon", "eta", "kappa", "lambda", "mu", "nu", "rho")
_SYMBOLS = {name: f"\\{name}" for name in _GREEK} | {"delay": r"\tau", "horizon": "T"}
_WIDTH = r"\dimexpr\columnwidth-2pt\relax"


def comparison_tabular(table: pd.DataFrame, settings: list[str], limited: str, unit: str) -> str:
    """A block of rows for each setting. Step sizes stand under each name. Notes become marks."""
    marks: dict[str, str] = {}

    def marked(notes: list[str]) -> str:
        letters = [
            marks.setdefault(note, chr(ord("a") + len(marks) % 26)) for note in notes if note
        ]
        return rf"\textsuperscript{{{','.join(letters)}}}" * bool(letters)

    def across(text: str) -> str:
        return rf"\multicolumn{{4}}{{@{{}}p{{{_WIDTH}}}@{{}}}}{{{text}}} \\"

    cost, violation = (
        _text("Cost" + f" ({unit})" * bool(unit)),
        _text(limited.partition("_")[0].title()),
    )
    lines, last = [r"\hline", rf"Algorithm & {cost} & Difference & {violation} viol. \\"], None
    for row in table.to_dict("records"):
        if (where := _assignments({name: row[name] for name in settings})) != last:
            lines, last = [*lines, r"\hline", across(where)], where
        notes = [note for note in row["note"].split("; ") if not note.startswith("dtcoco")]
        unclear = ["no clear difference"] * (row["verdict"] == "no clear difference")
        difference = "--" if row["verdict"] == "reference" else _interval(row, "difference")
        cells = (
            _text(row["algorithm"]) + marked(notes),
            _interval(row, "mean_cost"),
            difference + marked(unclear),
            _digits(row[limited], 2) + marked(["over the limit"] * (not row["meets_limit"])),
        )
        lines += [" & ".join(cells) + r" \\"]
        lines += [across(rf"\quad\scriptsize {_assignments(row['step_sizes'])}")] * bool(
            row["step_sizes"]
        )
    footnotes = [rf"\textsuperscript{{{mark}}}{_text(note)}." for note, mark in marks.items()]
    against = _text(table["reference"].iloc[0])
    footnotes.insert(0, rf"Differences are from {against}, paired by seed. $\pm$: 95\% interval.")
    columns = r"@{\extracolsep{\fill}}p{0.3\columnwidth}rrr@{}"
    head = r"{\footnotesize\setlength{\tabcolsep}{2pt}\renewcommand{\arraystretch}{1.15}"
    head += rf"\begin{{tabular*}}{{{_WIDTH}}}{{{columns}}}"
    foot = [r"\hline", across(r"\scriptsize " + " ".join(footnotes)), r"\end{tabular*}}", ""]
    return "\n".join([head, *lines, *foot])


def _text(text: Any) -> str:
    """A long name may break after an underscore."""
    escaped = "".join(_ESCAPES.get(char, char) if char.isprintable() else " " for char in str(text))
    return escaped.replace(r"\_", r"\_\hspace{0pt}")


def _assignments(values: dict[str, Any]) -> str:
    names = (f"${_SYMBOLS[name]}$" if name in _SYMBOLS else _text(name) for name in values)
    shown = (_digits(v, 3) if isinstance(v, float) else _text(v) for v in values.values())
    return ", ".join(rf"{name}\,=\,{value}" for name, value in zip(names, shown, strict=True))


def _digits(value: float, count: int) -> str:
    if not math.isfinite(value):
        return "--"
    text = f"{float(f'{value:.{count}g}'):g}"
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"{\\cdot}10^{\1\2}", text) + "$"


def _interval(row: Any, name: str) -> str:
    """To the interval's second digit, and with at most four digits of the mean."""
    mean, half = row[name], row[f"{name}_interval"]
    if not (math.isfinite(mean) and math.isfinite(half) and half > 0):
        return _digits(mean, 4)
    size = math.floor(math.log10(max(abs(mean), half)))
    place = max(math.floor(math.log10(half)) - 1, size - 3)
    power = size if not -3 <= size <= 5 else 0
    pair = (f"{round(x, -place) / 10**power:.{max(power - place, 0)}f}" for x in (mean, half))
    both = r"{\pm}".join(pair)
    return rf"$({both}){{\cdot}}10^{{{power}}}$" if power else f"${both}$"
