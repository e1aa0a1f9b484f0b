"""A comparison, its further measures and its step sizes as LaTeX tables."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..display import number, published_name, significant
from ..results import (
    ADVICE,
    EVIDENCE_NOTES,
    PERHAPS_OVER,
    REFERENCE_START_MISSED,
    SEARCH_IN_DOUBT,
    START_MISSED,
    Finding,
    Limit,
    above_note,
    setting_columns,
)
from .content import note_parts
from .evidence import evidence_in, limits_in, overlap_text, sample_name, samples_text
from .latex_layout import Column, Footnotes, Label, column, framed, tabulars, text_width
from .latex_numbers import Cells, as_given, common_power, short_number, to_one_place
from .latex_text import GREEK, latex_text
from .measures import spelt

_SYMBOLS = {name: f"\\{name}" for name in GREEK} | {"delay": r"\tau", "horizon": "T"}
_ROOM_FOR_A_MARK = 0.9
_OVER = "over the limit"
_PERHAPS_WITHIN = "within the limit by less than its interval"
_SEARCH_DOUBTS = (SEARCH_IN_DOUBT, START_MISSED, REFERENCE_START_MISSED)


def comparison_tabular(
    table: pd.DataFrame, limited: Sequence[str], regrets: Sequence[str], units: Mapping[str, str]
) -> str:
    """A block of rows for each setting. Notes become marks. `limited` begins with the violation."""
    evidence = evidence_in(table)
    limits = limits_in(table)
    footnotes = Footnotes()
    # What holds for the whole table is said once, and some notes mark a number, not the name.
    elsewhere = {*ADVICE, _OVER, PERHAPS_OVER, *_SEARCH_DOUBTS, EVIDENCE_NOTES.get(evidence)}
    elsewhere |= {above_note(name, most) for name, most in limits.items()}
    notes = [[part for part in note_parts(note) if part not in elsewhere] for note in table["note"]]
    labels = _algorithms(table, notes, footnotes)

    has_rivals = table["algorithm"].nunique() > 1
    columns = [_column(table, "mean_cost", "Cost", units)]
    columns += [_differences(table, units, footnotes)] if has_rivals else []
    for name in limited:
        marks = _limit_marks(table, name, limits.get(name, math.inf), footnotes)
        title = spelt(name).replace("violation", "viol.").capitalize()
        columns.append(_column(table, name, title, units, marks))
    columns += [_column(table, name, spelt(name).capitalize(), units) for name in regrets]

    said = []
    if has_rivals:
        reference = latex_text(published_name(table["reference"].iloc[0]))
        how = f"paired by {sample_name(table)}" if evidence.gives_intervals else "with no verdict"
        said.append(f"Differences are from {reference}, {how}.")
    said += [*_basis(table), *_limits(limits, units), *footnotes.texts()]
    return framed(tabulars("Algorithm", labels, columns), said)


def measures_tabular(table: pd.DataFrame, names: Sequence[str], units: Mapping[str, str]) -> str:
    footnotes = Footnotes()
    is_over = table["mean_cost"].notna() & ~table["meets_limit"]
    labels = _algorithms(table, [[_OVER] if each else [] for each in is_over], footnotes)
    titles = {name: spelt(name.removeprefix("mean_")).capitalize() for name in names}
    columns = [_column(table, name, title, units) for name, title in titles.items()]
    said = ["Means over the slots.", *_basis(table), *footnotes.texts()]
    return framed(tabulars("Algorithm", labels, columns), said)


def step_sizes_tabular(table: pd.DataFrame) -> str:
    """A small table for each algorithm, with a row for each setting."""
    parts = []
    for label, rows in table.groupby("algorithm", sort=False):
        names = dict.fromkeys(name for sizes in rows["step_sizes"] for name in sizes)
        columns = [_step_size(name, rows["step_sizes"].tolist()) for name in names]
        labels = _settings(rows, table.attrs.get("delay_model", ""))
        parts += tabulars(published_name(str(label)), labels, columns) if columns else []
    return framed(parts, [])


def _step_size(name: str, rows: list[Mapping[str, float]]) -> Column:
    values = [significant(sizes.get(name, math.nan)) for sizes in rows]
    cells, width = as_given(values)
    for index, sizes in enumerate(rows):
        if name in sizes and math.isnan(sizes[name]):
            cells[index] = "by seed"
            width = max(width, 3.5)
    if name in _SYMBOLS:
        return Column([f"${_SYMBOLS[name]}$"], cells, width)
    return column(spelt(name), Cells(cells, width))


def _algorithms(table: pd.DataFrame, notes: list[list[str]], footnotes: Footnotes) -> list[Label]:
    names = map(published_name, table["algorithm"])
    blocks = _settings(table, table.attrs.get("delay_model", ""))
    return [
        Label(latex_text(name) + footnotes.marks(*own), text_width(name) + len(own) / 2, block.text)
        for name, own, block in zip(names, notes, blocks, strict=True)
    ]


def _settings(table: pd.DataFrame, delay_model: str) -> list[Label]:
    found = []
    for row in table[setting_columns(table)].to_dict("records"):
        parts = []
        width = 0.0
        for name, value in row.items():
            symbol = f"${_SYMBOLS[name]}$" if name in _SYMBOLS else latex_text(spelt(str(name)))
            shown = short_number(value) if isinstance(value, float) else latex_text(value)
            part = rf"{symbol}\,=\,{shown}"
            width += text_width(f"{'x' if name in _SYMBOLS else name} = {number(value)}, ")
            if name == "delay" and delay_model:
                part = f"mean {part} ({latex_text(delay_model)})"
                width += text_width(f"mean ({delay_model}) ")
            parts.append(part)
        found.append(Label(", ".join(parts), width))
    return found


def _column(
    table: pd.DataFrame,
    name: str,
    title: str,
    units: Mapping[str, str],
    marks: Sequence[str] = (),
) -> Column:
    """A difference is in the cost's unit."""
    power = common_power(table["mean_cost" if name == "difference" else name].tolist())
    means = table[name] / 10.0**power
    half_widths = table[f"{name}_interval"] / 10.0**power
    cells = to_one_place(means.tolist(), half_widths.tolist(), 4)
    for index, mark in enumerate(marks):
        cells.texts[index] += rf"\rlap{{{mark}}}" if mark else ""
    if any(mark.count(",") > 1 for mark in marks):  # three letters would reach the next column
        texts = [rf"{text}\hspace*{{{_ROOM_FOR_A_MARK}em}}" for text in cells.texts]
        cells = Cells(texts, cells.width + _ROOM_FOR_A_MARK)
    return column(title, cells, unit=units.get(name, ""), power=power)


