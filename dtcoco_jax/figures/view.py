"""Choosing the part of an axis to show, so that no one series flattens the others."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from .notation import in_one_notation
from .style import plain_ticks, spans_decades


class Estimate(NamedTuple):
    """Means over seeds, with their 95% half-widths."""

    mean: np.ndarray
    half_width: np.ndarray

    @property
    def low(self) -> np.ndarray:
        return self.mean - np.nan_to_num(self.half_width)

    @property
    def high(self) -> np.ndarray:
        return self.mean + np.nan_to_num(self.half_width)

    def part(self, where: np.ndarray | slice) -> "Estimate":
        return Estimate(self.mean[where], self.half_width[where])

    def extent(self) -> np.ndarray:
        ends = np.concatenate([self.low, self.high])
        return ends[np.isfinite(ends)]

    def size(self) -> float:
        return float(np.abs(self.extent()).max(initial=0))

    def within(self, reach: float) -> "Estimate":
        """With no interval where that goes beyond `reach`, and so would cover the figure."""
        is_beyond = np.abs(self.mean) + self.half_width > reach
        return Estimate(self.mean, np.where(is_beyond, np.nan, self.half_width))


def reach_of(series: Sequence[Estimate], factor: float = 10) -> float:
    """The size beyond which nothing is shown.

    It is infinite unless some series are `factor` times as large as all of a majority, whose
    differences they would hide.
    """
    rising = sorted(one.size() for one in series if one.extent().size)
    for count in range(len(rising) // 2 + 1, len(rising)):
        if rising[count] > factor * rising[count - 1] > 0:
            return 1.5 * rising[count - 1]
    return np.inf


def fit_view(
    ax: Axes,
    series: Sequence[Estimate],
    reach: float,
    references: Sequence[np.ndarray] = (),
    *,
    along: Literal["x", "y"] = "y",
    spread: Sequence[float] | None = None,
) -> list[str]:
    """Sets the scale, limits and ticks. Gives a remark for each series that leaves the scale.

    The axis is logarithmic if `spread` spans decades; by default, that is every mean.
    """
    axis = ax.xaxis if along == "x" else ax.yaxis
    set_scale = ax.set_xscale if along == "x" else ax.set_yscale
    set_limits = ax.set_xlim if along == "x" else ax.set_ylim
    is_runaway = [one.size() > reach for one in series]
    rest = [one for one, is_off in zip(series, is_runaway, strict=True) if not is_off]
    if any(is_runaway):
        # A series that blows up at a long delay may still be the best at a short one.
        near = [one.mean[np.abs(one.mean) <= reach] for one in series]
        shown = np.concatenate([*(one.extent() for one in rest), *near, *references])
        set_limits(*_padded(axis, shown))
    elif spans_decades([m for one in series for m in one.mean] if spread is None else spread):
        set_scale("log")
    plain_ticks(axis)
    return [
        _remark(one, reach) if is_off else ""
        for one, is_off in zip(series, is_runaway, strict=True)
    ]


def cut_transient(ax: Axes, settled: Sequence[np.ndarray]) -> None:
    """The first slots' means can dwarf all later ones, so they may leave a linear y axis."""
    values = np.concatenate([[], *settled])
    values = values[np.isfinite(values)]
    if ax.get_yscale() != "linear" or not ax.get_autoscaley_on() or not values.size:
        return
    span = np.ptp(values)
    low, high = ax.get_ylim()
    if high - low > 4 * span > 0:
        ax.set_ylim(max(low, values.min() - span / 2), min(high, values.max() + span / 2))


def _padded(axis: Axis, values: np.ndarray) -> list[float]:
    scale = axis.get_transform()
    places = scale.transform(values[values > 0] if axis.get_scale() == "log" else values)
    low = np.nanmin(places)
    high = np.nanmax(places)
    margin = 0.08 * ((high - low) or abs(high))
    return list(scale.inverted().transform(np.array([low - margin, high + margin])))


def _remark(series: Estimate, reach: float) -> str:
    means = series.mean[np.isfinite(series.mean)]
    (farthest,) = in_one_notation([float(f"{means[np.abs(means).argmax()]:.2g}")], 2)
    if np.abs(means).max() <= reach:
        return "its interval is off the scale"
    return f"off the scale, to {farthest}"
