"""Means with their intervals: along an axis, or in a row each where the axis has one value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from .style import Style, look, mark_over_limit, plain
from .view import Estimate

_MOST_MARKERS = 60
_MOST_VECTOR_POINTS = 500
_ROWS_AT_FULL_SIZE = 14


class Points(NamedTuple):
    name: str
    estimate: Estimate
    meets_limit: np.ndarray
    clearly_over: np.ndarray


def draw_bars(ax: Axes, x: np.ndarray, estimate: Estimate, colour: str) -> None:
    """Their caps tell apart bars that lie on each other."""
    half_width = estimate.half_width
    ends = (estimate.mean - half_width, estimate.mean + half_width)
    ax.vlines(x, *ends, colour, linewidth=0.8, rasterized=x.size > _MOST_VECTOR_POINTS)
    if x.size <= _MOST_MARKERS:
        ax.scatter(np.tile(x, 2), np.concatenate(ends), 14, colour, marker="_", linewidths=0.8)


def draw_band(ax: Axes, x: np.ndarray, estimate: Estimate, colour: str) -> None:
    """Its edges show where it ends inside another band."""
    ends = (estimate.mean - estimate.half_width, estimate.mean + estimate.half_width)
    fill = to_rgba(colour, 0.14)
    ax.fill_between(x, *ends, facecolor=fill, edgecolor=to_rgba(colour, 0.5), linewidth=0.3)


def draw_line(
    ax: Axes, x: np.ndarray, points: Points, reach: float, style: Style
) -> tuple[Line2D, set[bool]]:
    """`style` holds a `look`. Also gives the marks that were drawn, for `over_limit_keys`."""
    mean = points.estimate.mean
    draw_intervals = draw_bars if style["marker"] else draw_band
    draw_intervals(ax, x, points.estimate.within(reach), style["color"])
    is_dense = x.size > _MOST_MARKERS and style["linestyle"] != "none"
    of_line: Style = style | {"marker": ""} if is_dense else style
    (line,) = ax.plot(x, mean, **of_line)
    marker = {"color": style["color"], "marker": style["marker"] or "o"}
    return line, mark_over_limit(ax, x, mean, points.meets_limit, points.clearly_over, marker)


def draw_rows(ax: Axes, rows: Sequence[Points], reach: float) -> set[bool]:
    """One point for each, from the top down."""
    marks: set[bool] = set()
    for index, (_, estimate, meets_limit, clearly_over) in enumerate(rows):
        mean, half_width = estimate.within(reach)
        y = np.full(1, index)
        style = look(index) | {"markersize": 1.3 * rcParams["lines.markersize"]}
        ax.hlines(y, mean - half_width, mean + half_width, style["color"])
        ax.plot(mean, y, linestyle="none", **style)
        marks |= mark_over_limit(ax, mean, y, meets_limit, clearly_over, style)
    return marks


def name_rows(ax: Axes, rows: Sequence[Points], remarks: Sequence[str]) -> None:
    ax.set_yticks(range(len(rows)), [plain(row.name, 20) for row in rows])
    if len(rows) > _ROWS_AT_FULL_SIZE:
        size = rcParams["font.size"] * _ROWS_AT_FULL_SIZE / len(rows)
        ax.tick_params(axis="y", labelsize=0.9 * size)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.grid(axis="y", color="#e4e4e4", linewidth=0.5)
    ax.set_axisbelow(True)
    for index, (row, remark) in enumerate(zip(rows, remarks, strict=True)):
        if text := remark if np.isfinite(row.estimate.mean).any() else "no result":
            across = ax.get_yaxis_transform()
            ax.text(0.98, index, text, ha="right", va="center", size="small", transform=across)
