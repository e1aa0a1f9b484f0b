"""Our curves over the published points."""

import pandas as pd
from matplotlib.axes import Axes

from .style import Legend, finish, key, look, plain_ticks

_LABELS = {"cost": "Mean cost up to t (W)", "violation": "Mean summed violation up to t (kB)"}


def plot_published(points: pd.DataFrame, ax: Axes, measure: str = "cost", title: str = "") -> None:
    """`points` are rows of a reproduction's `published.points`, for one reading and pattern.

    Args:
        points: a pandas table.
        ax: the Matplotlib axes to draw on.
        measure: "cost" or "violation".
        title: of the axes.
    """
    legend: Legend = []
    for index, ((series, delay), rows) in enumerate(
        points.groupby(["series", "delay"], sort=False)
    ):
        style = look(index)
        ax.plot(rows["slot"], rows[measure], linestyle="none", markersize=1.8, alpha=0.7, **style)
        (line,) = ax.plot(rows["slot"], rows[f"our_{measure}"], color=style["color"], linewidth=1)
        legend.append((line, f"{series}, τ = {delay}" if delay else str(series)))
    legend.append(key(ax, "dots: published", marker="o", markersize=1.8))
    if measure == "cost" and points["our_cost"].max() > 3 * points["cost"].max():
        ax.set(yscale="log", ylim=(points["cost"].quantile(0.05), 1.2 * points["our_cost"].max()))
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    finish(ax, title, "Slot t", _LABELS[measure], legend)
