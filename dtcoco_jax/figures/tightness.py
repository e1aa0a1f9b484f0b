"""How far the measured regret and violation lie below their bounds."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..bounds import BOUNDED, IN_THE_PAPER, bound_title, has_own_theorems, measured, trivial_bound
from ..display import number, published_name, with_unit
from ..errors import InputError, require_choice
from ..results import delay_model_of, groups, over_seeds, sound_mean, step_size_dims
from .selection import Where, narrow, select, select_one, symbols, with_axis
from .shares import draw_shares
from .style import Legend, axis_name, finish, join, key, look, plain_ticks, say, sweep_axis

_STEPS_OF_A_PROOF = ("lemma6", "queue")
_MOST_RUNS = 150
_MOST_BARS = 16
_TIGHTEST = "tightest step sizes"


def estimate_mark(group: xr.Dataset, bound: str) -> str:
    return " (estimate)" if group[f"{bound}_bound"].attrs.get("estimated") else ""


def stored_bounds(group: xr.Dataset, theorems_only: bool = False) -> dict[str, str]:
    """Each one's title. `theorems_only` leaves out the steps of the paper's proofs."""
    is_own = has_own_theorems(group)
    left_out = _STEPS_OF_A_PROOF if theorems_only and not is_own else ()
    stored = [bound for bound in BOUNDED if f"{bound}_bound" in group and bound not in left_out]
    return {bound: bound_title(bound, is_own) for bound in stored}


def bounded_labels(results: xr.DataTree) -> list[str]:
    return [label for label, group in groups(results).items() if stored_bounds(group)]


def _label(results: xr.DataTree, algorithm: str | None) -> str:
    labels = bounded_labels(results)
    if not labels:
        raise InputError(
            "These results hold no bounds. Sweep dtc_oco, or an algorithm that has theorems, with "
            "regret = true."
        )
    if algorithm is not None:
        require_choice("algorithm with bounds", algorithm, labels)
    return algorithm or labels[0]


def plot_tightness(
    results: xr.DataTree, ax: Axes, *, algorithm: str | None = None, where: Where = None
) -> None:
    """Each run's measured value against each of its bounds, on log axes.

    A marker is hollow where the bound is above D R T, and so says nothing.

    Args:
        results: what `sweep` or `load` gives.
        ax: the Matplotlib axes to draw on.
        algorithm: a label; by default the first that has bounds.
        where: fixes coordinates. Values of 0 or less, which log axes cannot show, are counted.
    """
    label = _label(results, algorithm)
    selection = select(results, label, where, most=1)
    title = join([published_name(label), symbols(selection.where, selection.delay_model)])
    data = narrow(label, groups(results)[label], where or {})
    legend: Legend = []
    drawn_values = []
    thinned = False
    has_empty = False
    for index, (bound, name) in enumerate(stored_bounds(data).items()):
        runs = xr.broadcast(
            data[f"{bound}_bound"], measured(data, bound), trivial_bound(data, bound)
        )
        limit, value, trivial = (values.values.ravel() for values in runs)
        defined = np.isfinite(limit) & np.isfinite(value)
        shown = np.flatnonzero(defined & (value > 0) & (limit > 0))
        name += estimate_mark(data, bound)
        if not defined.any():
            name += ": not measured" if np.isfinite(limit).any() else ": not applicable"
        elif hidden := defined.sum() - shown.size:
            name += f": {hidden:,} of {defined.sum():,} runs ≤ 0"
        if shown.size > _MOST_RUNS:
            # Evenly by rank, so that the tightest and the loosest run both stay.
            ranked = shown[np.argsort(value[shown] / limit[shown])]
            shown = ranked[np.linspace(0, shown.size - 1, _MOST_RUNS).round().astype(int)]
            thinned = True
        is_empty = limit[shown] > trivial[shown]
        solid = shown[~is_empty]
        (dots,) = ax.plot(limit[solid], value[solid], ls="none", ms=2.5, mew=0, **look(index))
        if is_empty.any():
            has_empty = True
            empty = shown[is_empty]
            ax.plot(
                limit[empty], value[empty], ls="none", ms=3.5, mew=0.5, mfc="none", **look(index)
            )
        legend.append((dots, name))
        drawn_values += list(limit[shown])
    if has_empty:
        legend.append(key(ax, "hollow: bound above D R T", marker="o", mfc="none", ms=3.5, mew=0.5))
    if drawn_values:
        ends = [min(drawn_values) / 2, max(drawn_values) * 2]
        legend.append((ax.plot(ends, ends, "k--", linewidth=0.8)[0], "measured = bound"))
        ax.set(xscale="log", yscale="log")
        plain_ticks(ax.xaxis)
        plain_ticks(ax.yaxis)
    else:
        say(ax, "No run has both a bound and a measured value above 0.")
    title = join([title, f"up to {_MOST_RUNS} runs for each bound" if thinned else ""])
    finish(ax, title, "Bound (each in its measure's unit)", "Measured", legend)


def _tightest(data: xr.Dataset, bound: str) -> xr.Dataset:
    """`bound`'s variables at the step sizes with the largest mean of measured / bound."""
    steps = step_size_dims(data)
    own = xr.Dataset({"measured": measured(data, bound)})
    own = own.assign(bound=data[f"{bound}_bound"], terms=data[f"{bound}_bound_terms"])
    own = own.assign(trivial=trivial_bound(data, bound).where(own["bound"].notnull()))
    if not steps:
        return own
    # Where the measure is undefined, any step sizes that have a bound beat those that have none.
    fallback = xr.where(sound_mean(data, f"{bound}_bound").notnull(), -1e300, -np.inf)
    ratio = sound_mean(data, f"{bound}_bound_ratio").fillna(fallback)
    return own.compute().isel(ratio.argmax(steps))


