"""Learned weights and schedules, and how they do away from where they were learned."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..display import with_unit
from ..errors import InputError
from .style import SYMBOLS, Legend, finish, key, label_ticks, look, plain_ticks, spans_decades

_SETTINGS = ("tuned", "rule", "learned")


def plot_learned_schedule(
    tuned: Any, ax: Axes, *, algorithm: str | None = None, delay: int | None = None
) -> None:
    """Each step size's factor over the slots.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label; by default the first that has what is drawn.
        delay: one of the tuned delays; by default the first.
    """
    chosen, legend = _chosen(tuned, algorithm, delay), []
    for index, (name, knots) in enumerate(tuned.learned[chosen].tables.get("schedule", {}).items()):
        if "slots" in knots:
            (line,) = ax.plot(knots["slots"], knots["factors"], **look(index))
            legend.append((line, SYMBOLS.get(name, name)))
    ax.set_xscale("log")
    plain_ticks(ax.xaxis)
    _finish_factors(ax, chosen, "Slot t", list(legend))


def plot_learned_weights(
    tuned: Any, ax: Axes, *, algorithm: str | None = None, delay: int | None = None
) -> None:
    """Each step size's factor for each group, or for each entry.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label; by default the first that has what is drawn.
        delay: one of the tuned delays; by default the first.
    """
    chosen, places = _chosen(tuned, algorithm, delay), dict[Any, int]()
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
    _finish_factors(ax, chosen, "", legend)


def plot_robustness(
    tuned: Any,
    ax: Axes,
    measure: str = "mean_cost",
    *,
    algorithm: str | None = None,
    delay: int | None = None,
) -> None:
    """A held-out measure as tuned, and at half and twice the delay and the horizon.

    Args:
        tuned: what `tune` gives.
        ax: the Matplotlib axes to draw on.
        measure: "mean_cost", or the measure of violation.
        algorithm: a label; by default the first that has what is drawn.
        delay: one of the tuned delays; by default the first.
    """
    label, delay = chosen = _chosen(tuned, algorithm, delay)
    table = tuned.robustness
    table = table[(table["algorithm"] == label) & (table["delay"] == delay)]
    variants = list(dict.fromkeys(table["variant"]))
    legend: Legend = []
    for setting, rows in table[table["setting"] != ""].groupby("setting", sort=False):
        style = look(_SETTINGS.index(setting))
        x = rows["variant"].map(variants.index).to_numpy() + 0.15 * (len(legend) - 1)
        mean, half = rows[[measure, f"{measure}_interval"]].to_numpy(float).T
        ax.vlines(x, mean - half, mean + half, style["color"])
        legend.append((ax.plot(x, mean, linestyle="none", **style)[0], setting))
        over = ~rows["meets_limit"].to_numpy(bool)
        ax.plot(x[over], mean[over], linestyle="none", markerfacecolor="white", **style)
    if not table["meets_limit"].dropna().all():
        legend.append(key(ax, "over the limit", marker="o", markerfacecolor="white"))
    if measure != "mean_cost" and np.isfinite(tuned.violation_limit):
        legend.append((ax.axhline(tuned.violation_limit, color="k", ls="--", lw=0.8), "limit"))
    elif spans_decades(table[measure]):
        ax.set_yscale("log")
    label_ticks(ax.xaxis, np.arange(len(variants)), variants, width=8)
    plain_ticks(ax.yaxis)
    unit = tuned.cost_unit if measure == "mean_cost" else tuned.violation_unit
    finish(ax, _title(chosen), "", with_unit(f"Held-out {measure.replace('_', ' ')}", unit), legend)


def _chosen(tuned: Any, algorithm: str | None, delay: int | None) -> tuple[str, int]:
    for label, own in tuned.learned:
        if algorithm in (None, label) and delay in (None, own):
            return label, own
    raise InputError(
        f"Nothing was learned there. The choices are: {list(tuned.learned) or 'none'}."
    )


def _title(chosen: tuple[str, int]) -> str:
    return f"{chosen[0]}, τ = {chosen[1]}"


def _finish_factors(ax: Axes, chosen: tuple[str, int], x_label: str, legend: Legend) -> None:
    ax.axhline(1, color="black", linestyle=":", linewidth=0.8)
    ax.set_yscale("log")
    plain_ticks(ax.yaxis)
    finish(ax, _title(chosen), x_label, "Factor", legend)
