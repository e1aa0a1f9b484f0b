"""Exact worst cases over α and η."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..display import number
from .style import Legend, finish, label_ticks

_MARKS = {"least worst case": ("*", 9), "the paper's rule": ("o", 5)}


def plot_exact_map(table: Any, ax: Axes, *, delay: int, quantity: str = "ratio") -> None:
    """`table` is the content of exact.csv, and `quantity` is "ratio" or "value".

    Args:
        table: a pandas table.
        ax: the Matplotlib axes to draw on.
        delay: one of the table's.
        quantity: what the colours show.
    """
    own = table[table["delay"] == delay]
    grid = own.pivot(index="eta", columns="alpha", values=quantity)
    values = grid.to_numpy(float)
    edges = (np.arange(size + 1) - 0.5 for size in values.shape[::-1])
    mesh = ax.pcolormesh(*edges, values, cmap="viridis")
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if np.asarray(mesh.norm(value)) < 0.6 else "black"
        ax.text(
            column + 0.1, row, number(value, 3), ha="center", va="center", size=6.5, color=colour
        )
    legend: Legend = []
    picks = own.nsmallest(1, "value"), own[own["is_rule"]]
    for (name, (marker, size)), pick in zip(_MARKS.items(), picks, strict=True):
        if len(pick):
            x, y = grid.columns.get_indexer(pick["alpha"]), grid.index.get_indexer(pick["eta"])
            (drawn,) = ax.plot(x - 0.33, y, marker, ms=size, color="white", mec="black", mew=0.6)
            legend.append((drawn, name))
    for axis, labels in ((ax.xaxis, grid.columns), (ax.yaxis, grid.index)):
        label_ticks(axis, np.arange(len(labels)), labels)
    name = "Exact / Theorem 5" if quantity == "ratio" else "Exact worst static regret"
    finish(ax, f"{name}, T = {own['horizon'].iloc[0]}, τ = {delay}", "α", "η", legend)
