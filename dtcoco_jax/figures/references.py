"""What algorithms are held against in a figure: the benchmarks and the limits."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..display import number
from ..results import Limit
from .style import Legend


class Look(NamedTuple):
    name: str
    dashes: str | tuple[int, tuple[int, ...]]
    marker: str


BENCHMARK_LOOKS = {
    "dynamic": Look("dynamic benchmark", ":", "_"),
    "long_term_static": Look("best fixed decision, long-term", (0, (5, 2)), "+"),
    "long_term_dynamic": Look("least cost (P1)", (0, (4, 1, 1, 1)), "x"),
}


def is_shared(data: list[xr.Dataset], name: str) -> bool:
    """Whether one benchmark serves every series, which it does not across scenario settings."""
    return all(name in one and one[name].variable.equals(data[0][name].variable) for one in data)


def draw_limit(ax: Axes, limit: Limit, measure: str, *, upright: bool = False) -> Legend:
    """A line at the limit on `measure`, unless there is none or it lies far from all else."""
    bound = limit.bounds.get(measure, np.inf)
    low, high = ax.get_xlim() if upright else ax.get_ylim()
    is_log = (ax.get_xscale() if upright else ax.get_yscale()) == "log"
    if not 2 * low - high < bound < 2 * high - low or (is_log and bound <= 0):
        return []
    draw = ax.axvline if upright else ax.axhline
    line = draw(bound, color="#555555", linewidth=0.6, zorder=1.5)
    if not low < bound < high:
        margin = 0 if is_log else 0.05 * (high - low)
        set_limits = ax.set_xlim if upright else ax.set_ylim
        set_limits(min(low, bound - margin), max(high, bound + margin))
    return [(line, f"limit, {number(bound)}")]
