"""The best step sizes of a sweep."""

import itertools
import json
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core import Status
from ..errors import InputError, require_choice
from .evidence import Limit, evidence_of, has_overlap, has_same_input, measured_columns
from .variables import FOR_REGRET, MEASURES

SUMMARISED = ("mean_cost", "worst_violation", "mean_violation")
CHOSEN = "is chosen"
"""A variable that marks step sizes which were chosen elsewhere. No setting can have this name."""
COLUMNS = (
    "step_sizes",
    *(name + suffix for name in (*SUMMARISED, "hard_violation") for suffix in ("", "_interval")),
    "meets_limit",
    "clearly_over",
    "note",
)
WIDEN_ADVICE = "dtcoco tune SPEC --widen --out DIR searches further"
SET_WIDEN = "set widen = true"
RAISE_BUDGET = "raise the budget"
ADD_SEEDS = "add seeds"
LOWER_LIMIT = "tune to a lower limit"
CHANGE_INTERVALS = "change the intervals"
ADVICE = frozenset(
    {WIDEN_ADVICE, SET_WIDEN, RAISE_BUDGET, ADD_SEEDS, LOWER_LIMIT, CHANGE_INTERVALS}
)
"""The parts of a note that tell the user what to do, and so have no place in a paper."""
SEARCH_IN_DOUBT = "the search's independent starts disagree by more than this difference"
PERHAPS_OVER = "over the limit by less than its interval"

Notes = dict[str, np.ndarray]
"""For each note, the rows for which it holds."""


class Choice(NamedTuple):
    """Arrays over a group's setting dimensions."""

    positions: dict[str, xr.DataArray]
    """For `isel`: the chosen position along each step-size dimension."""
    found: xr.DataArray
    """Whether any step sizes were sound on every seed. If not, `positions` means nothing."""
    meets_limit: xr.DataArray


def groups(results: xr.DataTree) -> dict[str, xr.Dataset]:
    """Each algorithm's results, by label."""
    return {str(label): node.to_dataset() for label, node in results.children.items()}


def first_group(results: xr.DataTree) -> xr.Dataset:
    """For what all algorithms share: seeds, horizons and units."""
    return next(iter(results.children.values())).to_dataset()


def seeds_of(results: xr.DataTree) -> list[int]:
    return list(first_group(results)["seed"].values.tolist())


def step_size_names(group: xr.Dataset) -> list[str]:
    return [name for name in group.attrs["step_sizes"].split() if name in group.variables]


def step_size_dims(group: xr.Dataset) -> list[str]:
    return [name for name in step_size_names(group) if name in group["status"].dims]


def has_choice(group: xr.Dataset) -> bool:
    """Whether there are several step sizes to choose from."""
    return any(group.sizes[name] > 1 for name in step_size_dims(group))


def setting_dims(group: xr.Dataset) -> list[str]:
    """The dimensions of a run other than the seed and the step sizes."""
    left_out = {"seed", *step_size_names(group)}
    return [str(name) for name in group["status"].dims if name not in left_out]


def limit_of(
    results: xr.DataTree, violation_limit: float | None = None, violation_measure: str | None = None
) -> Limit:
    value = results.attrs["violation_limit"] if violation_limit is None else violation_limit
    measure = violation_measure or results.attrs.get("violation_measure", "worst_violation")
    limit = Limit(value, measure, json.loads(results.attrs.get("limits", "{}")))
    if np.isnan(limit):
        raise InputError("violation_limit is NaN. Give a number, or inf for no limit.")
    stored = [
        name
        for name in ("worst_violation", "hard_violation")
        if all(name in group for group in results.children.values())
    ]
    require_choice("violation_measure", measure, stored)
    return limit


def require_limitable(names: Iterable[str], own: Iterable[str], regret: Sequence[str]) -> None:
    """Each name must be one number for each run, with these `own` measures and benchmarks."""
    stored = [name for name, variable in MEASURES.items() if not variable.dims]
    stored += [*own, *(f"{kind}_regret" for kind in regret)]
    stored += [*FOR_REGRET, "feasible_dynamic_regret", "competitive_ratio"] * ("dynamic" in regret)
    for name in names:
        require_choice("name in limits:", name, stored)


