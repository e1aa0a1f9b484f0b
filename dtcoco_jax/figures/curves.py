"""Algorithms side by side over the slots."""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..results import as_chosen, choose, limit_of, over_limits, over_seeds
from .points import draw_band, draw_bars
from .references import BENCHMARK_LOOKS, draw_limit, is_shared
from .selection import Labels, Where, measure_label, require_measure, select
from .style import (
    DASHES,
    NOTHING,
    Legend,
    Style,
    finish,
    key,
    look,
    plain_ticks,
    remarked,
    say,
    spans_decades,
)
from .view import Estimate, cut_transient, fit_view, reach_of

_MOST_POINTS = 400
_BARS = 6
_SETTLING = 0.1
"""The share of the horizon that has no say in the scale."""


def plot_curves(
    results: xr.DataTree,
    ax: Axes,
    measure: str = "cost_curve",
    *,
    algorithm: Labels = None,
    where: Where = None,
    violation_limit: float | None = None,
    choice: pd.DataFrame | None = None,
) -> None:
    """A curve over the slots with its 95% band, at each series' best step sizes.

    Where three bands would overlap, bars take their place. A series ten times the size of most
    others is left off the scale, and the legend says how far it goes.

    Args:
        results: what `sweep` or `load` gives.
        ax: the Matplotlib axes to draw on.
        measure: any stored curve, such as "worst_violation_curve" or "static_regret_curve".
        algorithm: a label, or several; by default all.
        where: fixes coordinates, as in `{"delay": 10}`. A setting that is left out gives a line for
            each value, up to eight.
        violation_limit: in place of the sweep's own limit.
        choice: a table from `compare` or `best_step_sizes`. The figure then uses its step sizes and
            its measuring seeds.

    Examples:
        >>> spec = {"horizon": 200, "seeds": 4, "regret": False, "scenario": {"name": "tracking"}}
        >>> spec["algorithm"] = {"dtc_oco": {"alpha": [1, 10]}, "clasp": {"step": [0.1, 1]}}
        >>> from matplotlib.figure import Figure
        >>> results, ax = dtc.sweep(spec), Figure().add_subplot()
        >>> dtc.figures.plot_curves(results, ax, choice=dtc.compare(results))
    """
    selection = select(as_chosen(results, choice), algorithm, where)
    limit = limit_of(results, violation_limit)
    data = [one.data for one in selection.series]
    curves: dict[int, tuple[np.ndarray, Estimate]] = {}
    warnings = {}
    for index, runs in enumerate(data):
        require_measure(runs, measure, "point")
        picked = choose(runs, limit)
        best = runs.isel(picked.positions)
        slots, curve = _curve(best, measure)
        if picked.found and np.isfinite(curve.mean).any():
            curves[index] = slots, curve
        if not picked.meets_limit:
            _, is_clear = over_limits(best, limit)
            warnings[index] = "over the limit" if is_clear else "perhaps over the limit"

    settled = [_settled(*each) for each in curves.values()]
    reach = reach_of(settled)
    as_bars = _are_crowded([curve for curve in settled if curve.size() <= reach])
    lines = {}
    for index, (slots, curve) in curves.items():
        style: Style = {"color": look(index)["color"], "linestyle": DASHES[index % len(DASHES)]}
        shown = curve.within(reach) if _settled(slots, curve).size() > reach else curve
        if as_bars:
            at = _staggered(slots.size, (index + 1) / len(data))
            draw_bars(ax, slots[at], shown.part(at), style["color"])
            style |= {"marker": look(index)["marker"], "markevery": at.tolist()}
        else:
            draw_band(ax, slots, shown, style["color"])
        lines[index] = _draw_mean(ax, slots, curve, style)
    benchmark_keys, benchmarks = _draw_benchmarks(ax, data, measure)

    starts = [curve.mean[0] for curve in settled]
    ends = [curve.mean[-1] for curve in settled]
    if measure == "disagreement_curve" and spans_decades(np.ravel([ends, starts]), 4):
        ax.set_yscale("log")  # so that its rate of decay shows
    beyond = fit_view(ax, settled, reach, benchmarks, spread=ends)
    remarks = dict(zip(curves, beyond, strict=True))
    cut_transient(ax, [*(curve.extent() for curve in settled), *benchmarks])
    legend = [
        (lines[index], remarked(selection.name(one), warnings.get(index, ""), remarks[index]))
        if index in lines
        else key(ax, f"{selection.name(one)}: no result")
        for index, one in enumerate(selection.series)
    ]
    legend += benchmark_keys + draw_limit(ax, limit, _final_measure(data[0], measure))
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    if not curves and not benchmarks:
        say(ax, NOTHING)
    finish(ax, selection.title(), "Slot t", measure_label(data, measure), legend)


def _curve(runs: xr.Dataset, measure: str) -> tuple[np.ndarray, Estimate]:
    count = runs.sizes["point"]
    points = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))
    mean, half_width = over_seeds(runs[measure].isel(point=points))
    return runs["slot"].values[points], Estimate(mean.values, half_width.values)


def _settled(slots: np.ndarray, curve: Estimate) -> Estimate:
    return curve.part(slots >= _SETTLING * slots[-1])


def _final_measure(runs: xr.Dataset, curve: str) -> str:
    """The number at which a curve ends."""
    if curve == "violation_curve" and runs.sizes.get("constraint") == 1:
        return "worst_violation"
    name = curve.removesuffix("_curve")
    return name if name in runs else f"mean_{name}"


def _are_crowded(curves: list[Estimate]) -> bool:
    """Whether three bands lie on each other for a third of the way."""
    for three in combinations(curves, 3):
        if len({curve.mean.size for curve in three}) == 1:
            lowest_top = np.min([curve.high for curve in three], axis=0)
            highest_bottom = np.max([curve.low for curve in three], axis=0)
            if np.mean(lowest_top > highest_bottom) > 1 / 3:
                return True
    return False


def _staggered(count: int, offset: float) -> np.ndarray:
    """A few of `count` points, which differ for each `offset` in (0, 1]."""
    shares = (np.arange(_BARS) + offset) / _BARS
    return np.unique(np.round(shares * (count - 1)).astype(int))


def _draw_mean(ax: Axes, slots: np.ndarray, curve: Estimate, style: Style) -> Line2D:
    style = {"marker": "o" if slots.size == 1 else "", **style}
    return ax.plot(slots, curve.mean, **style)[0]


def _draw_benchmarks(
    ax: Axes, data: list[xr.Dataset], measure: str
) -> tuple[Legend, list[np.ndarray]]:
    """Also gives their means, once settled."""
    legend: Legend = []
    means = []
    for kind, (name, dashes, _) in BENCHMARK_LOOKS.items():
        stored = f"{kind}_benchmark_{measure}"
        if not is_shared(data, stored):
            continue
        slots, curve = _curve(data[0], stored)
        if np.isfinite(curve.mean).any():
            draw_band(ax, slots, curve, "#777777")
            legend.append((_draw_mean(ax, slots, curve, {"color": "black", "ls": dashes}), name))
            means.append(_settled(slots, curve).mean)
    return legend, means
