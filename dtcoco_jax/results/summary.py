"""Means over seeds, and the best step sizes of a sweep."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core import Status
from ..errors import InputError, require_choice

SUMMARISED = ("mean_cost", "worst_violation", "mean_violation")
CHOSEN = "is chosen"
"""A variable that marks step sizes which were chosen elsewhere. No setting can have this name."""
COLUMNS = (
    "step_sizes",
    *(name + suffix for name in (*SUMMARISED, "hard_violation") for suffix in ("", "_interval")),
    "meets_limit",
    "note",
)


class Limit(float):
    """The largest mean over seeds of `measure` that counts as meeting the constraints."""

    measure = "worst_violation"


class Choice(NamedTuple):
    """Arrays over a group's setting dimensions."""

    positions: dict[str, xr.DataArray]
    """For `isel`: the chosen position along each step-size dimension."""
    found: xr.DataArray
    """Whether any step sizes were sound on every seed. If not, `positions` means nothing."""
    meets_limit: xr.DataArray


def mean_interval(values: Any, axis: int = 0) -> tuple[Any, Any]:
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


def groups(results: xr.DataTree) -> dict[str, xr.Dataset]:
    """Each algorithm's results, by label."""
    return {str(label): node.to_dataset() for label, node in results.children.items()}


def step_size_names(group: xr.Dataset) -> list[str]:
    return [name for name in group.attrs["step_sizes"].split() if name in group.variables]


def step_size_dims(group: xr.Dataset) -> list[str]:
    return [name for name in step_size_names(group) if name in group["status"].dims]


def setting_dims(group: xr.Dataset) -> list[str]:
    """The dimensions of a run other than the seed and the step sizes."""
    left_out = {"seed", *step_size_names(group)}
    return [str(name) for name in group["status"].dims if name not in left_out]


def limit_of(
    results: xr.DataTree, violation_limit: float | None = None, violation_measure: str | None = None
) -> Limit:
    limit = Limit(results.attrs["violation_limit"] if violation_limit is None else violation_limit)
    if np.isnan(limit):
        raise InputError("violation_limit is NaN. Give a number, or inf for no limit.")
    limit.measure = violation_measure or results.attrs.get("violation_measure", Limit.measure)
    stored = [
        m
        for m in (Limit.measure, "hard_violation")
        if all(m in g for g in results.children.values())
    ]
    require_choice("violation_measure", limit.measure, stored)
    return limit


def sound_mean(group: xr.Dataset, measure: str) -> xr.DataArray:
    """The mean over seeds in float64. NaN unless every seed is sound: survivors would flatter."""
    like = group[measure].isel(seed=0, drop=True)
    return like.copy(data=_sound_mean(group, measure, like.dims))


def _sound_mean(group: xr.Dataset, measure: str, dims: Sequence[Hashable]) -> np.ndarray:
    values, status = (
        group.variables[n].transpose("seed", *dims).values for n in (measure, "status")
    )
    with np.errstate(invalid="ignore"):
        return np.where((status == Status.SOUND).all(0), values.mean(0, dtype=np.float64), np.nan)


def preference(cost: Any, violation: Any, limit: float) -> np.ndarray:
    """Indices along the last axis, best first: by cost within `limit`, then by violation."""
    sound = np.isfinite(cost) & ~np.isnan(violation)
    excess = np.where(violation <= limit, -np.inf, violation)
    return np.lexsort((cost, excess, ~sound))


def choose(group: xr.Dataset, limit: Limit) -> Choice:
    """The cheapest step sizes within `limit`, or else the least violating, for each setting."""
    settings, steps = setting_dims(group), step_size_dims(group)
    shape = [group.sizes[name] for name in settings]
    cost, violation = (
        _sound_mean(group, name, settings + steps).reshape(*shape, -1)
        for name in ("mean_cost", limit.measure)
    )
    if CHOSEN in group:
        marks = group[CHOSEN].transpose(*settings, *steps).values.reshape(*shape, -1)
        cost = np.where(marks, cost, np.nan)
    sound = np.isfinite(cost) & ~np.isnan(violation)
    within = sound & (violation <= limit)
    best = preference(cost, violation, limit)[..., 0]
    indices = np.unravel_index(best, [group.sizes[name] for name in steps]) if steps else ()
    return Choice(
        {name: xr.DataArray(at, dims=settings) for name, at in zip(steps, indices, strict=True)},
        xr.DataArray(sound.any(-1), dims=settings),
        xr.DataArray(within.any(-1), dims=settings),
    )