def plot_bound_growth(
    results: xr.DataTree,
    ax: Axes,
    bound: str = "static_regret",
    axis: str = "horizon",
    *,
    algorithm: str | None = None,
    where: Where = None,
) -> None:
    """A bound and what it limits, as means over seeds along a swept axis. A regret also has D R T.

    Args:
        results: what `sweep` or `load` gives.
        ax: the Matplotlib axes to draw on.
        bound: a key of the algorithm's theorems, such as "static_regret" or "violation".
        axis: a swept setting.
        algorithm: a label; by default the first that has what is drawn.
        where: fixes coordinates. A setting that is left out gives a line for each value.
    """
    label = _label(results, algorithm)
    selection = select(results, label, where, keep=axis)
    require_choice("bound", bound, stored_bounds(groups(results)[label]))
    data = [with_axis(one.data, axis) for one in selection.series]
    x = sweep_axis(ax, data[0][axis].values, factor=1)
    legend: Legend = []
    floor = []
    bounded = 0
    positive: list[float] = []
    trivial_lines: list[np.ndarray] = []
    for index, (one, along) in enumerate(zip(selection.series, data, strict=True)):
        chosen = _tightest(along, bound)
        limit = over_seeds(chosen["bound"])[0].values
        mean, half_width = (part.values for part in over_seeds(chosen["measured"]))
        style = look(index)
        ax.plot(x, limit, linestyle="--", color=style["color"], marker="_")
        above = np.where(mean > 0, mean, np.nan)
        (line,) = ax.plot(x, above, **style)
        # An interval that reaches 0 runs off the bottom, and must not stretch the axis.
        bars = np.array([np.maximum(above - half_width, 1e-300), above + half_width])
        ax.vlines(x, bars[0], bars[1], style["color"])
        trivial = over_seeds(chosen["trivial"])[0].values
        if np.isfinite(trivial).any():
            trivial_lines.append(trivial)
        floor.append((x[mean <= 0], style["color"]))
        bounded += int(np.isfinite(limit).sum())
        positive += [*limit[limit > 0], *mean[mean > 0]]
        legend.append((line, join(["measured", symbols(one.setting, selection.delay_model)])))

    name = f"bound{estimate_mark(data[0], bound)}"
    if missing := x.size * len(data) - bounded:
        name += f": not applicable at {missing} of {x.size * len(data)} points"
    legend.append(key(ax, name, linestyle="--"))
    # It is the same at every delay, and is then drawn once.
    for trivial in np.unique(trivial_lines, axis=0) if trivial_lines else ():
        ax.plot(x, trivial, linestyle=":", color="grey")
        positive += [*trivial[trivial > 0]]
    if trivial_lines:
        legend.append(key(ax, "D R T", linestyle=":", color="grey"))
    if positive:
        ax.set_ylim(min(positive) / 3, max(positive) * 2)
        ax.set_yscale("log")
        plain_ticks(ax.yaxis)
    else:
        ax.set_yticks([])
    for at, colour in floor:
        ax.plot(at, 0 * at + 0.03, "v", color=colour, transform=ax.get_xaxis_transform())
    if any(at.size for at, _ in floor):
        legend.append(key(ax, "measured ≤ 0", marker="v"))
    steps = _TIGHTEST if step_size_dims(data[0]) else ""
    title = join([published_name(label), symbols(selection.where, selection.delay_model), steps])
    if selection.total > len(data):
        title += f", first {len(data)} of {selection.total} series"
    unit = data[0][f"{bound}_bound"].attrs.get("units", "")
    x_label = axis_name(axis, selection.delay_model)
    finish(ax, title, x_label, with_unit(stored_bounds(data[0])[bound], unit), legend)


