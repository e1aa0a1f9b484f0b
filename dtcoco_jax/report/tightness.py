"""The report's sections on the bounds."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .. import figures
from ..bounds import exceeded, growth_exponents, has_own_theorems, measured, trivial_bound
from ..core import Status
from ..display import NO_VALUE, assignments, counted, number, printable
from ..figures import bounded_labels, stored_bounds
from ..results import Evidence, groups, setting_dims, step_size_dims
from .content import Section, Table
from .evidence import interval_text, sentences
from .panels import Gallery, Kind, axes_of, without

_MOST_ROWS = 200
_MOST_SERIES = 4
_DIAGONAL = (
    "The nearer a point is to the diagonal, the tighter the bound. Above it, the bound fails."
)
_GROWTH = (
    "A bound that runs parallel to its measure has the right rate, unless it lies above the "
    "dotted line D R T: no regret exceeds that, so such a bound says nothing."
)
_GROWTH_OF_VIOLATION = "A bound that runs parallel to its measure has the right rate."
_PAPERS_CONDITIONS = "Theorems 4 and 5 need α > 0 and η ≥ γ²β², and Theorem 7 needs ε > 0."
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
    bounded = bounded_labels(results)
    by_label = {
        k: group for k, group in groups(results).items() if k in bounded or has_own_theorems(group)
    }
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
        if not stored_bounds(group):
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
                    Kind(
                        f"{name}, {relation} {axis}",
                        _advice(advice, group, bound),
                        {"bound": bound},
                    )
                    for bound, name in stored_bounds(group, theorems_only=True).items()
                ]
                along_axes.add(plot, kinds, over, algorithm=label, axis=axis)

    rows = [
        _row(label, group, bound, title)
        for label, group in by_label.items()
        for bound, title in stored_bounds(group).items()
    ]
    table = Table(
        _HEADERS,
        [row.cells for row in rows],
        [index for index, row in enumerate(rows) if row.is_exceeded],
        [row.note for row in rows],
    )
    with_figures = overview.section("Tightness", *_basis(by_label))
    section = with_figures[0] if with_figures else Section("Tightness", _basis(by_label))
    text = sentences("Means over seeds.", interval_text(evidence, "Bars are 95% intervals."))
    return [
        section._replace(tables=[table] if rows else []),
        *along_axes.section("Growth of the bounds", text),
    ]


def _advice(advice: str, group: xr.Dataset, bound: str) -> str:
    is_drawn = advice is not _GROWTH or trivial_bound(group, bound).notnull().any()
    return advice if is_drawn else _GROWTH_OF_VIOLATION


def _basis(by_label: dict[str, xr.Dataset]) -> list[str]:
    own = [has_own_theorems(group) for group in by_label.values()]
    basis = sentences(
        "A ratio is measured / bound for one run, and is negative where the measure is.",
        "" if all(own) else _PAPERS_CONDITIONS,
        "An algorithm's own bound does not apply where a term is NaN." if any(own) else "",
        "The tightest step sizes are those of the largest mean ratio.",
    )
    notes = {label: group.attrs.get("bounds_note") for label, group in by_label.items()}
    return [basis, *(f"{printable(k)}: {printable(note)}" for k, note in notes.items() if note)]


def _row(label: str, group: xr.Dataset, bound: str, title: str) -> _BoundRow:
    start = [printable(label), title]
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
    parts = (abs(terms) / abs(terms).sum(f"{bound}_term")).fillna(0).where(terms.notnull())
    shares = {
        printable(name): float(parts.sel({f"{bound}_term": name}).mean())
        for name in terms[f"{bound}_term"].values.tolist()
    }
    largest = max(shares, key=shares.__getitem__)
    notes = []
    if estimated := group[f"{bound}_bound"].attrs.get("estimated"):
        notes.append(f"an estimate: it rests on estimated {estimated}")
    if ratios.size < applies:
        notes.append(f"no ratio for {applies - ratios.size:,} runs")
    if above := int(exceeded(group, bound).sum()):
        notes.append(f"exceeded by {counted(above, 'run')}")
    if barely := int((measured(group, bound) > group[f"{bound}_bound"]).sum()) - above:
        notes.append(
            f"passed by {counted(barely, 'run')}, but within rounding and the benchmark's gap"
        )
    if emptiness := _emptiness(group, bound):
        notes.append(emptiness)
    cells = [
        *start,
        f"{applies:,} of {int(sound.sum()):,} sound runs",
        *(number(pick(ratios), 3) if ratios.size else NO_VALUE for pick in (np.max, np.median)),
        f"{largest} ({shares[largest]:.1%})",
    ]
    return _BoundRow(cells, "; ".join(notes), is_exceeded=above > 0)


def _emptiness(group: xr.Dataset, bound: str) -> str:
    """Where the bound is above D R T."""
    limit = group[f"{bound}_bound"].where(group["status"] == Status.SOUND)
    times = (limit / trivial_bound(group, bound)).transpose(*limit.dims)
    if not (count := int((times > 1).sum())):
        return ""
    place = np.unravel_index(np.nanargmax(times.values), times.shape)
    furthest = times.isel(dict(zip(times.dims, place, strict=True)))
    where = assignments({str(k): furthest[k].item() for k in times.dims if k != "seed"}, 3)
    guess = " with D estimated" if group["D"].attrs.get("source") == "estimated" else ""
    return (
        f"says nothing in {counted(count, 'run')}, where it is above D R T{guess}: up to "
        f"{number(furthest, 3)} times that{f', at {where}' if where else ''}"
    )


def _exponents(results: xr.DataTree, evidence: Evidence) -> list[Section]:
    table = growth_exponents(results)
    if table.empty:
        return []
    text = [
        sentences(
            "The slope of each measure against the horizon or the delay on log axes.",
            interval_text(evidence, "Its interval is at 95%, over seeds."),
            "A prediction is an upper limit, so a smaller slope agrees. No regret grows faster "
            "than D R T, so a predicted slope of 1 or more in the horizon says nothing.",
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
