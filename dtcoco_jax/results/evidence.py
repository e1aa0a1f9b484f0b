"""What a set of seeds can show: means, their intervals, and when there is no interval to give."""

import tomllib
from collections.abc import Mapping
from enum import StrEnum

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

_ROUNDING = 1e-6
"""Runs on one input whose measures are this close, relatively, are the same run."""
OVERLAP_NOTE = "The seeds' windows of a recording overlap, so the intervals are too narrow."
START_MISSED = "some of its search's independent starts missed a limit"
REFERENCE_START_MISSED = "some independent starts of the reference's search missed a limit"


class Limit(float):
    """The largest mean over seeds of `measure` that counts as meeting the constraints."""

    measure: str
    bounds: dict[str, float]
    """By stored name: this limit, and then the spec's `limits`. A run must keep to them all."""

    def __new__(
        cls,
        value: float,
        measure: str = "worst_violation",
        others: Mapping[str, float] | None = None,
    ) -> "Limit":
        limit = super().__new__(cls, value)
        limit.measure = measure
        limit.bounds = {measure: float(value)}
        limit.bounds |= {name: most for name, most in (others or {}).items() if name != measure}
        return limit

    def is_clearly_exceeded(self, mean: np.ndarray, half_width: np.ndarray) -> np.ndarray:
        """By more than the interval, or by anything where there is none."""
        return np.asarray(mean - np.nan_to_num(half_width) > self)

    def excess(self, means: Mapping[str, np.ndarray]) -> np.ndarray:
        """The largest share by which a limit is exceeded: at most 0 where all are met, and NaN
        where a mean is. The excess over a limit of 0 counts as it is.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            shares = [
                (means[name] - most) / (abs(most) if 0 < abs(most) < np.inf else 1)
                for name, most in self.bounds.items()
            ]
        return np.asarray(np.max(shares, axis=0))

    def clear_excess(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether any mean exceeds its limit by more than its `_interval`."""
        exceeded = [
            Limit(most).is_clearly_exceeded(columns[name], columns[f"{name}_interval"])
            for name, most in self.bounds.items()
        ]
        return np.asarray(np.any(exceeded, axis=0))


class Evidence(StrEnum):
    """What differs from seed to seed, and so what an interval over the seeds speaks of."""

    SAMPLES = "samples"
    """The input: the ordinary case."""
    CHANCE_ALONE = "chance_alone"
    """Random delays or an algorithm's own draws, on one input."""
    SAME_INPUT = "same_input"
    """Nothing: every seed repeats one run."""
    SAME_NUMBERS = "same_numbers"
    """Nothing that shows, though the results do not record that the input is the same."""
    ONE_SEED = "one_seed"

    @property
    def gives_intervals(self) -> bool:
        return self in (Evidence.SAMPLES, Evidence.CHANCE_ALONE)


def mean_interval(values: ArrayLike, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean along `axis` and the half-width of its 95% t interval.

    A NaN among the values makes both NaN. One value has no interval, so its half-width is NaN.
    """
    from scipy.special import stdtrit

    values = np.asarray(values, np.float64)
    count = values.shape[axis]
    with np.errstate(invalid="ignore", over="ignore"):
        mean = values.mean(axis)
        if count < 2:
            return mean, mean * np.nan
        return mean, stdtrit(count - 1, 0.975) * values.std(axis, ddof=1) / np.sqrt(count)


def over_seeds(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """`mean_interval` along the dimension `seed`, with the other labels kept."""
    like = values.isel(seed=0, drop=True)
    mean, half_width = mean_interval(values.values, values.dims.index("seed"))
    return like.copy(data=mean), like.copy(data=half_width)


def measured_columns(
    by_seed: Mapping[str, ArrayLike], limit: Limit, same_input: bool
) -> dict[str, np.ndarray]:
    """Each measure's mean and `_interval` over the last axis, `meets_limit` and `clearly_over`.

    Seeds that agree in every measure are one run, so they give no interval.
    """
    values = {name: np.asarray(each, np.float64) for name, each in by_seed.items()}
    tolerance = _ROUNDING if same_input else 0
    agreements = [np.isclose(each, each[..., :1], tolerance, 0, True) for each in values.values()]
    is_one_run = np.all(agreements, axis=(0, -1))
    columns = {}
    for name, each in values.items():
        mean, half_width = mean_interval(each, -1)
        columns[name] = mean
        columns[f"{name}_interval"] = np.where(is_one_run, np.nan, half_width)
    columns["meets_limit"] = limit.excess(columns) <= 0
    columns["clearly_over"] = limit.clear_excess(columns)
    return columns


def measured_row(
    by_seed: Mapping[str, ArrayLike], limit: Limit, same_input: bool
) -> dict[str, float | bool]:
    """`measured_columns` for one row."""
    columns = measured_columns(by_seed, limit, same_input)
    return {name: value.item() for name, value in columns.items()}


def evidence_of(rows: pd.DataFrame, seed_count: int, same_input: bool) -> Evidence:
    """`rows` hold `measured_columns`."""
    if seed_count == 1:
        return Evidence.ONE_SEED
    if rows["mean_cost_interval"].notna().any():
        return Evidence.CHANCE_ALONE if same_input else Evidence.SAMPLES
    if same_input:
        return Evidence.SAME_INPUT
    return Evidence.SAME_NUMBERS if rows["mean_cost"].notna().any() else Evidence.SAMPLES


def has_same_input(results: xr.DataTree) -> bool:
    """Whether the results record that every seed meets the same input. Older ones do not."""
    return all(group.attrs.get("same_input") == 1 for group in results.children.values())


def has_overlap(results: xr.DataTree) -> bool:
    """Whether two seeds share rows of a recording that is cut into windows."""
    return bool(results.attrs.get("overlapping_windows"))


def has_windows(spec: str) -> bool:
    """Whether each seed has a window of one of the scenario's traces."""
    try:
        settings = tomllib.loads(spec).get("scenario", {}).values()
    except tomllib.TOMLDecodeError:
        return False
    return any(isinstance(s, dict) and "trace" in s and s.get("stride") != 0 for s in settings)


def delay_model_of(spec: str) -> str:
    """The name of the model by which the delay varies from slot to slot, or "" if it is fixed."""
    try:
        name = tomllib.loads(spec).get("delay_model", {}).get("name", "fixed")
    except tomllib.TOMLDecodeError:
        return ""
    return "" if name == "fixed" else str(name)
