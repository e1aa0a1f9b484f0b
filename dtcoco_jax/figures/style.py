"""Colours, scales and text that every figure shares."""

import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rcParams, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from ..display import number, printable
from .notation import OneNotation, drawable, in_one_notation

# Okabe and Ito's palette, with grey in place of black, which the benchmarks use.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#B8A900")
MARKERS = ("o", "s", "^", "D", "P", "X", "p", "h")
DASHES = ("-", (0, (5, 1.5)), (0, (4, 1, 1, 1)), (0, (2, 1)))
SYMBOLS = {"alpha": "α", "eta": "η", "gamma": "γ", "delay": "τ", "horizon": "T"}
NOTHING = "No step sizes have a sound, defined result on every seed."
_AXIS_NAMES = {
    "delay": "Delay τ (slots)",
    "horizon": "Horizon T (slots)",
    "forecast_error": "Forecast error",
    "forecast_lag": "Forecast lag (slots)",
}
_LINE_LENGTH = 54
# What fits along the x axis of a figure that is one column wide.
_AXIS_LETTERS = 44
_AXIS_LINES = 14

Legend = list[tuple[Artist, str]]
Style = dict[str, Any]
"""Keyword arguments for Matplotlib."""
_OVER_LIMIT: dict[bool, tuple[str, Style]] = {
    True: ("over the limit", {"markerfacecolor": "white"}),
    False: (
        "perhaps over the limit",
        {"fillstyle": "left", "markerfacecoloralt": "white", "markersize": 6},
    ),
}


def plain(text: object, width: int = _LINE_LENGTH) -> str:
    """Wrapped text that matplotlib draws as it is. A glyph that no font has becomes its code."""
    text = printable(text)
    if not text.isascii():
        known = zip(text, drawable(text), strict=True)
        text = "".join(char if is_known else ascii(char)[1:-1] for char, is_known in known)
    lines = textwrap.wrap(text.replace(" = ", "\0=\0"), width, max_lines=4, placeholder=" ...")
    return "\n".join(lines).replace("\0", " ").replace("$", r"\$")


def axis_name(name: str, delay_model: str = "") -> str:
    if name == "delay" and delay_model:
        return f"Mean delay τ (slots, {delay_model})"
    return _AXIS_NAMES.get(name, SYMBOLS.get(name, name.replace("_", " ")))


def look(index: int) -> Style:
    """A series' colour and marker. The marker tells series apart in grey too."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def spans_decades(values: ArrayLike, factor: float = 30) -> bool:
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > factor * values.min())


def plain_ticks(axis: Axis, most: int = 6) -> None:
    """Ticks without offsets, which are easy to misread, or mathtext, which is slow."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log":
        narrow = high < 100 * low and most >= 5
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if narrow else (1,), numticks=most + 1)
        )
    elif axis.get_scale() == "linear":
        axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(OneNotation())
    axis.set_minor_locator(ticker.NullLocator())