def over_limits(group: xr.Dataset, limit: Limit) -> tuple[xr.DataArray, xr.DataArray]:
    """Where a mean over seeds exceeds its limit, and where by more than its interval."""
    like = group["status"].isel(seed=0, drop=True)
    sound = group["status"] == Status.SOUND
    by_seed = {
        name: group[name].where(sound).transpose(*like.dims, "seed").values for name in limit.bounds
    }
    columns = measured_columns(by_seed, limit, same_input=False)
    return like.copy(data=limit.excess(columns) > 0), like.copy(data=columns["clearly_over"])


def sound_mean(group: xr.Dataset, measure: str) -> xr.DataArray:
    """The mean over seeds in float64. NaN unless every seed is sound: survivors would flatter."""
    like = group[measure].isel(seed=0, drop=True)
    return like.copy(data=_sound_mean(group, measure, like.dims))


def _sound_mean(group: xr.Dataset, measure: str, dims: Sequence[Hashable]) -> np.ndarray:
    values = group.variables[measure].transpose("seed", *dims).values
    status = group.variables["status"].transpose("seed", *dims).values
    with np.errstate(invalid="ignore"):
        return np.where((status == Status.SOUND).all(0), values.mean(0, dtype=np.float64), np.nan)


def preference(cost: np.ndarray, violation: np.ndarray, limit: float) -> np.ndarray:
    """Indices along the last axis, best first: by cost within `limit`, then by violation."""
    sound = np.isfinite(cost) & ~np.isnan(violation)
    excess = np.where(violation <= limit, -np.inf, violation)
    return np.lexsort((cost, excess, ~sound))


def choose(group: xr.Dataset, limit: Limit) -> Choice:
    """The cheapest step sizes within all limits, or else the least over them, for each setting."""
    settings = setting_dims(group)
    steps = step_size_dims(group)
    shape = [group.sizes[name] for name in settings]
    cost = _sound_mean(group, "mean_cost", settings + steps).reshape(*shape, -1)
    means = {name: _sound_mean(group, name, settings + steps) for name in limit.bounds}
    excess = limit.excess(means).reshape(*shape, -1)
    if CHOSEN in group:
        marks = group[CHOSEN].transpose(*settings, *steps).values.reshape(*shape, -1)
        cost = np.where(marks, cost, np.nan)
    is_undefined = np.isnan(excess) & ~np.isnan(means[limit.measure]).reshape(excess.shape)
    excess = np.where(is_undefined, np.inf, excess)  # a regret with no benchmark meets no limit
    sound = np.isfinite(cost) & ~np.isnan(excess)
    within = sound & (excess <= 0)
    best = preference(cost, excess, 0)[..., 0]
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
    mean `violation_measure` is at most the limit; by default both are the sweep's. The spec's
    `limits` hold too. Where none is within them all, the row holds the least violating ones and
    `meets_limit` is False. An `_interval` is a 95% half-width over seeds, and NaN where they all
    repeat one run. A row is `clearly_over` if it exceeds a limit by more than its interval. A step
    size that a rule sets differently for each seed is NaN.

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
    same_input = has_same_input(results)
    parts = []
    columns = list(dict.fromkeys([*COLUMNS[:-3], *limit_columns(limit), *COLUMNS[-3:]]))
    for label, group in groups(results).items():
        choice = choose(group, limit)
        names = dict.fromkeys((*SUMMARISED, *limit.bounds))
        by_seed = {name: chosen_runs(group, choice, name) for name in names}
        rows = chosen_rows(label, group, choice, columns).assign(
            **measured_columns(by_seed, limit, same_input)
        )
        none_within = (choice.found & ~choice.meets_limit).values.ravel() & has_choice(group)
        notes = {
            "none meets the limit, so the least violating is shown": none_within,
            **limit_notes(rows, limit, none_within),
            **choice_notes(group, choice),
        }
        parts.append(rows.assign(note=joined_notes(notes)))
    table = pd.concat(parts, ignore_index=True)
    labels = [name for name in table if name not in columns]
    table = table[[*labels, *(name for name in columns if name in table)]]
    table.attrs["evidence"] = evidence_of(table, len(seeds_of(results)), same_input).value
    table.attrs["limits"] = limit.bounds
    table.attrs["overlapping_windows"] = has_overlap(results)
    return table


def limit_columns(limit: Limit) -> list[str]:
    return [name + suffix for name in limit.bounds for suffix in ("", "_interval")]


