"""The report's sections on the bounds."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .. import figures
from ..bounds import growth_exponents
from ..core import Status
from ..display import NO_VALUE, number, printable
from ..figures import BOUNDS, THEOREMS, bounded_labels, stored_bounds
from ..results import Evidence, groups, setting_dims, step_size_dims
from .content import Section, Table
from .evidence import interval_text, sentences
from .panels import Gallery, Kind, axes_of, without

_MOST_ROWS = 200
_MOST_SERIES = 4
_DIAGONAL = "The nearer a point is to the diagonal, the tighter the bound."
_GROWTH = "Parallel lines mean that the bound has the right rate."
_SHARES = "The tallest part of a bar is the term that sets the bound."
_HEADERS = (
    "algorithm",
    "bound",
    "applies to",
    "largest ratio",
    "median ratio",
    "largest term (mean share)",
)


class _BoundRow(NamedTuple):
    cells: list[str]
    note: str
    is_exceeded: bool = False


def tightness_sections(results: xr.DataTree, evidence: Evidence) -> list[Section]:
    by_label = {label: groups(results)[label] for label in bounded_labels(results)}
    tightness = _tightness(results, by_label, evidence) if by_label else []
    return [*tightness, *_exponents(results, evidence)]


def _tightness(
    results: xr.DataTree, by_label: dict[str, xr.Dataset], evidence: Evidence
) -> list[Section]:
    overview = Gallery(results)
    along_axes = Gallery(results, 24)
    for label, group in by_label.items():
        if "uncovered" in group.attrs or not (group["status"] == Status.SOUND).any():
            continue
        settings = axes_of(group, setting_dims(group))
        scenarios = without(settings, "horizon", "delay", "constraint_delay")
        kinds = [Kind("Measured against bound", _DIAGONAL)]
        overview.add(figures.plot_tightness, kinds, scenarios, algorithm=label)
        axes = [name for name in ("horizon", "delay") if len(settings.get(name, ())) > 1]
        # A search over step sizes at a few delays is no study of growth in the delay.
        if step_size_dims(group) and "horizon" not in axes:
            axes = []
        if not axes:
            longest = {"delay": [max(settings["delay"])]} if "delay" in settings else {}
            kinds = [Kind("Shares of the terms", _SHARES)]
            overview.add(figures.plot_term_shares, kinds, settings | longest, algorithm=label)
        for axis in axes:
            others = without(settings, axis)
            ends = {name: [max(others[name])] for name in ("horizon", "delay") if name in others}
            few = [name for name in ends if len(others[name]) <= _MOST_SERIES]
            for plot, relation, advice, over in (
                (figures.plot_bound_growth, "against", _GROWTH, without(others | ends, *few)),
                (figures.plot_term_shares, "shares by", _SHARES, others | ends),
            ):
                kinds = [
                    Kind(f"{name}, {relation} {axis}", advice, {"bound": bound})
                    for bound, name in stored_bounds(group, THEOREMS).items()
                ]
                along_axes.add(plot, kinds, over, algorithm=label, axis=axis)

    rows = [
        _row(label, group, bound)
        for label, group in by_label.items()
        for bound in stored_bounds(group)
    ]
    table = Table(
        _HEADERS,
        [row.cells for row in rows],
        [index for index, row in enumerate(rows) if row.is_exceeded],
        [row.note for row in rows],
    )
    with_figures = overview.section(
        "Tightness",
        "A ratio is measured / bound for one run, and is negative where the measure is. "
        "Theorems 4 and 5 need α > 0 and η ≥ γ²β², and Theorem 7 needs ε > 0. The tightest step "
        "sizes are those of the largest mean ratio.",
    )
    section = with_figures[0] if with_figures else Section("Tightness")
    text = sentences("Means over seeds.", interval_text(evidence, "Bars are 95% intervals."))
    return [section._replace(tables=[table]), *along_axes.section("Growth of the bounds", text)]


def _row(label: str, group: xr.Dataset, bound: str) -> _BoundRow:
    start = [printable(label), BOUNDS[bound]]
    sound = group["status"] == Status.SOUND
    applies = int((group[f"{bound}_bound"].notnull() & sound).sum())
    if not applies:
        why = f"no theorem covers {group.attrs['uncovered']}" if "uncovered" in group.attrs else ""
        return _BoundRow(
            [*start, "not applicable" if sound.any() else "no sound run", "", "", ""], why
        )
    ratios = group[f"{bound}_bound_ratio"].values
    ratios = ratios[np.isfinite(ratios)]
    terms = group[f"{bound}_bound_terms"]
    shares = {
        name: float((terms.sel({f"{bound}_term": name}) / group[f"{bound}_bound"]).mean())
        for name in terms[f"{bound}_term"].values.tolist()
    }
    largest = max(shares, key=shares.__getitem__)
    notes = []
    if estimated := group[f"{bound}_bound"].attrs.get("estimated"):
        notes.append(f"an estimate: it rests on estimated {estimated}")
    if ratios.size < applies:
        notes.append(f"no ratio for {applies - ratios.size:,} runs")
    if above := int((ratios > 1).sum()):
        notes.append(f"{above:,} runs exceed the bound")
    cells = [
        *start,
        f"{applies:,} of {int(sound.sum()):,} sound runs",
        *(number(pick(ratios), 3) if ratios.size else NO_VALUE for pick in (np.max, np.median)),
        f"{largest} ({shares[largest]:.1%})",
    ]
    return _BoundRow(cells, "; ".join(notes), is_exceeded=above > 0)


def _exponents(results: xr.DataTree, evidence: Evidence) -> list[Section]:
    table = growth_exponents(results)
    if table.empty:
        return []
    text = [
        sentences(
            "The slope of each measure against the horizon or the delay on log axes.",
            interval_text(evidence, "Its interval is at 95%, over seeds."),
            "The corollaries predict upper limits, so a smaller slope agrees.",
        )
    ]
    if len(table) > _MOST_ROWS:
        text.append(
            f"Showing {_MOST_ROWS} of {len(table):,} rows. "
            "dtcoco_jax.growth_exponents gives them all."
        )
    rows = [
        [
            *(printable(row[name]) for name in ("algorithm", "measure", "axis", "where")),
            _slope(row["exponent"]),
            f"{row['low']:.2f} to {row['high']:.2f}" if np.isfinite(row["low"]) else NO_VALUE,
            _slope(row["predicted"]),
        ]
        for row in table.head(_MOST_ROWS).to_dict("records")
    ]
    headers = ["algorithm", "measure", "axis", "where", "exponent", "interval", "predicted"]
    notes = [printable(note) for note in table["note"].head(_MOST_ROWS)]
    return [Section("Growth exponents", text, [Table(headers, rows, notes=notes)])]


def _slope(value: float) -> str:
    return f"{value:.2f}" if np.isfinite(value) else NO_VALUE