def label_ticks(
    axis: Axis, positions: ArrayLike, values: Collection[object], most: int = 8, width: int = 14
) -> None:
    """Ticks at a sweep's own values. Numbers are thinned to fit, but no name can be guessed."""
    across = axis.axis_name == "x"  # type: ignore[attr-defined]
    if all(np.asarray(value).dtype.kind in "iuf" for value in values):
        labels = in_one_notation(np.array(list(values), float).tolist(), 3)
        if across:
            most = min(most, max(2, _AXIS_LETTERS // (1 + max(map(len, labels)))))
        step = -(-len(labels) // most)
        axis.set_ticks(np.asarray(positions)[::step], labels[::step])
    else:
        labels = [plain(number(value), width) for value in values]
        axis.set_ticks(positions, labels, **(_style_to_fit(labels) if across else {}))
    axis.set_minor_locator(ticker.NullLocator())


def _style_to_fit(names: list[str]) -> Style:
    """Names that would touch along the x axis are turned, and if need be made smaller."""
    between_neighbours = np.convolve(list(map(_length, names)), [0.5, 0.5])
    if len(names) * (1 + between_neighbours.max()) <= _AXIS_LETTERS:
        return {}
    lines = len(names) * max(len(name.splitlines()) for name in names)
    return {"rotation": 90, "size": rcParams["font.size"] * min(1, _AXIS_LINES / lines)}


def _length(label: str) -> int:
    return max(map(len, label.splitlines()), default=0)


def _depth(label: Text) -> float:
    """How far a label of the x axis reaches down, in points."""
    text = label.get_text()
    ems = 0.62 * _length(text) if label.get_rotation() else 1.2 * text.count("\n") + 1
    return ems * float(label.get_fontsize())


def sweep_axis(ax: Axes, values: np.ndarray, factor: float = 12) -> np.ndarray:
    """Sets the x axis up for a swept coordinate, and gives each value's position on it.

    The scale is logarithmic where the values span more than `factor`. A 0 keeps its place.
    """
    if values.dtype.kind not in "iuf":
        positions = np.arange(values.size, dtype=float)
        ax.set_xlim(-0.5, values.size - 0.5)
        label_ticks(ax.xaxis, positions, values)
        return positions
    positions = values.astype(float)
    positive = positions[positions > 0]
    if spans_decades(positive, factor) and positions.min() >= 0:
        if positive.size == positions.size:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive.min(), linscale=0.4)
    order = np.argsort(positions)
    # Drop the ticks that would print on top of the one before.
    place = ax.xaxis.get_transform().transform(positions[order]).ravel()
    kept = [0]
    for index in range(1, place.size):
        if place[index] - place[kept[-1]] > 0.11 * np.ptp(place):
            kept.append(index)
    label_ticks(ax.xaxis, positions[order[kept]], values[order[kept]])
    return positions


def finish(ax: Axes, title: str, x_label: str, y_label: str, legend: Legend) -> None:
    ax.set_title(plain(title), fontsize="medium")
    ax.set_xlabel(plain(x_label))
    ax.set_ylabel(plain(y_label, 38))
    if legend:
        handles, labels = zip(*legend, strict=True)
        texts = [plain(label) for label in labels]
        longest = max(map(len, texts))
        columns = 3 if longest <= 12 else 2 if longest <= 25 else 1
        # Older matplotlib drops entries that start with an underscore, so the text comes second.
        drawn = ax.legend(
            handles,
            ["-"] * len(texts),
            ncols=columns,
            fontsize="small",
            loc="upper center",
            frameon=False,
        )
        # Beneath the axis and its label, where it hides no curve.
        ticks = max(map(_depth, ax.get_xticklabels() or [ax.xaxis.label]))
        drop = (2.2 * rcParams["font.size"] + ticks) / 72
        drawn.set_bbox_to_anchor((0.5, 0), offset_copy(ax.transAxes, ax.get_figure(), y=-drop))  # type: ignore[arg-type]
        for entry, text in zip(drawn.get_texts(), texts, strict=True):
            entry.set_text(text)


def say(ax: Axes, message: str) -> None:
    """Explains why the axes are empty."""
    ax.text(0.5, 0.5, plain(message, 36), ha="center", va="center", transform=ax.transAxes)
    ax.set_xticks([])
    ax.set_yticks([])


def key(ax: Axes, label: str, **style: Any) -> tuple[Artist, str]:
    """A legend entry that stands for no one line."""
    style.setdefault("color", "black")
    style.setdefault("linestyle", "none")
    return ax.plot([], [], **style)[0], label


def mark_over_limit(
    ax: Axes, x: np.ndarray, y: np.ndarray, meets: ArrayLike, clearly_over: ArrayLike, style: Style
) -> set[bool]:
    """Hollows the markers that are clearly over the limit, and half hollows those that may be.

    Gives the values of `clearly_over` that were drawn, for `over_limit_keys`.
    """
    over = ~np.asarray(meets, bool) & np.isfinite(x) & np.isfinite(y)
    drawn = set()
    for is_clear, (_, face) in _OVER_LIMIT.items():
        marked = over & (np.asarray(clearly_over, bool) == is_clear)
        if marked.any():
            ax.plot(x[marked], y[marked], ls="none", rasterized=x.size > 500, **style | face)
            drawn.add(is_clear)
    return drawn


def mark_rows_over_limit(
    ax: Axes, x: np.ndarray, y: np.ndarray, rows: pd.DataFrame, style: Style
) -> set[bool]:
    clearly_over = rows["clearly_over"].to_numpy() if "clearly_over" in rows else True
    return mark_over_limit(ax, x, y, rows["meets_limit"], clearly_over, style)


def over_limit_keys(ax: Axes, drawn: set[bool]) -> Legend:
    return [
        key(ax, label, marker="o", **face)
        for is_clear, (label, face) in _OVER_LIMIT.items()
        if is_clear in drawn
    ]


def remarked(name: str, *remarks: str) -> str:
    return f"{name} ({join(remarks)})" if any(remarks) else name


def join(parts: Sequence[str]) -> str:
    return ", ".join(part for part in parts if part)