def plot_term_shares(
    results: xr.DataTree,
    ax: Axes,
    bound: str | None = None,
    axis: str = "horizon",
    *,
    algorithm: str | None = None,
    where: Where = None,
) -> None:
    """Each term's share of `bound` along `axis`, or with no `bound`, of each theorem.

    Args:
        results: what `sweep` or `load` gives.
        ax: the Matplotlib axes to draw on.
        bound: as for `plot_bound_growth`.
        axis: a swept setting.
        algorithm: a label; by default the first that has what is drawn.
        where: fixes coordinates. A setting that is left out takes its first value, which the title
            names.
    """
    data, title = select_one(results, _label(results, algorithm), where, axis if bound else "")
    if bound is None:
        theorems = stored_bounds(data, theorems_only=True)
        bars = [_terms(_tightest(data, name)["terms"]) for name in theorems]
        names = [_short_name(data, name) for name in theorems]
        x_label = ""
        y_label = "Share of the bound"
    else:
        require_choice("bound", bound, stored_bounds(data))
        data = with_axis(data, axis)
        step = -(-data.sizes[axis] // _MOST_BARS)
        terms = _tightest(data.isel({axis: slice(None, None, step)}), bound)["terms"]
        bars = [_terms(terms.isel({axis: at})) for at in range(terms.sizes[axis])]
        names = [number(value) for value in terms[axis].values]
        x_label = axis_name(axis, delay_model_of(results.attrs.get("spec", "")))
        y_label = f"Share of {_short_name(data, bound)}"
    title = join([title, _TIGHTEST if step_size_dims(data) else ""])
    finish(ax, title, x_label, y_label, draw_shares(ax, bars, names, has_own_theorems(data)))


def _short_name(group: xr.Dataset, bound: str) -> str:
    name = f"{BOUNDED[bound].lower()} bound" if has_own_theorems(group) else IN_THE_PAPER[bound]
    return name + estimate_mark(group, bound)


def _terms(terms: xr.DataArray) -> dict[str, float]:
    mean = over_seeds(terms)[0]
    return dict(zip(mean[mean.dims[0]].values.tolist(), mean.values.tolist(), strict=True))
