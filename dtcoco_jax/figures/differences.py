"""A comparison's differences in cost."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..display import published_name
from ..errors import InputError
from .points import Points, draw_line, draw_rows, name_rows
from .selection import Where, symbols
from .style import (
    COLOURS,
    DASHES,
    Legend,
    axis_name,
    finish,
    look,
    over_limit_keys,
    plain_ticks,
    remarked,
    sweep_axis,
)
from .view import Estimate, fit_view, reach_of

_BLOWN_UP = 1000
"""Differences spread more widely than costs, so only one this far beyond most leaves the scale."""


def plot_comparison(table: pd.DataFrame, ax: Axes, *, where: Where = None) -> None:
    """Each algorithm's cost minus the reference's: along the delay, or at one delay in rows.

    Args:
        table: what `compare` gives, or a tuning's `comparison`.
        ax: the Matplotlib axes to draw on.
        where: one value of each setting other than the delay.
    """
    delay_model = table.attrs.get("delay_model", "")
    where = dict(where or {})
    for name, value in where.items():
        table = table[table[name] == value]
    if table.empty or table.duplicated(["algorithm", "delay"]).any():
        raise InputError("where must pick one value of each setting other than the delay.")
    by_label = [rows.sort_values("delay") for _, rows in table.groupby("algorithm", sort=False)]
    series = [_points(rows) for rows in by_label]
    label = f"Cost minus {published_name(table['reference'].iloc[0])}'s"
    estimates = [points.estimate for points in series]
    reach = reach_of(estimates, _BLOWN_UP)
    delays = np.unique(table["delay"])
    if delays.size == 1:
        marks = draw_rows(ax, series, reach)
        ax.axvline(0, color="black", linewidth=0.6, zorder=1)
        name_rows(ax, series, _scale(ax, "x", estimates, reach))
        title = symbols(where | {"delay": delays[0]}, delay_model)
        finish(ax, title, label, "", over_limit_keys(ax, marks))
        return

    sweep_axis(ax, delays)
    lines = []
    marks = set()
    for index, (rows, points) in enumerate(zip(by_label, series, strict=True)):
        style = look(index) | {"linestyle": DASHES[index // len(COLOURS) % len(DASHES)]}
        line, drawn = draw_line(ax, rows["delay"].to_numpy(float), points, reach, style)
        lines.append(line)
        marks |= drawn
    legend: Legend = [
        (
            line,
            remarked(one.name, remark) if one.estimate.extent().size else f"{one.name}: no result",
        )
        for line, one, remark in zip(lines, series, _scale(ax, "y", estimates, reach), strict=True)
    ]
    legend += over_limit_keys(ax, marks)
    finish(ax, symbols(where, delay_model), axis_name("delay", delay_model), label, legend)


def _points(rows: pd.DataFrame) -> Points:
    estimate = Estimate(*rows[["difference", "difference_interval"]].to_numpy(float).T)
    meets_limit = rows["meets_limit"].to_numpy(bool)
    clearly_over = rows["clearly_over"].to_numpy(bool) if "clearly_over" in rows else ~meets_limit
    return Points(published_name(rows["algorithm"].iloc[0]), estimate, meets_limit, clearly_over)


def _scale(ax: Axes, along: Literal["x", "y"], series: list[Estimate], reach: float) -> list[str]:
    """Logarithmic away from 0, if large differences would hide small ones. Gives the remarks."""
    axis = ax.xaxis if along == "x" else ax.yaxis
    most_ticks = 4 if along == "x" else 8
    sizes = np.abs(np.concatenate([one.mean for one in series]))
    sizes = sizes[(sizes > 0) & (sizes < reach)]
    linear = 0
    if sizes.size and sizes.max() > 30 * np.quantile(sizes, 0.25):
        linear = 10 ** np.floor(np.log10(np.quantile(sizes, 0.25)))
        (ax.set_xscale if along == "x" else ax.set_yscale)("symlog", linthresh=linear)
        ax.autoscale_view()
    remarks = fit_view(ax, series, reach, along=along, spread=())
    if linear:
        low, high = axis.get_view_interval()
        decades = np.arange(np.log10(max(-low, high) / linear))
        sides = 2 if low < -linear and high > linear else 1
        step = -(-len(decades) * sides // most_ticks)
        # Counted out from 0, so that no tick overlaps the one there.
        powers = linear * 10.0 ** decades[step - 1 :: step]
        axis.set_ticks([tick for tick in (*-powers[::-1], 0, *powers) if low <= tick <= high])
    plain_ticks(axis, min(most_ticks, 6))
    return remarks
