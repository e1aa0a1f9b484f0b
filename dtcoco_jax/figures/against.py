"""Algorithms side by side along a setting or a step size."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ..results import Limit, as_chosen, choose, limit_of, over_limits, over_seeds, step_size_dims
from .points import Points, draw_line, draw_rows, name_rows
from .references import BENCHMARK_LOOKS, draw_limit, is_shared
from .selection import (
    Labels,
    Selection,
    Where,
    measure_label,
    require_measure,
    select,
    symbols,
    with_axis,
)
from .style import (
    DASHES,
    NOTHING,
    Legend,
    Style,
    axis_name,
    finish,
    join,
    look,
    over_limit_keys,
    plain_ticks,
    remarked,
    say,
    sweep_axis,
)
from .view import Estimate, fit_view, reach_of

FORECAST_SETTINGS = ("forecast_error", "forecast_lag")
FORECAST_ERRORS = ("mean_forecast_gradient_error", "mean_forecast_constraint_error")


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
    x_measure: str | None = None,
) -> None:
    """A measure along a setting or a step size, with the remaining step sizes at their best.

    If `axis` has one value, each series gets a row. Along "forecast_error" or "forecast_lag", the
    algorithms that use no forecast are dashed lines, which show where a forecast stops paying.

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
        x_measure: places each point at its mean of this measure, and not at its value of `axis`.
            "mean_forecast_gradient_error" puts a scenario's own forecasts on one scale.
    """
    selection = select(as_chosen(results, choice), algorithm, where, keep=axis)
    limit = limit_of(results, violation_limit)
    data = [with_axis(one.data, axis) for one in selection.series]
    values = np.array(list(dict.fromkeys(v for one in data for v in one[axis].values.tolist())))
    series = [
        _points(selection.name(one), runs, measure, limit)
        for one, runs in zip(selection.series, data, strict=True)
    ]
    if values.size == 1 and x_measure is None:
        _draw_as_rows(ax, selection, series, {axis: values[0]}, measure, limit)
        return
    is_line = values.dtype.kind in "iuf" or x_measure is not None
    if x_measure is None:
        place = dict(zip(values.tolist(), sweep_axis(ax, values), strict=True))
        places = [np.array([place[value] for value in one[axis].values.tolist()]) for one in data]
        x_label = axis_name(axis, selection.delay_model)
    else:
        places = [_points("", runs, x_measure, limit).estimate.mean for runs in data]
        x_label = measure_label(data, x_measure)

    along_forecasts = axis in FORECAST_SETTINGS or x_measure in FORECAST_ERRORS
    is_level = [
        along_forecasts and runs.attrs.get("uses_forecast") == 0 and is_constant(one.estimate.mean)
        for runs, one in zip(data, series, strict=True)
    ]
    estimates = [one.estimate for one in series]
    reach = reach_of(estimates)
    lines = []
    marks: set[bool] = set()
    for index, (x, points) in enumerate(zip(places, series, strict=True)):
        style = look(index) | {"linestyle": "-" if is_line else "none"}
        if is_level[index]:
            style |= {"linestyle": DASHES[1 + index % (len(DASHES) - 1)], "marker": ""}
            x = _across(x, places)
        order = np.argsort(x, kind="stable")
        line, drawn = draw_line(ax, x[order], _reordered(points, order), reach, style)
        lines.append(line)
        marks |= drawn

    benchmarks = _benchmarks(data, measure) if x_measure is None else {}
    remarks = fit_view(ax, estimates, reach, list(benchmarks.values()))
    legend: Legend = [
        (line, remarked(one.name, "no forecast" if level else "", _gaps(one), remark))
        for line, one, level, remark in zip(lines, series, is_level, remarks, strict=True)
    ]
    for kind, cost in benchmarks.items():
        name, dashes, marker = BENCHMARK_LOOKS[kind]
        is_joined = is_line and cost.size > 1
        shape: Style = {"ls": dashes} if is_joined else {"ls": "none", "marker": marker}
        legend.append((ax.plot(places[0], cost, color="black", markersize=10, **shape)[0], name))
    legend += draw_limit(ax, limit, measure) + over_limit_keys(ax, marks)
    if x_measure is not None:
        plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    if not any(np.isfinite(one.estimate.mean).any() for one in series):
        say(ax, NOTHING)
    finish(ax, selection.title(), x_label, measure_label(data, measure), legend)


def is_constant(values: np.ndarray) -> bool:
    """Along the first axis, but for the rounding of one compiled program against another's."""
    return bool(np.allclose(values, values[:1], rtol=1e-4, atol=0, equal_nan=True))


def _points(name: str, runs: xr.Dataset, measure: str, limit: Limit) -> Points:
    require_measure(runs, measure)
    picked = choose(runs, limit)
    needed = list(dict.fromkeys([measure, "status", *limit.bounds]))
    best = runs[needed].compute().isel(picked.positions)
    mean, half_width = over_seeds(best[measure].where(picked.found))
    estimate = Estimate(mean.values, half_width.values)
    _, clearly_over = over_limits(best, limit)
    return Points(name, estimate, picked.meets_limit.values, clearly_over.values)


def _reordered(points: Points, order: np.ndarray) -> Points:
    name, estimate, meets_limit, clearly_over = points
    return Points(name, estimate.part(order), meets_limit[order], clearly_over[order])


def _across(x: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """`x`, with its ends moved out to those of all series."""
    everywhere = np.concatenate(places)
    stretched = np.sort(x)
    if np.isfinite(everywhere).any():
        stretched[[0, -1]] = np.nanmin(everywhere), np.nanmax(everywhere)
    return stretched


def _gaps(points: Points) -> str:
    is_missing = np.isnan(points.estimate.mean)
    return f"no result at {is_missing.sum()} of {is_missing.size}" if is_missing.any() else ""


def _benchmarks(data: list[xr.Dataset], measure: str) -> dict[str, np.ndarray]:
    """Their mean costs along the axis, by kind."""
    along = data[0]["status"].isel(dict.fromkeys(["seed", *step_size_dims(data[0])], 0), drop=True)
    costs = {
        kind: over_seeds(data[0][f"{kind}_benchmark_cost"])[0].broadcast_like(along).values
        for kind in BENCHMARK_LOOKS
        if measure == "mean_cost" and is_shared(data, f"{kind}_benchmark_cost")
    }
    return {kind: cost for kind, cost in costs.items() if np.isfinite(cost).any()}


def _draw_as_rows(
    ax: Axes,
    selection: Selection,
    rows: list[Points],
    place: dict[str, object],
    measure: str,
    limit: Limit,
) -> None:
    data = [with_axis(one.data, *place) for one in selection.series]
    estimates = [row.estimate for row in rows]
    reach = reach_of(estimates)
    marks = draw_rows(ax, rows, reach)
    benchmarks = _benchmarks(data, measure)
    legend: Legend = []
    for kind, cost in benchmarks.items():
        name, dashes, _ = BENCHMARK_LOOKS[kind]
        legend.append((ax.axvline(cost[0], color="black", linestyle=dashes), name))
    name_rows(ax, rows, fit_view(ax, estimates, reach, list(benchmarks.values()), along="x"))
    legend += draw_limit(ax, limit, measure, upright=True) + over_limit_keys(ax, marks)
    plain_ticks(ax.xaxis, most=4)
    title = join([selection.title(), symbols(place, selection.delay_model)])
    finish(ax, title, measure_label(data, measure), "", legend)