def _differences(table: pd.DataFrame, units: Mapping[str, str], footnotes: Footnotes) -> Column:
    marks = []
    for verdict, note in zip(table["verdict"], table["note"], strict=True):
        doubts = [str(Finding.UNCLEAR)] if verdict == Finding.UNCLEAR else []
        doubts += [doubt for doubt in _SEARCH_DOUBTS if doubt in note_parts(note)]
        marks.append(footnotes.marks(*doubts))
    is_reference = table["verdict"] == Finding.REFERENCE
    others = table.assign(difference=table["difference"].mask(is_reference))
    return _column(others, "difference", "Difference", units, marks)


def _limit_marks(table: pd.DataFrame, name: str, most: float, footnotes: Footnotes) -> list[str]:
    means = table[name].to_numpy(float)
    half_widths = table[f"{name}_interval"].to_numpy(float)
    cases = {
        _OVER: Limit(most).is_clearly_exceeded(means, half_widths),
        PERHAPS_OVER: means > most,
        _PERHAPS_WITHIN: means + half_widths > most,
    }
    notes = np.select(list(cases.values()), list(cases), "").tolist()
    return [footnotes.marks(note) if note else "" for note in notes]


def _basis(table: pd.DataFrame) -> list[str]:
    evidence = evidence_in(table)
    samples = samples_text(table)
    said = [rf"$\pm$: 95\% interval over {samples}."] if evidence.gives_intervals else []
    said += [f"{EVIDENCE_NOTES[evidence].capitalize()}."] if evidence in EVIDENCE_NOTES else []
    return said + [latex_text(text) for text in overlap_text(table)]


def _limits(limits: Mapping[str, float], units: Mapping[str, str]) -> list[str]:
    parts = [
        rf"{latex_text(spelt(name))}~$\leq$~{short_number(most)}"
        + (rf"\,{latex_text(units[name])}" if units.get(name) else "")
        for name, most in limits.items()
    ]
    return [f"Limit{'s' * (len(parts) > 1)}: {', '.join(parts)}."] if parts else []
