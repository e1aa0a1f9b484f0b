"""The paired differences of `dtc.compare`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from .selection import Where, symbols
from .style import COLOURS, DASHES, Legend, axis_name, finish, key, look, plain_ticks, sweep_axis


def plot_comparison(table: Any, ax: Axes, *, where: Where = None) -> None:
    """Each algorithm's cost minus the reference's, along the delay. `where` fixes the rest.

    Args:
        table: what `compare` gives, or a tuning's `comparison`.
        ax: the Matplotlib axes to draw on.
        where: one value of each setting other than the delay.
    """
    for name, value in (where or {}).items():
        table = table[table[name] == value]
    if table.empty or table.duplicated(["algorithm", "delay"]).any():
        raise InputError("where must pick one value of each setting other than the delay.")
    sweep_axis(ax, np.unique(table["delay"]))
    legend: Legend = []
    for index, (label, rows) in enumerate(table.groupby("algorithm", sort=False)):
        rows = rows.sort_values("delay")
        x, mean, half = rows[["delay", "difference", "difference_interval"]].to_numpy(float).T
        ax.vlines(x, mean - half, mean + half, look(index)["color"])
        (line,) = ax.plot(x, mean, linestyle=DASHES[index // len(COLOURS) % 4], **look(index))
        over = ~rows["meets_limit"].to_numpy(bool)
        ax.plot(x[over], mean[over], linestyle="none", markerfacecolor="white", **look(index))
        legend.append((line, label + ("" if np.isfinite(mean).any() else ": no result")))
    if not table["meets_limit"].all():
        legend.append(key(ax, "over the violation limit", marker="o", markerfacecolor="white"))
    sizes, y_label = table["difference"].abs(), f"Cost minus {table['reference'].iloc[0]}'s"
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if len(sizes) and sizes.max() > 30 * sizes.quantile(0.25):
        linear = 10 ** np.floor(np.log10(sizes.quantile(0.25)))
        ax.set_yscale("symlog", linthresh=linear)
        ax.autoscale_view()
        # Ticks inside the linear part would overlap the one at 0.
        low, high = ax.get_ylim()
        ax.set_yticks([t for t in ax.get_yticks() if low <= t <= high and not 0 < abs(t) < linear])
    plain_ticks(ax.yaxis)
    finish(ax, symbols(where or {}), axis_name("delay"), y_label, legend)
