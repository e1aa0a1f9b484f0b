"""Placing a smaller sweep's finished results inside a wider one's."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from . import variables
from .assembly import HINDSIGHT, Piece, stored_shapes


def inherited_pieces(earlier: xr.DataTree, skeleton: xr.DataTree) -> Iterator[Piece]:
    """Marks the earlier runs and benchmarks as done. `restore` then makes their numbers exact."""
    for label in earlier.children:
        old = earlier[label].to_dataset()
        new = skeleton[label].to_dataset()
        dims = json.loads(new.attrs["layout"])["dims"]
        names = ["status", *(name for name in stored_shapes(new) if name in old)]
        index, rows = _rows(old, new, dims, names)
        yield Piece(label, index, rows | {"feasible_cost": np.zeros(len(index))})
    kinds = json.loads(new.attrs["layout"])["regret"]
    names = [name for name in variables.by_seed(kinds) if name in old]
    index, rows = _rows(old, new, list(map(str, new["beta"].dims)), [*names, "horizon"])
    for row, horizon in enumerate(rows.pop("horizon") if kinds else ()):
        values = {name: column[row : row + 1] for name, column in rows.items()}
        for name in variables.CONSTANTS.keys() & names:
            source = old[variables.stored_name(name, old)].attrs["source"]
            values[f"{name}_source"] = np.array([source])
        if "dynamic" in kinds:
            if values["dynamic_regret_reason"][0]:
                continue  # which slots were infeasible is not stored, so this seed is solved again
            values["feasible"] = np.ones((1, horizon), bool)
            values["feasible_benchmark_total"] = values["dynamic_benchmark_cost"] * horizon
        yield Piece(HINDSIGHT, index[row : row + 1], values)


def restore(earlier: xr.DataTree, results: xr.DataTree) -> None:
    """Puts back every number that was stored, also those that another release derived."""
    for label in earlier.children:
        old = earlier[label].to_dataset()
        new = results[label].to_dataset()
        for name, variable in new.data_vars.items():
            if name in old and variable.dtype.kind in "fib":
                dims = list(map(str, variable.dims))
                values = old[name].variable.set_dims({d: old.sizes.get(d, 1) for d in dims}).values
                places = np.ix_(*(_positions(old, new, dim) for dim in dims))
                # What was unknown then, such as regret with a state, may be known now.
                variable.values[places] = np.where(pd.isna(values), variable.values[places], values)


def _positions(old: xr.Dataset, new: xr.Dataset, dim: str) -> np.ndarray:
    if dim not in new.indexes:
        return np.arange(old.sizes[dim])
    # An option that had one value is no coordinate.
    values = old[dim].values if dim in old.coords else json.loads(old.attrs["options"])[dim]
    return np.asarray(new.indexes[dim].get_indexer(pd.Index(np.atleast_1d(values))))


def _rows(
    old: xr.Dataset, new: xr.Dataset, dims: list[str], names: list[str]
) -> tuple[np.ndarray, dict[str, Any]]:
    """The flat place over `dims` of each old entry, and each variable with a row for each."""
    places = np.ix_(*(_positions(old, new, dim) for dim in dims))
    index = np.ravel_multi_index(places, [new.sizes[dim] for dim in dims]).ravel()
    rows = {}
    for name in names:
        sizes = {dim: old.sizes.get(dim, 1) for dim in (*dims, *variables.describe(name).dims)}
        values = (
            old[variables.stored_name(name, old)].variable.to_base_variable().set_dims(sizes).values
        )
        rows[name] = values.reshape(len(index), *values.shape[len(dims) :])
    return index, rows
