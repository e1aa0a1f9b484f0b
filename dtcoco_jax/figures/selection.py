"""Picking the part of a sweep that a figure shows."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..display import assignments, number, published_name, significant, with_unit
from ..errors import InputError, require_choice, unknown
from ..results import CHOSEN, delay_model_of, groups, setting_dims
from ..spec import BENCHMARKS
from .style import COLOURS, SYMBOLS, join

Where = Mapping[str, object] | None
Labels = str | Sequence[str] | None

_MEASURE_NAMES = {
    "mean_cost": "Mean cost",
    "cost_curve": "Mean cost up to t",
    "violation_curve": "Mean summed violation up to t",
    "worst_violation_curve": "Worst mean violation up to t",
    "hard_violation_curve": "Hard violation up to t",
    "mean_forecast_gradient_error": "Forecast's mean error in the gradient",
}
REGRET_CURVES = tuple(f"{kind}_regret_curve" for kind in BENCHMARKS)


class Series(NamedTuple):
    label: str
    """The algorithm's."""
    setting: dict[str, object]
    """The values that set it apart from the algorithm's other series."""
    data: xr.Dataset


class Selection(NamedTuple):
    series: list[Series]
    total: int
    """How many series there would be without a cap."""
    where: dict[str, object]
    delay_model: str

    def name(self, one: Series) -> str:
        several = len({other.label for other in self.series}) > 1
        return join(
            [
                published_name(one.label) if several or not one.setting else "",
                symbols(one.setting, self.delay_model),
            ]
        )

    def title(self) -> str:
        first = self.series[0]
        one_algorithm = all(other.label == first.label for other in self.series)
        capped = f"first {len(self.series)} of {self.total} series"
        return join(
            [
                published_name(first.label) if one_algorithm and first.setting else "",
                symbols(self.where, self.delay_model),
                capped if self.total > len(self.series) else "",
            ]
        )


def symbols(values: Mapping[str, object], delay_model: str = "") -> str:
    names = {name: SYMBOLS.get(name, name.replace("_", " ")) for name in values}
    return assignments(values, 4, symbols=names, delay_model=delay_model)


def select(
    results: xr.DataTree, algorithm: Labels, where: Where, keep: str = "", most: int = len(COLOURS)
) -> Selection:
    """One series for each algorithm and each setting that is neither in `where` nor `keep`."""
    by_label = groups(results)
    where = dict(where or {})
    if algorithm is not None:
        wanted = [algorithm] if isinstance(algorithm, str) else list(algorithm)
        for label in wanted or [""]:
            require_choice("algorithm label", label, by_label)
        by_label = {label: by_label[label] for label in wanted}
    known = {
        str(name): None
        for group in by_label.values()
        for name in group["status"].coords
        if name != "seed"
    }
    for name in [*where, *([keep] if keep else [])]:
        if name not in known:
            raise unknown("coordinate", name, known)

    series: list[Series] = []
    total = 0
    for label, whole in by_label.items():
        group = narrow(label, whole, where)
        if keep and keep not in group.coords:
            continue
        free = [name for name in setting_dims(group) if name != keep]
        total += math.prod(group.sizes[name] for name in free)
        grid = itertools.product(*(range(group.sizes[name]) for name in free))
        for position in itertools.islice(grid, most - len(series)):
            data = group.isel(dict(zip(free, position, strict=True)))
            series.append(Series(label, {name: data[name].item() for name in free}, data))
    return Selection(series, total, where, delay_model_of(results.attrs.get("spec", "")))


def select_one(
    results: xr.DataTree, algorithm: str, where: Where, keep: str = ""
) -> tuple[xr.Dataset, str]:
    """The first series, and a title that says which it is."""
    selection = select(results, algorithm, where, keep, most=1)
    one = selection.series[0]
    return one.data, join(
        [published_name(one.label), symbols(selection.where | one.setting, selection.delay_model)]
    )


def narrow(label: str, group: xr.Dataset, where: Mapping[str, object]) -> xr.Dataset:
    for name, wanted in where.items():
        if name not in group.coords:
            continue
        values = group[name].values
        if name not in group.dims and values.ndim:
            raise InputError(f"{name} follows a rule in {label!r}. Select {group[name].dims}.")
        if np.asarray(wanted).ndim:
            raise InputError(f"where takes one value for {name}, not {wanted!r}.")
        matches = np.flatnonzero(values.ravel() == wanted)
        if not matches.size and values.dtype.kind == "f" and not isinstance(wanted, str):
            # The six digits or three of a table should select the value that they stand for.
            near = np.isclose(values.ravel(), np.asarray(wanted), rtol=1e-5, atol=0)
            rounded = np.array([significant(value) for value in values.ravel().tolist()])
            matches = np.flatnonzero(near if near.any() else rounded == wanted)
        if matches.size != 1:
            choices = ", ".join(number(value) for value in values.ravel()[:20])
            raise InputError(f"{label!r} has no {name} = {wanted!r}. Its values are: {choices}.")
        if name in group.dims:
            group = group.isel({name: matches[0]})
    return group


def with_axis(data: xr.Dataset, axis: str) -> xr.Dataset:
    """`data` with `axis` as its one setting dimension, in rising order."""
    if axis not in data.dims:
        if data[axis].ndim:
            raise InputError(f"{axis} follows a rule. Plot against one of {data[axis].dims}.")
        data = data.expand_dims(axis)
    if axis in data.attrs["step_sizes"].split() and CHOSEN in data:
        data = data.assign({CHOSEN: data[CHOSEN].any(axis).broadcast_like(data[CHOSEN])})
    others = [name for name in data.attrs["step_sizes"].split() if name != axis]
    data = data.assign_attrs(step_sizes=" ".join(others))
    values = data[axis].values
    unsorted = values.dtype.kind in "iuf" and (values[1:] < values[:-1]).any()
    return data.isel({axis: np.argsort(values)}) if unsorted else data


def require_measure(group: xr.Dataset, measure: str, extra_dim: str = "") -> None:
    """`measure` must have one value for each run, or one for each entry of `extra_dim`."""
    dims = {*group["status"].dims, *([extra_dim] if extra_dim else [])}
    stored = [str(name) for name, values in group.data_vars.items() if set(values.dims) == dims]
    require_choice("measure", measure, stored)


def measure_label(series: Sequence[xr.Dataset], measure: str) -> str:
    name = _MEASURE_NAMES.get(measure, _spelt(measure))
    if measure == "violation_curve" and series[0].sizes.get("constraint") == 1:
        name = "Mean violation up to t"
    unit = series[0][measure].attrs.get("units", "")
    if ("cost" in measure or "regret" in measure) and "cost_unit" in series[0].coords:
        used = {str(unit) for data in series for unit in data["cost_unit"].values.ravel()}
        if len(used) > 1 or not unit.startswith(min(used)) or " or " in unit:
            unit = " or ".join(sorted(used))
    return with_unit(name, unit)


def _spelt(measure: str) -> str:
    name = measure.replace("long_term", "long-term").removesuffix("_curve").replace("_", " ")
    if measure.endswith("_curve") and measure not in REGRET_CURVES:
        name = f"mean {name} up to t"
    return name.capitalize()
