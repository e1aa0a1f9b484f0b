"""Algorithms side by side: over time, along an axis, as a frontier, and as differences."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ..display import number
from ..errors import InputError
from ..results import Limit, as_chosen, choose, limit_of, over_seeds, sound_mean, step_size_dims
from .selection import Labels, Where, measure_label, require_measure, select, symbols, with_axis
from .style import (
    COLOURS,
    DASHES,
    Legend,
    Style,
    axis_name,
    finish,
    join,
    key,
    look,
    mark_over_limit,
    mark_rows_over_limit,
    over_limit_keys,
    plain_ticks,
    say,
    spans_decades,
    sweep_axis,
)

_NOTHING = "No step sizes have a sound, defined result on every seed."


class _Look(NamedTuple):
    name: str
    dashes: str | tuple[int, tuple[int, ...]]
    marker: str


_BENCHMARKS = {
    "dynamic": _Look("dynamic benchmark", ":", "_"),
    "long_term_static": _Look("best fixed decision, long-term", (0, (5, 2)), "+"),
    "long_term_dynamic": _Look("least cost (P1)", (0, (4, 1, 1, 1)), "x"),
}
_MOST_POINTS = 400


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
    legend: Legend = []
    ends = []
    for index, one in enumerate(selection.series):
        require_measure(one.data, measure, "point")
        picked = choose(one.data, limit)
        best = one.data.isel(picked.positions)
        style: Style = {"color": look(index)["color"], "linestyle": DASHES[index % len(DASHES)]}
        mean = _draw_band(ax, best, measure, style) if picked.found else None
        if mean is None:
            legend.append(key(ax, f"{selection.name(one)}: no result"))
            continue
        ends.append(mean[-1])
        name = join([selection.name(one), symbols({n: best[n] for n in picked.positions})])
        if not picked.meets_limit:
            is_clear = _is_clearly_over(best[limit.measure], limit)
            name += " (over the limit)" if is_clear else " (perhaps over the limit)"
        legend.append((ax.lines[-1], name))

    data = [one.data for one in selection.series]
    for kind, (name, dashes, _) in _BENCHMARKS.items():
        curve = f"{kind}_benchmark_{measure}"
        style = {"color": "black", "linestyle": dashes}
        if _shared(data, curve) and _draw_band(ax, data[0], curve, style) is not None:
            legend.append((ax.lines[-1], name))
    if spans_decades(ends):
        ax.set_yscale("log")
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    if not any(len(np.asarray(line.get_xdata())) for line in ax.lines):
        say(ax, _NOTHING)
    finish(ax, selection.title(), "Slot t", measure_label(data, measure), legend)


def _draw_band(ax: Axes, data: xr.Dataset, measure: str, style: Style) -> np.ndarray | None:
    count = data.sizes["point"]
    points = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))
    slots = data["slot"].values[points]
    mean, half_width = (part.values for part in over_seeds(data[measure].isel(point=points)))
    if not np.isfinite(mean).any():
        return None
    band = (mean - half_width, mean + half_width)
    ax.fill_between(slots, *band, color=style["color"], alpha=0.2, linewidth=0)
    ax.plot(slots, mean, marker="o" if count == 1 else "", **style)
    return mean


def _is_clearly_over(violation: xr.DataArray, limit: Limit) -> np.ndarray:
    mean, half_width = over_seeds(violation)
    return limit.is_clearly_exceeded(mean.values, half_width.values)


def _shared(data: list[xr.Dataset], name: str) -> bool:
    """Whether one benchmark serves every series, which it does not across scenario settings."""
    return all(name in one and one[name].variable.equals(data[0][name].variable) for one in data)


def plot_against(
    results: xr.DataTree,
    ax: Axes,
    axis: str = "delay",
    measure: str = "mean_cost",
    *,
    algorithm: Labels = None,
    where: Where = None,
    violation_limit: float | None = None,
    choice: pd.DataFrame | None = None,
) -> None:
    """A measure along a setting or a step size, with the remaining step sizes at their best.

    Args:
        results: what `sweep` or `load` gives.
        ax: the Matplotlib axes to draw on.
        axis: a swept setting or step size.
        measure: any with one value for each run. A hollow marker is over the limit, and a half
            hollow one is over it by less than its interval.
        algorithm: a label, or several; by default all.
        where: fixes coordinates, as in `{"delay": 10}`. A setting that is left out gives a line for
            each value, up to eight.
        violation_limit: in place of the sweep's own limit.
        choice: a table from `compare` or `best_step_sizes`. The figure then uses its step sizes and
            its measuring seeds.
    """
    selection = select(as_chosen(results, choice), algorithm, where, keep=axis)
    limit = limit_of(results, violation_limit)
    data = [with_axis(one.data, axis) for one in selection.series]
    values = np.array(list(dict.fromkeys(v for one in data for v in one[axis].values.tolist())))
    place = dict(zip(values.tolist(), sweep_axis(ax, values), strict=True))
    line = "-" if values.dtype.kind in "iuf" else "none"
    legend: Legend = []
    means = []
    marks: set[bool] = set()
    for index, (one, along) in enumerate(zip(selection.series, data, strict=True)):
        require_measure(along, measure)
        picked = choose(along, limit)
        best = along[measure].compute().isel(picked.positions).where(picked.found)
        mean, half_width = (part.values for part in over_seeds(best))
        x = np.array([place[value] for value in along[axis].values.tolist()])
        style: Style = look(index) | ({"marker": ""} if x.size > 60 and line == "-" else {})
        ax.vlines(x, mean - half_width, mean + half_width, style["color"], rasterized=x.size > 500)
        (drawn,) = ax.plot(x, mean, linestyle=line, **style)
        violation = along[limit.measure].compute().isel(picked.positions)
        clearly_over = _is_clearly_over(violation, limit)
        marks |= mark_over_limit(ax, x, mean, picked.meets_limit, clearly_over, look(index))
        gaps = int(np.isnan(mean).sum())
        missing = f" (no result at {gaps} of {x.size})" if gaps else ""
        legend.append((drawn, selection.name(one) + missing))
        means += list(mean)

    for kind, (name, dashes, marker) in _BENCHMARKS.items():
        if measure != "mean_cost" or not _shared(data, f"{kind}_benchmark_cost"):
            continue
        cost = over_seeds(data[0][f"{kind}_benchmark_cost"])[0].broadcast_like(data[0][axis])
        if np.isfinite(cost).any():
            x = np.array([place[value] for value in data[0][axis].values.tolist()])
            style = (
                {"ls": dashes} if line == "-" and x.size > 1 else {"ls": "none", "marker": marker}
            )
            legend.append((ax.plot(x, cost, color="black", markersize=10, **style)[0], name))
    legend += over_limit_keys(ax, marks)
    if spans_decades(means):
        ax.set_yscale("log")
    plain_ticks(ax.yaxis)
    if not np.isfinite(means).any():
        say(ax, _NOTHING)
    x_label = axis_name(axis, selection.delay_model)
    finish(ax, selection.title(), x_label, measure_label(data, measure), legend)


def plot_frontier(
    results: xr.DataTree,
    ax: Axes,
    *,
    algorithm: Labels = None,
    where: Where = None,
    violation_limit: float | None = None,
    choice: pd.DataFrame | None = None,
) -> None:
    """The step sizes that no others beat in both mean cost and the violation that is limited.

    Where far costs would flatten the part around the limit, the cost axis shows that part alone.

    Args:
        results: what `sweep` or `load` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label, or several; by default all.
        where: fixes coordinates, as in `{"delay": 10}`. A setting that is left out gives a line for
            each value, up to eight.
        violation_limit: in place of the sweep's own limit.
        choice: a table from `compare` or `best_step_sizes`. The figure then uses its step sizes and
            its measuring seeds.
    """
    selection = select(as_chosen(results, choice), algorithm, where)
    limit = limit_of(results, violation_limit)
    legend: Legend = []
    costs = []
    violations = []
    bests = []
    for index, one in enumerate(selection.series):
        steps = step_size_dims(one.data)
        violation = sound_mean(one.data, limit.measure).transpose(*steps).values.ravel()
        cost = sound_mean(one.data, "mean_cost").transpose(*steps).values.ravel()
        front = efficient(violation, cost)
        style: Style = {"markevery": max(1, front.size // 40), "drawstyle": "steps-post"}
        (drawn,) = ax.plot(violation[front], cost[front], **style, **look(index))
        legend.append((drawn, selection.name(one) + ("" if front.size else ": no result")))
        costs += list(cost[front])
        violations += list(violation[front])
        bests += list(cost[front][violation[front] <= limit][-1:])

    if np.isfinite(limit):
        drawn = ax.axvline(limit, color="black", linestyle="--", linewidth=0.8)
        legend.append((drawn, f"limit, {number(limit)}"))
    data = [one.data for one in selection.series]
    x_label = measure_label(data, limit.measure)
    y_label = measure_label(data, "mean_cost")
    if bests and min(bests) > 0 and (min(costs) < min(bests) / 2 or max(costs) > 2 * max(bests)):
        costs = [0.85 * min(bests), 1.25 * max(bests)]
        ax.set_ylim(*costs)
        y_label += ", axis cut"
    if spans_decades(costs):
        ax.set_yscale("log")
    if costs and 0 < 30 * abs(limit) < np.abs(violations).max():
        linear = 10 ** np.floor(np.log10(abs(limit)))
        ax.set_xscale("symlog", linthresh=linear)
        ax.xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        ax.autoscale_view()
        x_label += f", log beyond ±{number(linear)}"
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    if not costs:
        say(ax, _NOTHING)
    finish(ax, selection.title(), x_label, y_label, legend)


def efficient(violation: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The indices of the Pareto front, by rising violation."""
    usable = np.flatnonzero(np.isfinite(violation) & np.isfinite(cost))
    order = usable[np.lexsort((cost[usable], violation[usable]))]
    cheapest_before = np.minimum.accumulate(np.append(np.inf, cost[order]))[:-1]
    return order[cost[order] < cheapest_before]


