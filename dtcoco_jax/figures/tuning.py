"""Figures of a tuning: its gains, its paths, and the weights and schedules that it learned."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..display import number, with_unit
from ..errors import InputError, require_choice
from ..results import Evidence, delay_model_of
from .selection import symbols
from .style import (
    COLOURS,
    SYMBOLS,
    Legend,
    axis_name,
    finish,
    join,
    key,
    label_ticks,
    look,
    mark_rows_over_limit,
    over_limit_keys,
    plain_ticks,
    spans_decades,
    sweep_axis,
)

if TYPE_CHECKING:
    from ..tuning import Tuned

_SETTINGS = ("tuned", "rule", "learned")
_MOST_STARTS = 32


def is_held_out(tuned: "Tuned") -> bool:
    """Whether the tables come from input that the search did not see."""
    known = tuned.comparison.attrs
    seeds_are_alike = known.get("same_input") or known.get("evidence") == Evidence.SAME_NUMBERS
    return bool(tuned.stretches) or not seeds_are_alike


def _measure_label(tuned: "Tuned", measure: str) -> str:
    name = measure.replace("_", " ")
    unit = tuned.cost_unit if measure == "mean_cost" else tuned.violation_unit
    return with_unit(f"Held-out {name}" if is_held_out(tuned) else name.capitalize(), unit)


def plot_tuned_against_rule(tuned: "Tuned", ax: Axes, *, algorithm: str | None = None) -> None:
    """The measured cost against the delay, with the rule's step sizes and with the tuned ones.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label; by default the first that has what is drawn.
    """
    table = _of_algorithm(tuned.at().table, algorithm).sort_values("delay")
    sweep_axis(ax, np.unique(table["delay"]))
    legend: Legend = []
    marks: set[bool] = set()
    for index, setting in enumerate(_SETTINGS):
        rows = table[table["setting"] == setting]
        if rows.empty:
            continue
        x, cost, half_width = rows[["delay", "mean_cost", "mean_cost_interval"]].to_numpy(float).T
        ax.vlines(x, cost - half_width, cost + half_width, look(index)["color"])
        (line,) = ax.plot(x, cost, **look(index))
        marks |= mark_rows_over_limit(ax, x, cost, rows, look(index))
        flagged = int(np.isnan(cost).sum())
        legend.append((line, setting + (f" (flagged at {flagged} of {x.size})" if flagged else "")))
    legend += over_limit_keys(ax, marks)
    if spans_decades(table["mean_cost"]):
        ax.set_yscale("log")
    plain_ticks(ax.yaxis)
    x_label = axis_name("delay", delay_model_of(tuned.spec))
    finish(ax, table["algorithm"].iloc[0], x_label, _measure_label(tuned, "mean_cost"), legend)


def plot_tuning_paths(
    tuned: "Tuned", ax: Axes, quantity: str = "objective", *, algorithm: str | None = None
) -> None:
    """The objective, `worst_violation` or a step size over the iterations, for each start.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        quantity: a column of `tuned.paths`.
        algorithm: a label; by default the first that has what is drawn.
    """
    paths = _of_algorithm(tuned.at().paths, algorithm)
    require_choice("quantity", quantity, path_quantities(paths))
    delays = list(dict.fromkeys(paths["delay"]))
    delay_model = delay_model_of(tuned.spec)
    starts = list(dict.fromkeys(paths["start"]))
    shown = paths[
        paths["delay"].isin(delays[: len(COLOURS)]) & paths["start"].isin(starts[:_MOST_STARTS])
    ]
    legend: Legend = []
    for delay, colour in zip(delays, COLOURS, strict=False):
        for _, path in shown[shown["delay"] == delay].groupby("start"):
            ax.plot(path["iteration"], path[quantity], color=colour, linewidth=0.7)
        name = "all delays" if delay == "all" else symbols({"delay": delay}, delay_model)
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


def path_quantities(paths: pd.DataFrame) -> list[str]:
    """The columns that one algorithm's paths can show."""
    labels = ("algorithm", "delay", "start", "iteration")
    return [name for name in paths.columns if name not in labels and paths[name].notna().any()]


def _of_algorithm(table: pd.DataFrame, algorithm: str | None) -> pd.DataFrame:
    labels = list(dict.fromkeys(table["algorithm"]))
    label = labels[0] if algorithm is None else algorithm
    require_choice("algorithm label", label, labels)
    return table[table["algorithm"] == label]


