"""A measure over two step sizes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colors, patheffects
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from ..core import Status
from ..errors import InputError, require_choice
from ..results import (
    CHOSEN,
    Limit,
    as_chosen,
    choose,
    groups,
    limit_of,
    over_limits,
    sound_mean,
    step_size_dims,
)
from .selection import Where, measure_label, require_measure, select_one, symbols
from .style import Legend, Style, axis_name, finish, join, key, label_ticks, plain, plain_ticks

_OUTLINE = [patheffects.withStroke(linewidth=2.6, foreground="white")]
_OVER_COLOUR = "#E8702A"
_MOST_VECTOR_CELLS = 400
_MOST_ARROWS = 12


def plot_heat_map(
    results: xr.DataTree,
    ax: Axes,
    measure: str = "mean_cost",
    *,
    algorithm: str | None = None,
    x: str | None = None,
    y: str | None = None,
    where: Where = None,
    violation_limit: float | None = None,
    choice: pd.DataFrame | None = None,
) -> None:
    """One cell for each pair of swept values. Further step sizes are held at their best.

    Args:
        results: what `sweep` or `load` gives.
        ax: the Matplotlib axes to draw on.
        measure: any with one value for each run. Cells that are over the limit, flagged or missing
            are hatched, and with `gradients = true` arrows point downhill. An arrowhead on the
            colour bar means that the highest values share its top colour.
        algorithm: a label; by default the first that has what is drawn.
        x: the step size along the bottom.
        y: the one up the side.
        where: fixes coordinates. A setting that is left out takes its first value, which the title
            names.
        violation_limit: in place of the sweep's own limit.
        choice: a table from `compare` or `best_step_sizes`. The figure then uses its step sizes and
            its measuring seeds.
    """
    if algorithm is None:
        by_label = groups(results)
        algorithm = max(by_label, key=lambda label: len(step_size_dims(by_label[label])) > 1)
    data, title = select_one(as_chosen(results, choice), algorithm, where)
    require_measure(data, measure)
    x, y = _axes(algorithm, step_size_dims(data), x, y)
    limit = limit_of(results, violation_limit)
    held = {name: at for name, at in choose(data, limit).positions.items() if name not in (x, y)}
    needed = ["status", "mean_cost", *limit.bounds, "beta", measure, CHOSEN]
    needed += [f"d_{measure}_d_{name}" for name in (x, y)]
    data = data[[name for name in dict.fromkeys(needed) if name in data]].isel(held)
    data = data.isel({name: np.argsort(data[name].values) for name in (x, y)})
    data = data.transpose(y, x, ...)

    values = sound_mean(data, measure).values
    _draw_cells(ax, values, measure_label([data], measure))
    status = data["status"].values
    flagged = np.asarray((status > Status.SOUND).any(-1))
    missing = (status == Status.MISSING).any(-1) & ~flagged
    over = over_limits(data, limit)[0].values
    legend = [
        *_cover(ax, over, "over the limit", fill=False, hatch="////", edgecolor=_OVER_COLOUR),
        *_cover(ax, flagged, "flagged", facecolor="#bbbbbb", hatch="xxxx"),
        *_cover(ax, missing, "not computed", facecolor="w", hatch="..."),
        *_draw_condition(ax, data, x, y),
        *_draw_descent(ax, data, measure, x, y),
        *_draw_star(ax, data, limit, x, y),
    ]
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        label_ticks(axis, np.arange(data.sizes[name]), data[name].values)
    ax.set(xlim=(-0.5, data.sizes[x] - 0.5), ylim=(-0.5, data.sizes[y] - 0.5))
    ax.grid(False)
    title = join([title, symbols({name: data[name] for name in held})])
    finish(ax, title, axis_name(x), axis_name(y), legend)


def _draw_star(ax: Axes, data: xr.Dataset, limit: Limit, x: str, y: str) -> Legend:
    best = choose(data, limit)
    if not best.found:
        return []
    if CHOSEN in data:
        # Other seeds may have chosen it, so on these it need not be the best of anything.
        label = "chosen" if best.meets_limit else "chosen, over the limit"
    else:
        label = "best" if best.meets_limit else "least violating"
    colour = "white" if best.meets_limit else _OVER_COLOUR
    place = int(best.positions[x]), int(best.positions[y])
    (star,) = ax.plot(*place, "*", color=colour, markersize=10, markeredgecolor="black")
    return [(star, label)]


def _axes(label: str, swept: list[str], x: str | None, y: str | None) -> tuple[str, str]:
    if len(swept) < 2 or (x is not None and x == y):
        raise InputError(
            f"A heat map needs two different swept step sizes, and {label!r} has: "
            f"{', '.join(swept) or 'none'}. For one, use plot_against."
        )
    for name in (x, y):
        if name is not None:
            require_choice("swept step size", name, swept)
    others = [name for name in swept if name not in (x, y)]
    if x is None:
        x = next((name for name in others if name != "eta"), others[0])
    return x, y or next(name for name in others if name != x)


def _draw_cells(ax: Axes, values: np.ndarray, label: str) -> None:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    low = finite.min()
    high = finite.max()
    # A few diverging runs would otherwise leave one colour for all the others.
    typical = np.quantile(finite, 0.75)
    top = min(high, low + 4 * (typical - low)) if typical > low else high
    norm = (colors.LogNorm if 0 < 30 * low < top else colors.Normalize)(low, top)
    edges = (np.arange(size + 1) - 0.5 for size in values.shape[::-1])
    rasterized = values.size > _MOST_VECTOR_CELLS
    mesh = ax.pcolormesh(*edges, values, norm=norm, cmap="viridis", rasterized=rasterized)
    bar = ax.figure.colorbar(
        mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend="max" if top < high else "neither"
    )
    bar.set_label(plain(label, 38))
    plain_ticks(bar.ax.yaxis)


def _cover(ax: Axes, cells: np.ndarray, label: str, **style: Any) -> Legend:
    """Hatches `cells`, as one rectangle for each unbroken part of a row."""
    if not cells.any():
        return []
    change = np.diff(cells.astype(np.int8), axis=1, prepend=0, append=0)
    row, left = np.nonzero(change > 0)
    _, right = np.nonzero(change < 0)
    corners = np.array([(left, row), (right, row), (right, row + 1), (left, row + 1)]) - 0.5
    outline = Path.make_compound_path_from_polys(corners.transpose(2, 0, 1))
    style.setdefault("edgecolor", "#444444")
    style["linewidth"] = 0
    ax.add_artist(PathPatch(outline, rasterized=row.size > _MOST_VECTOR_CELLS, zorder=1.5, **style))
    return [(Patch(**style), label)]


def _draw_condition(ax: Axes, data: xr.Dataset, x: str, y: str) -> Legend:
    """The line η = γ²β², with the largest β of any seed."""
    if data.attrs["algorithm"] != "dtc_oco" or "beta" not in data or data["beta"].isnull().all():
        return []
    beta = float(data["beta"].max())
    if "eta" in (x, y):
        solved = "eta"
        level = (data["gamma"] * beta) ** 2
    elif data["eta"].ndim == 0 and beta > 0:
        solved = "gamma"
        level = data["eta"] ** 0.5 / beta
    else:
        return []  # η follows the rule, so every cell is on the line.
    other = x if solved == y else y
    along = np.arange(data.sizes[other], dtype=float)
    across = cell_position(data[solved].values, level.broadcast_like(data[other]).values)
    if other not in level.dims:
        along = np.array([-0.5, along[-1] + 0.5])
        across = across[[0, 0]]
    points = (along, across) if solved == y else (across, along)
    (line,) = ax.plot(*points, color="black", linewidth=1.1, path_effects=_OUTLINE)
    label = "η = γ²β²"
    if data["beta"].attrs.get("source") == "estimated":
        label += " (β estimated)"
    if not ((across > -0.5) & (across < data.sizes[solved] - 0.5)).any():
        label += " (off the map)"
    return [(line, label)]


def cell_position(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where `values` fall among cells centred on a rising `grid`, in cells."""
    if grid.size == 1:
        return np.where(np.isclose(values, grid[0]), 0.0, np.sign(values - grid[0]))
    upper = np.clip(np.searchsorted(grid, values), 1, grid.size - 1)
    low = grid[upper - 1].astype(float)
    high = grid[upper].astype(float)
    share = (values - low) / (high - low)
    if not np.allclose(np.diff(grid), grid[1] - grid[0]):
        ratio = (low > 0) & (values > 0)
        share[ratio] = np.log(values[ratio] / low[ratio]) / np.log(high[ratio] / low[ratio])
    return upper - 1 + share


def _draw_descent(ax: Axes, data: xr.Dataset, measure: str, x: str, y: str) -> Legend:
    if any(f"d_{measure}_d_{name}" not in data or data.sizes[name] < 2 for name in (x, y)):
        return []
    # The change for each cell, so that arrows point downhill on the map as it is drawn.
    right = -sound_mean(data, f"d_{measure}_d_{x}").values * np.gradient(data[x].values)
    up = -sound_mean(data, f"d_{measure}_d_{y}").values * np.gradient(data[y].values)[:, None]
    length = np.hypot(right, up)
    row, column = np.nonzero(np.isfinite(length) & (length > 0))
    row_step, column_step = (-(-size // _MOST_ARROWS) for size in length.shape)
    kept = (row % row_step == 0) & (column % column_step == 0)
    at = row[kept], column[kept]
    if not kept.any():
        return []
    arrows = (at[1], at[0], right[at] / length[at], up[at] / length[at])
    size: Style = {"scale": 18, "scale_units": "width", "width": 0.008, "linewidth": 0.4}
    ax.quiver(*arrows, angles="xy", pivot="middle", color="w", edgecolor="k", zorder=1.8, **size)
    return [key(ax, "arrows: descent", marker=">", markerfacecolor="white")]
