"""Figures of worst cases: those that a search found, and the exact ones."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..bounds import BOUNDED, bound_title
from ..display import number
from .shares import draw_shares
from .style import Legend, axis_name, finish, join, label_ticks, look, plain_ticks, sweep_axis

if TYPE_CHECKING:
    from ..adversary import WorstCase

_RATIO = "Measured / bound"
_MARKS = {"least worst case": ("*", 9), "the paper's rule": ("o", 5)}


def plot_worst_case_ratios(cases: Sequence["WorstCase"], ax: Axes) -> None:
    """The ratio that each search reached, against its delay.

    Args:
        cases: a list of what `worst_case` gives.
        ax: the Matplotlib axes to draw on.
    """
    sweep_axis(ax, np.unique([case.delay for case in cases]))
    legend: Legend = []
    kinds = dict.fromkeys((case.measure, case.problem.horizon) for case in cases)
    for index, (measure, horizon) in enumerate(kinds):
        own = [c for c in cases if (c.measure, c.problem.horizon) == (measure, horizon)]
        delays, ratios = zip(*sorted((case.delay, float(case.ratio)) for case in own), strict=True)
        legend.append(
            (ax.plot(delays, ratios, **look(index))[0], f"{case_title(own[0])}, T = {horizon}")
        )
    legend.append((ax.axhline(1, color="black", linestyle="--", linewidth=0.8), "the bound"))
    ax.set_ylim(bottom=min(0, *(float(case.ratio) for case in cases)))
    finish(ax, "", axis_name("delay"), _RATIO, legend)


def plot_worst_case_search(cases: Sequence["WorstCase"], ax: Axes) -> None:
    """The best of any start, up to each step of the ascent.

    Args:
        cases: a list of what `worst_case` gives.
        ax: the Matplotlib axes to draw on.
    """
    legend: Legend = []
    for index, case in enumerate(cases):
        best = np.asarray(case.history, float)
        (line,) = ax.plot(best, markevery=max(1, best.size // 6), **look(index))
        legend.append((line, _case_name(case, cases)))
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    y_label = _RATIO if cases[0].by_ratio else "Measured"
    finish(ax, _shared_measure(cases), "Step of the ascent", y_label, legend)


def plot_worst_case_terms(cases: Sequence["WorstCase"], ax: Axes) -> None:
    """Each term's share of the bound on the instances found.

    Args:
        cases: a list of what `worst_case` gives.
        ax: the Matplotlib axes to draw on.
    """
    bars = [{name: float(term) for name, term in case.terms.items()} for case in cases]
    legend = draw_shares(
        ax,
        bars,
        [_case_name(case, cases) for case in cases],
        any(case.has_own_bound for case in cases),
    )
    finish(ax, _shared_measure(cases), "", "Share of the bound", legend)


def case_title(case: "WorstCase") -> str:
    return bound_title(case.measure, case.has_own_bound) if case.terms else BOUNDED[case.measure]


def _shared_measure(cases: Sequence["WorstCase"]) -> str:
    return case_title(cases[0]) if len({case.measure for case in cases}) == 1 else ""


def _case_name(case: "WorstCase", cases: Sequence["WorstCase"]) -> str:
    several_horizons = len({other.problem.horizon for other in cases}) > 1
    horizon = f"T = {case.problem.horizon}" if several_horizons else ""
    return join(["" if _shared_measure(cases) else case.measure, horizon, f"τ = {case.delay}"])


def plot_exact_map(table: pd.DataFrame, ax: Axes, *, delay: int, quantity: str = "ratio") -> None:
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
            x = grid.columns.get_indexer(pd.Index(pick["alpha"]))
            y = grid.index.get_indexer(pd.Index(pick["eta"]))
            (drawn,) = ax.plot(x - 0.33, y, marker, ms=size, color="white", mec="black", mew=0.6)
            legend.append((drawn, name))
    for axis, labels in ((ax.xaxis, grid.columns), (ax.yaxis, grid.index)):
        label_ticks(axis, np.arange(len(labels)), labels)
    name = "Exact / Theorem 5" if quantity == "ratio" else "Exact worst static regret"
    finish(ax, f"{name}, T = {own['horizon'].iloc[0]}, τ = {delay}", "α", "η", legend)