def column_names(theirs: Iterable[str], ours: Iterable[str]) -> dict[str, str]:
    """For each of the user's names, its column: with `_setting` added if the table has its own."""
    columns = {name: name for name in theirs}
    ours = set(ours)
    for name in [name for name in columns if name in ours]:
        column = name
        while column in (*ours, *columns.values()):
            column += "_setting"
        columns[name] = column
    return columns


def setting_columns(table: pd.DataFrame) -> list[str]:
    """The columns that tell one algorithm's rows apart, such as the delay."""
    return list(table.columns[1 : list(table.columns).index("step_sizes")])


def _at_choice(group: xr.Dataset, choice: Choice, name: str) -> np.ndarray:
    """Shape (settings, seeds)."""
    sizes = dict(group["status"].sizes)
    values = group[name].variable.set_dims(sizes).to_base_variable().compute()
    picked = values.isel({step: at.variable for step, at in choice.positions.items()})
    return picked.transpose(*setting_dims(group), "seed").values.reshape(choice.found.size, -1)


def chosen_runs(group: xr.Dataset, choice: Choice, measure: str) -> np.ndarray:
    """`measure` at the chosen step sizes, of shape (settings, seeds). NaN if not sound."""
    sound = _at_choice(group, choice, "status") == Status.SOUND
    found = choice.found.values.reshape(-1, 1)
    return np.where(sound & found, _at_choice(group, choice, measure).astype(float), np.nan)


def chosen_rows(
    label: str, group: xr.Dataset, choice: Choice, also: Sequence[str] = ()
) -> pd.DataFrame:
    """The algorithm, the settings and the step sizes. `also` names further columns to come."""
    found = choice.found.values.ravel()
    rows = pd.DataFrame({"algorithm": [label] * found.size})
    columns = column_names([*setting_dims(group), "delay"], (*COLUMNS, "algorithm", *also))
    for name, column in columns.items():
        rows[column] = _at_choice(group, choice, name)[:, 0]
    steps = {}
    for name in step_size_names(group):
        values = _at_choice(group, choice, name).astype(float)
        if not np.isnan(values).all():
            same_for_all_seeds = (values == values[:, :1]).all(1)
            steps[name] = np.where(same_for_all_seeds, values[:, 0], np.nan).tolist()
    step_sizes = [
        {name: values[row] for name, values in steps.items()} if found[row] else {}
        for row in range(found.size)
    ]
    return rows.assign(step_sizes=pd.Series(step_sizes, dtype=object))


def limit_notes(
    rows: pd.DataFrame, limit: Limit, already_said: np.ndarray, where: str = ""
) -> Notes:
    is_measured = rows["mean_cost"].notna().to_numpy()
    is_over = (rows[list(limit.bounds)] > list(limit.bounds.values())).any(axis=1)
    notes = {
        f"over the limit{where}": rows["clearly_over"].to_numpy() & ~already_said,
        PERHAPS_OVER: (is_over & ~rows["clearly_over"]).to_numpy(),
    }
    for name, most in limit.bounds.items() if len(limit.bounds) > 1 else ():
        notes[above_note(name, most)] = rows[name].to_numpy() > most
        is_undefined = is_measured & rows[name].isna().to_numpy()
        notes[f"{name} is undefined, so it meets no limit"] = is_undefined
    return notes


def above_note(name: str, most: float) -> str:
    """Where there are several limits, it tells which one is exceeded."""
    return f"{name} is above {most:g}"


def choice_notes(group: xr.Dataset, choice: Choice) -> Notes:
    found = choice.found.values.ravel()
    missing = group["status"].variable == Status.MISSING
    unfinished = missing.any(["seed", *choice.positions]).values.ravel()
    notes = {
        "no step sizes are sound on every seed": ~found & ~unfinished,
        "some runs are not computed yet": unfinished,
    }
    at_any_edge = np.zeros_like(found)
    for name, position in choice.positions.items():
        grid = group[name].values
        value = grid[position.values.ravel()]
        at_end = ((value == grid.min()) & (value != 0)) | (value == grid.max())
        at_edge = found & at_end & (grid.size > 2)
        notes[f"{name} is at the edge of its range"] = at_edge
        at_any_edge |= at_edge
    return notes | {WIDEN_ADVICE: at_any_edge}


def joined_notes(notes: Notes) -> list[str]:
    by_row = zip(*notes.values(), strict=True)
    return ["; ".join(itertools.compress(notes, holds)) for holds in by_row]