def plot_learned_schedule(
    tuned: "Tuned", ax: Axes, *, algorithm: str | None = None, delay: int | None = None
) -> None:
    """Each step size's factor over the slots.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label; by default the first that has what is drawn.
        delay: one of the tuned delays; by default the first.
    """
    chosen = _chosen(tuned, algorithm, delay)
    legend: Legend = []
    for index, (name, knots) in enumerate(tuned.learned[chosen].tables.get("schedule", {}).items()):
        if "slots" in knots:
            (line,) = ax.plot(knots["slots"], knots["factors"], **look(index))
            legend.append((line, SYMBOLS.get(name, name)))
    ax.set_xscale("log")
    plain_ticks(ax.xaxis)
    _finish_factors(ax, _title(tuned, chosen), "Slot t", legend)


def plot_learned_weights(
    tuned: "Tuned", ax: Axes, *, algorithm: str | None = None, delay: int | None = None
) -> None:
    """Each step size's factor for each group, or for each entry.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label; by default the first that has what is drawn.
        delay: one of the tuned delays; by default the first.
    """
    chosen = _chosen(tuned, algorithm, delay)
    places: dict[str | int, int] = {}
    legend: Legend = []
    for index, (name, given) in enumerate(tuned.learned[chosen].tables.get("weights", {}).items()):
        weights = given if isinstance(given, dict) else dict(enumerate(given))
        x = [places.setdefault(group, len(places)) for group in weights]
        (dots,) = ax.plot(x, list(weights.values()), linestyle="none", markersize=5, **look(index))
        legend.append((dots, SYMBOLS.get(name, name)))
    if places:
        names = [str(group).replace("_", " ") for group in places]
        label_ticks(ax.xaxis, np.arange(len(names)), names, width=10)
        ax.set_xlim(-0.5, len(names) - 0.5)
    _finish_factors(ax, _title(tuned, chosen), "", legend)


def plot_robustness(
    tuned: "Tuned",
    ax: Axes,
    measure: str = "mean_cost",
    *,
    algorithm: str | None = None,
    delay: int | None = None,
) -> None:
    """A measure as tuned, and at half and twice the delay and the horizon.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        measure: "mean_cost", or the measure of violation.
        algorithm: a label; by default the first that has what is drawn.
        delay: one of the tuned delays; by default the first.
    """
    chosen = _chosen(tuned, algorithm, delay)
    label, delay = chosen
    table = tuned.robustness
    table = table[(table["algorithm"] == label) & (table["delay"] == delay)]
    variants = list(dict.fromkeys(table["variant"]))
    legend: Legend = []
    marks: set[bool] = set()
    for setting, rows in table[table["setting"] != ""].groupby("setting", sort=False):
        style = look(_SETTINGS.index(str(setting)))
        x = rows["variant"].map(variants.index).to_numpy() + 0.15 * (len(legend) - 1)
        mean, half = rows[[measure, f"{measure}_interval"]].to_numpy(float).T
        ax.vlines(x, mean - half, mean + half, style["color"])
        legend.append((ax.plot(x, mean, linestyle="none", **style)[0], str(setting)))
        marks |= mark_rows_over_limit(ax, x, mean, rows, style)
    legend += over_limit_keys(ax, marks)
    if measure != "mean_cost" and np.isfinite(tuned.violation_limit):
        legend.append((ax.axhline(tuned.violation_limit, color="k", ls="--", lw=0.8), "limit"))
    elif spans_decades(table[measure]):
        ax.set_yscale("log")
    label_ticks(ax.xaxis, np.arange(len(variants)), variants, width=8)
    plain_ticks(ax.yaxis)
    finish(ax, _title(tuned, chosen), "", _measure_label(tuned, measure), legend)


def _chosen(tuned: "Tuned", algorithm: str | None, delay: int | None) -> tuple[str, int]:
    for label, own in tuned.at().learned:
        if algorithm in (None, label) and delay in (None, own):
            return label, own
    raise InputError(
        f"Nothing was learned there. The choices are: {list(tuned.learned) or 'none'}."
    )


def _title(tuned: "Tuned", chosen: tuple[str, int]) -> str:
    label, delay = chosen
    return join([label, symbols({"delay": delay}, delay_model_of(tuned.spec))])


def _finish_factors(ax: Axes, title: str, x_label: str, legend: Legend) -> None:
    ax.axhline(1, color="black", linestyle=":", linewidth=0.8)
    ax.set_yscale("log")
    plain_ticks(ax.yaxis)
    finish(ax, title, x_label, "Factor", legend)