def plot_comparison(table: pd.DataFrame, ax: Axes, *, where: Where = None) -> None:
    """Each algorithm's cost minus the reference's, along the delay. `where` fixes the rest.

    Args:
        table: what `compare` gives, or a tuning's `comparison`.
        ax: the Matplotlib axes to draw on.
        where: one value of each setting other than the delay.
    """
    delay_model = table.attrs.get("delay_model", "")
    for name, value in (where or {}).items():
        table = table[table[name] == value]
    if table.empty or table.duplicated(["algorithm", "delay"]).any():
        raise InputError("where must pick one value of each setting other than the delay.")
    sweep_axis(ax, np.unique(table["delay"]))
    legend: Legend = []
    marks: set[bool] = set()
    for index, (label, rows) in enumerate(table.groupby("algorithm", sort=False)):
        rows = rows.sort_values("delay")
        x, mean, half = rows[["delay", "difference", "difference_interval"]].to_numpy(float).T
        ax.vlines(x, mean - half, mean + half, look(index)["color"])
        (line,) = ax.plot(x, mean, linestyle=DASHES[index // len(COLOURS) % 4], **look(index))
        marks |= mark_rows_over_limit(ax, x, mean, rows, look(index))
        legend.append((line, str(label) + ("" if np.isfinite(mean).any() else ": no result")))
    legend += over_limit_keys(ax, marks)
    sizes = table["difference"].abs()
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if len(sizes) and sizes.max() > 30 * sizes.quantile(0.25):
        linear = 10 ** np.floor(np.log10(sizes.quantile(0.25)))
        ax.set_yscale("symlog", linthresh=linear)
        ax.autoscale_view()
        # Ticks inside the linear part would overlap the one at 0.
        low, high = ax.get_ylim()
        ax.set_yticks([t for t in ax.get_yticks() if low <= t <= high and not 0 < abs(t) < linear])
    plain_ticks(ax.yaxis)
    y_label = f"Cost minus {table['reference'].iloc[0]}'s"
    finish(ax, symbols(where or {}, delay_model), axis_name("delay", delay_model), y_label, legend)
