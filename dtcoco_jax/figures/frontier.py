"""The trade between cost and violation."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ..display import number
from ..results import as_chosen, limit_of, sound_mean, step_size_dims
from .selection import Labels, Where, measure_label, select
from .style import NOTHING, Legend, Style, finish, look, plain_ticks, say, spans_decades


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

    Those over any further limit are left out. Where far costs would flatten the part around the
    limit, the cost axis shows that part alone.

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
        reason = ": over another limit" if np.isfinite(cost).any() else ": no result"
        for name, most in limit.bounds.items():
            if name != limit.measure:
                is_within = sound_mean(one.data, name).transpose(*steps).values.ravel() <= most
                cost = np.where(is_within, cost, np.nan)
        front = efficient(violation, cost)
        style: Style = {"markevery": max(1, front.size // 40), "drawstyle": "steps-post"}
        (drawn,) = ax.plot(violation[front], cost[front], **style, **look(index))
        legend.append((drawn, selection.name(one) + ("" if front.size else reason)))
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
        say(ax, NOTHING)
    finish(ax, selection.title(), x_label, y_label, legend)


def efficient(violation: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The indices of the Pareto front, by rising violation."""
    usable = np.flatnonzero(np.isfinite(violation) & np.isfinite(cost))
    order = usable[np.lexsort((cost[usable], violation[usable]))]
    cheapest_before = np.minimum.accumulate(np.concatenate([[np.inf], cost[order]]))[:-1]
    return order[cost[order] < cheapest_before]
