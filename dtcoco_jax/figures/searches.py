"""Figures of the two gradient searches: for worst cases, and for step sizes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..display import number, with_unit
from ..errors import require_choice
from .shares import draw_shares
from .style import (
    COLOURS,
    Legend,
    axis_name,
    finish,
    join,
    key,
    look,
    plain_ticks,
    spans_decades,
    sweep_axis,
)
from .tightness import BOUNDS

_RATIO = "Measured / bound"
_MOST_STARTS = 32


def plot_worst_case_ratios(cases: Sequence[Any], ax: Axes) -> None:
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
            (ax.plot(delays, ratios, **look(index))[0], f"{BOUNDS[measure]}, T = {horizon}")
        )
    legend.append((ax.axhline(1, color="black", linestyle="--", linewidth=0.8), "the bound"))
    ax.set_ylim(bottom=min(0, *(float(case.ratio) for case in cases)))
    finish(ax, "", axis_name("delay"), _RATIO, legend)


def plot_worst_case_search(cases: Sequence[Any], ax: Axes) -> None:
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
    y_label = "Measured" if getattr(cases[0], "family", None) else _RATIO
    finish(ax, _shared_measure(cases), "Step of the ascent", y_label, legend)


def plot_worst_case_terms(cases: Sequence[Any], ax: Axes) -> None:
    """Each term's share of the bound on the instances found.

    Args:
        cases: a list of what `worst_case` gives.
        ax: the Matplotlib axes to draw on.
    """
    bars = [{name: float(term) for name, term in case.terms.items()} for case in cases]
    legend = draw_shares(ax, bars, [_case_name(case, cases) for case in cases])
    finish(ax, _shared_measure(cases), "", "Share of the bound", legend)


def _shared_measure(cases: Sequence[Any]) -> str:
    return BOUNDS[cases[0].measure] if len({case.measure for case in cases}) == 1 else ""


def _case_name(case: Any, cases: Sequence[Any]) -> str:
    several_horizons = len({other.problem.horizon for other in cases}) > 1
    horizon = f"T = {case.problem.horizon}" if several_horizons else ""
    return join(["" if _shared_measure(cases) else case.measure, horizon, f"τ = {case.delay}"])


def plot_tuned_against_rule(tuned: Any, ax: Axes, *, algorithm: str | None = None) -> None:
    """Held-out cost against the delay, with the rule's step sizes and with the tuned ones.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label; by default the first that has what is drawn.
    """
    table = _of_algorithm(tuned.table, algorithm).sort_values("delay")
    sweep_axis(ax, np.unique(table["delay"]))
    legend: Legend = []
    for index, setting in enumerate(("tuned", "rule", "learned")):
        rows = table[table["setting"] == setting]
        if setting == "learned" and rows.empty:
            continue
        x, cost, half_width = rows[["delay", "mean_cost", "mean_cost_interval"]].to_numpy(float).T
        ax.vlines(x, cost - half_width, cost + half_width, look(index)["color"])
        (line,) = ax.plot(x, cost, **look(index))
        over = ~rows["meets_limit"].to_numpy(bool)
        ax.plot(x[over], cost[over], linestyle="none", markerfacecolor="white", **look(index))
        flagged = int(np.isnan(cost).sum())
        legend.append((line, setting + (f" (flagged at {flagged} of {x.size})" if flagged else "")))
    if (~table["meets_limit"].astype(bool) & table["mean_cost"].notna()).any():
        legend.append(key(ax, "over the violation limit", marker="o", markerfacecolor="white"))
    if spans_decades(table["mean_cost"]):
        ax.set_yscale("log")
    plain_ticks(ax.yaxis)
    y_label = with_unit("Held-out mean cost", tuned.cost_unit)
    finish(ax, table["algorithm"].iloc[0], axis_name("delay"), y_label, legend)


def plot_tuning_paths(
    tuned: Any, ax: Axes, quantity: str = "objective", *, algorithm: str | None = None
) -> None:
    """The objective, `worst_violation` or a step size over the iterations, for each start.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        quantity: a column of `tuned.paths`.
        algorithm: a label; by default the first that has what is drawn.
    """
    paths = _of_algorithm(tuned.paths, algorithm)
    require_choice("quantity", quantity, path_quantities(paths))
    delays = list(dict.fromkeys(paths["delay"]))
    starts = list(dict.fromkeys(paths["start"]))
    shown = paths[
        paths["delay"].isin(delays[: len(COLOURS)]) & paths["start"].isin(starts[:_MOST_STARTS])
    ]
    legend: Legend = []
    for delay, colour in zip(delays, COLOURS, strict=False):
        for _, path in shown[shown["delay"] == delay].groupby("start"):
            ax.plot(path["iteration"], path[quantity], color=colour, linewidth=0.7)
        name = "all delays" if delay == "all" else f"τ = {delay}"
        legend.append(key(ax, name, color=colour, linestyle="-"))
    limit = tuned.violation_limit
    if quantity.endswith("_violation") and np.isfinite(limit):
        line = ax.axhline(limit, color="black", linestyle="--", linewidth=0.8)
        legend.append((line, f"limit, {number(limit)}"))
        if 0 < 30 * abs(limit) < shown[quantity].abs().max():
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(abs(limit))))
            ax.autoscale_view()
    elif spans_decades(shown[quantity], 10):
        ax.set_yscale("log")
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    capped = f"first {shown['delay'].nunique()} delays and {shown['start'].nunique()} starts"
    title = join([paths["algorithm"].iloc[0], capped if len(shown) < len(paths) else ""])
    names = {"objective": "Objective", "worst_violation": "Worst violation"}
    finish(ax, title, "Iteration", names.get(quantity, axis_name(quantity)), legend)


def path_quantities(paths: Any) -> list[str]:
    """The columns that one algorithm's paths can show."""
    labels = ("algorithm", "delay", "start", "iteration")
    return [name for name in paths if name not in labels and paths[name].notna().any()]


def _of_algorithm(table: Any, algorithm: str | None) -> Any:
    labels = list(dict.fromkeys(table["algorithm"]))
    label = labels[0] if algorithm is None else algorithm
    require_choice("algorithm label", label, labels)
    return table[table["algorithm"] == label]
