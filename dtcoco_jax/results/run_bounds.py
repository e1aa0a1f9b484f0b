"""The bounds that an algorithm's `theorems` states for each stored run.

They follow from stored numbers alone, so they can always be stated afresh.
"""

import json
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from ..bounds import (
    INPUTS,
    REGRETS,
    Bound,
    Cases,
    is_above,
    measure_name,
    measured,
    state_bounds,
)
from ..errors import InputWarning
from .variables import CONSTANTS, is_of_a_bound, label_variables, stored_name

if TYPE_CHECKING:
    from ..core import Algorithm

_OF_OWN_THEOREMS = ("theorems", "has_state", "bounds_note")


class Statement(NamedTuple):
    """Whose theorems, and what is known of the runs that the results do not hold."""

    kind: "type[Algorithm]"
    is_own: bool = False
    """The theorems are not the paper's."""
    uncovered: str = ""
    """Why none applies, if none does."""
    has_state: bool = False
    delays_vary: bool = False
    sizes: Callable[[], Mapping[str, xr.DataArray]] = dict
    """For `is_above`. They take work, so they are asked for only if a run may be above a bound."""


def with_built_in_bounds(group: xr.Dataset) -> xr.Dataset:
    if group.attrs["algorithm"] != "dtc_oco":
        return group
    from ..algorithms import DTCOCO  # a report does without JAX

    return with_bounds(group, Statement(DTCOCO, uncovered=group.attrs.get("uncovered", "")))


def with_bounds(group: xr.Dataset, statement: Statement) -> xr.Dataset:
    """They take the place of any that the group held."""
    if not any(regret in group for regret in REGRETS):
        return group
    group = group.drop_vars([name for name in group.variables if is_of_a_bound(str(name))])
    stale = (*_OF_OWN_THEOREMS, "uncovered")
    group.attrs = {name: value for name, value in group.attrs.items() if name not in stale}
    if statement.uncovered:
        group.attrs["uncovered"] = statement.uncovered

    cases = _cases(group, statement)
    constants = {name: group.get(stored_name(name, group)) for name in CONSTANTS}
    estimated = [
        name
        for name, constant in constants.items()
        if constant is not None and constant.attrs["source"] == "estimated"
    ]
    bounds = state_bounds(cases, estimated)
    left_out = [name for name in bounds if not _is_stored(name, group, statement)]
    for name, bound in bounds.items():
        if name not in left_out:
            group = _with_bound(group, name, bound, statement)
    if statement.is_own:
        lacking = [name for name in CONSTANTS if name in cases.read and constants[name] is None]
        group.attrs |= {"theorems": "own", "has_state": int(statement.has_state)}
        omissions = _omissions(left_out, lacking)
        if note := " ".join([*_assumptions(statement), *omissions]):
            group.attrs["bounds_note"] = note
        for omission in () if statement.uncovered else omissions:
            warnings.warn(f"{statement.kind.__name__}.theorems: {omission}", InputWarning, 2)
    return group


def _is_stored(name: str, group: xr.Dataset, statement: Statement) -> bool:
    # The paper's bounds on violation need what comes with the dynamic benchmark.
    can_apply = statement.is_own or name in REGRETS or "dynamic_regret" in group
    return can_apply and measure_name(name) in group


def _cases(group: xr.Dataset, statement: Statement) -> Cases:
    runs = group["status"]
    kind = statement.kind

    def column(name: str, dtype: type = float) -> np.ndarray:
        variable = group.variables.get(name, xr.Variable((), np.nan)).to_base_variable()
        return np.ravel(variable.astype(dtype).set_dims(runs.sizes).values)

    known = {name: column(stored_name(name, group)) for name in INPUTS}
    known["has_state"] = np.full(runs.size, statement.has_state)
    known["delay"] = np.fmax(known["delay"], column("constraint_delay"))
    if statement.delays_vary:
        known["delay"] = np.full(runs.size, np.nan)  # the mean would pass for a fixed delay
    fixed = dict.fromkeys(kind.step_size_names) | json.loads(group.attrs["options"])
    varied = {name: column(name) for name in kind.step_size_names if name in group.coords}
    varied |= {name: column(name, int) for name in kind.option_names if name in runs.dims}
    return Cases(kind, fixed, varied, known)


def _with_bound(group: xr.Dataset, name: str, bound: Bound, statement: Statement) -> xr.Dataset:
    runs = group["status"]

    def spread(values: xr.DataArray) -> np.ndarray:
        return np.asarray(values.variable.set_dims(runs.sizes).values)

    terms = bound.terms.reshape(*runs.shape, -1)
    if statement.uncovered:
        terms[:] = np.nan
    if name in REGRETS:
        terms[~np.isfinite(spread(group[name.replace("regret", "benchmark_cost")]))] = np.nan
    total = terms.sum(axis=-1)
    with np.errstate(all="ignore"):
        ratio = spread(measured(group, name)) / total
    mark = {"estimated": " ".join(bound.estimated)}
    added = xr.Dataset(
        {
            f"{name}_bound_applies": (runs.dims, np.isfinite(total), mark),
            f"{name}_bound": (runs.dims, total, mark),
            f"{name}_bound_terms": ((*runs.dims, f"{name}_term"), terms, mark),
            f"{name}_bound_ratio": (runs.dims, ratio, mark),
            f"{name}_bound_exceeded": (runs.dims, spread(measured(group, name)) > total, mark),
        },
        {f"{name}_term": bound.names},
    )
    label_variables(added, *(group[k].attrs["units"] for k in ("mean_cost", "worst_violation")))
    group = group.assign_coords(added.coords).assign({k: added[k].variable for k in added})
    flags = group[f"{name}_bound_exceeded"].variable
    if flags.any():
        flags.values = is_above(group, name, statement.sizes()).values
    return group


def _assumptions(statement: Statement) -> list[str]:
    sentences = []
    if statement.delays_vary:
        sentences.append(
            "The delays vary, so c.delay is NaN, and a bound that rests on it does not apply. "
            "c.mean_age and c.peak_age are the run's own."
        )
    if statement.has_state:
        sentences.append("The problem has a state, and the bounds are taken to cover that.")
    return sentences


def _omissions(left_out: list[str], lacking: list[str]) -> list[str]:
    sentences = []
    for name in left_out:
        fix = f' Add "{name.removesuffix("_regret")}" to regret.' if name in REGRETS else ""
        sentences.append(f"This sweep does not measure {name}, so its bound is left out.{fix}")
    if lacking:
        sentences.append(
            f'This sweep does not compute {" or ".join(lacking)}. Add "dynamic" to regret.'
        )
    return sentences