def best_step_sizes(
    results: xr.DataTree, violation_limit: float | None = None, violation_measure: str | None = None
) -> pd.DataFrame:
    """One row for each algorithm, delay and other swept setting.

    It holds the step sizes of lowest mean cost among those that are sound on every seed and whose
    mean `violation_measure` is at most the limit; by default both are the sweep's. Where none is
    within it, the row holds the least violating ones and `meets_limit` is False. An `_interval` is
    a 95% half-width over seeds. A step size that a rule sets differently for each seed is NaN.

    Args:
        results: what `sweep` or `load` gives.
        violation_limit: in place of the sweep's own limit.
        violation_measure: "worst_violation" or "hard_violation", in place of the sweep's.

    Returns:
        A pandas table. Its column `step_sizes` holds a dict for each row.

    Examples:
        >>> spec = {"horizon": 200, "seeds": 4, "regret": False, "scenario": {"name": "tracking"}}
        >>> spec["algorithm"] = {"dtc_oco": {"alpha": [1, 10]}, "clasp": {"step": [0.1, 1]}}
        >>> dtc.best_step_sizes(dtc.sweep(spec))["algorithm"].tolist()
        ['dtc_oco', 'clasp']
    """
    limit = limit_of(results, violation_limit, violation_measure)
    table = pd.concat(
        [best_rows(label, group, limit) for label, group in groups(results).items()],
        ignore_index=True,
    )
    return table[
        [*(name for name in table if name not in COLUMNS), *(c for c in COLUMNS if c in table)]
    ]


def column_names(theirs: Iterable[str], ours: Iterable[str]) -> dict[str, str]:
    """For each of the user's names, its column: with `_setting` added if the table has its own."""
    columns, ours = {name: name for name in theirs}, set(ours)
    for name in [name for name in columns if name in ours]:
        column = name
        while column in (*ours, *columns.values()):
            column += "_setting"
        columns[name] = column
    return columns


def best_rows(
    label: str, group: xr.Dataset, limit: Limit, also: Sequence[str] = ()
) -> pd.DataFrame:
    """`also` names the columns that the caller will add."""
    choice = choose(group, limit)
    settings = setting_dims(group)
    status = group["status"].variable
    positions = {name: at.variable for name, at in choice.positions.items()}
    found, meets_limit = choice.found.values.ravel(), choice.meets_limit.values.ravel()

    def chosen(name: str) -> np.ndarray:
        """Shape (rows, seeds)."""
        values = group[name].variable.set_dims(dict(status.sizes)).to_base_variable().compute()
        picked = values.isel(positions).transpose(*settings, "seed")
        return picked.values.reshape(found.size, -1)

    columns: dict[str, Any] = {"algorithm": [label] * found.size}
    for name, column in column_names([*settings, "delay"], (*COLUMNS, "algorithm", *also)).items():
        columns[column] = chosen(name)[:, 0]

    steps = {}
    for name in step_size_names(group):
        values = chosen(name).astype(float)
        if not np.isnan(values).all():
            steps[name] = np.where((values == values[:, :1]).all(1), values[:, 0], np.nan).tolist()
    columns["step_sizes"] = [
        {name: values[row] for name, values in steps.items()} if found[row] else {}
        for row in range(found.size)
    ]
    for name in dict.fromkeys((*SUMMARISED, limit.measure)):
        values = np.where(found[:, None], chosen(name), np.nan)
        columns[name], columns[f"{name}_interval"] = mean_interval(values, 1)

    unfinished = (status == Status.MISSING).any(["seed", *positions]).values.ravel()
    notes = {
        "no step sizes are sound on every seed": ~found & ~unfinished,
        "none meets the limit; the least violating is shown": found & ~meets_limit,
        "some runs are not computed yet": unfinished,
    }
    for name, at in positions.items():
        grid = group[name].values
        value = grid[at.values.ravel()]
        at_edge = ((value == grid.min()) & (value != 0)) | (value == grid.max())
        notes[f"{name} is at the edge of its range"] = found & at_edge & (grid.size > 2)
    edges = [holds for note, holds in notes.items() if "edge" in note]
    notes["dtcoco tune SPEC --widen --out DIR searches further"] = np.any(
        [found & False, *edges], 0
    )
    columns["meets_limit"] = meets_limit
    columns["note"] = [
        "; ".join(note for note, holds in notes.items() if holds[row]) for row in range(found.size)
    ]
    return pd.DataFrame(columns)
