"""A stored bound beside what it limits: when a run is above it, and when it says nothing."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..core import Quantity
from .theorems import REGRETS

_ROUNDINGS = 16
_FINEST = 1e-8
"""A benchmark meets its constraints only to a tolerance, even in float64."""


def has_own_theorems(group: xr.Dataset) -> bool:
    """Whether its bounds are the algorithm's own, and not the paper's."""
    return group.attrs.get("theorems") == "own"


def measure_name(bound: str) -> str:
    """The stored variable that `bound` limits."""
    others = {"violation": "worst_violation", "lemma6": "worst_violation", "queue": "peak_queue"}
    return others.get(bound, bound)


def measured(group: xr.Dataset, bound: str) -> xr.DataArray:
    """What `bound` limits, for each run."""
    name = measure_name(bound)
    values = group[name].astype(float)
    return values * group["horizon"] if name == "worst_violation" else values


def trivial_bound(group: xr.Dataset, bound: str) -> xr.DataArray:
    """D R T, which no regret exceeds. It is NaN for any other measure, and with a state."""
    if bound not in REGRETS or group.attrs.get("has_state") or not {"D", "R"} <= {*group}:
        return xr.DataArray(np.nan)
    return group["D"] * group["R"] * group["horizon"]


def allowance(
    dtype: np.dtype | type[np.floating], summed_size: Quantity, limit: Quantity
) -> Quantity:
    """How far above `limit` rounding may carry a sum whose parts have this total size."""
    rounding = float(np.finfo(dtype).eps)
    # The second part is for what gathers inside an algorithm, as in a queue.
    return max(_ROUNDINGS * rounding, _FINEST) * summed_size + rounding**0.5 * abs(limit)


def is_above(
    group: xr.Dataset, bound: str, sizes: Mapping[str, xr.DataArray] | None = None
) -> xr.DataArray:
    """The runs above `bound` by more than rounding and the benchmark's gap.

    `sizes` has what results do not hold: the size of one slot's `loss` and `constraint`, which may
    cancel in a mean, and the largest size of a `decision`.
    """

    def size(name: str, among: Mapping[str, xr.DataArray] | xr.Dataset = group) -> xr.DataArray:
        return abs(among[name]).fillna(0) if name in among else xr.DataArray(0.0)

    sizes = sizes or {}
    reach = size("R") + size("decision", sizes)
    if bound in REGRETS:
        benchmark = bound.replace("regret", "benchmark")
        gap = size(f"{benchmark}_gap")
        part = size("mean_cost") + size(f"{benchmark}_cost") + size("loss", sizes)
        part = part + size("D") * reach
    else:
        gap = xr.DataArray(0.0)
        part = size("G") + size("constraint", sizes) + size("beta") * reach
        part = part * (group.sizes.get("constraint", 1) if bound == "hard_violation" else 1)
    limit = group[f"{bound}_bound"]
    horizon = group["horizon"]
    room = allowance(group["mean_cost"].dtype, part * horizon, limit) + gap * horizon
    above: xr.DataArray = measured(group, bound) - limit > room
    return above.transpose(*limit.dims)


def exceeded(group: xr.Dataset, bound: str) -> xr.DataArray:
    """The counterexamples. Older results do not store them."""
    name = f"{bound}_bound_exceeded"
    return group[name] if name in group else is_above(group, bound)
