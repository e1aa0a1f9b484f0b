"""Filling a skeleton with pieces, in any order, to make labelled results."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..bounds import least_certain
from ..core import Status
from ..spec import Spec
from . import variables
from .regrets import add_regrets
from .run_bounds import with_built_in_bounds

_NOT_YET = "the benchmark is not computed yet"
HINDSIGHT = ""
"""The label of pieces that belong to a seed's problem and not to an algorithm."""


@dataclass(frozen=True)
class Piece:
    label: str
    index: np.ndarray
    """Which runs it holds; for hindsight, which (case, seed) pairs, in C order."""
    values: dict[str, np.ndarray]
    """One row for each entry of `index`."""


class Assembly:
    def __init__(self, skeleton: xr.DataTree) -> None:
        self._root = skeleton.attrs
        self._groups = {
            label: _Group(node.to_dataset()) for label, node in skeleton.children.items()
        }
        self.hindsight: dict[int, dict[str, Any]] = {}
        """By (case, seed) pair, in C order."""

    def add(self, piece: Piece) -> None:
        if piece.label != HINDSIGHT:
            self._groups[piece.label].add(piece)
            return
        for row, index in enumerate(piece.index):
            self.hindsight[int(index)] = {name: rows[row] for name, rows in piece.values.items()}

    def lacking(self, label: str, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these runs are missing, and which lack only their cost over feasible slots."""
        status, costs = (
            self._groups[label].status[index],
            self._groups[label].values.get("feasible_cost"),
        )
        return status == Status.MISSING, (status == Status.SOUND) & (
            costs is not None and np.isnan(costs[index])
        )

    @property
    def missing_runs(self) -> int:
        return sum(int(np.sum(group.status == Status.MISSING)) for group in self._groups.values())

    def results(self, bounded: bool = True) -> xr.DataTree:
        """Only DTC-OCO's bounds can be added here, since no code of the user's is run."""
        tree = xr.DataTree(xr.Dataset(attrs=self._root | {"missing_runs": self.missing_runs}))
        datasets = {label: group.dataset(self.hindsight) for label, group in self._groups.items()}
        tree.children = {
            label: xr.DataTree(with_built_in_bounds(dataset) if bounded else dataset)
            for label, dataset in datasets.items()
        }
        return tree


def stored_shapes(skeleton: xr.Dataset) -> dict[str, tuple[int, ...]]:
    """The shape of each variable that the kernel gives, with all runs on the first axis."""
    layout = json.loads(skeleton.attrs["layout"])
    runs = math.prod(skeleton.sizes[dim] for dim in layout["dims"])
    return {
        name: (runs, *(skeleton.sizes[dim] for dim in variables.describe(name).dims))
        for name in layout["stored"]
    }


class _Group:
    def __init__(self, skeleton: xr.Dataset) -> None:
        self._skeleton = skeleton
        self._layout = json.loads(skeleton.attrs["layout"])
        self.values = {
            name: np.full(shape, np.nan, self._layout["dtype"])
            for name, shape in stored_shapes(skeleton).items()
        }
        self.status = np.full(len(self.values["mean_cost"]), Status.MISSING, np.int8)

    def add(self, piece: Piece) -> None:
        self.status[piece.index] = piece.values["status"]
        sound: Any = piece.values["status"] == Status.SOUND
        sound = slice(None) if sound.all() else sound
        for name, kept in self.values.items():
            # A measure of the user's may belong to some scenario settings alone.
            if (rows := piece.values.get(name)) is not None:
                kept[(piece.index[sound], *map(slice, rows.shape[1:]))] = rows[sound]

    def dataset(self, hindsight: dict[int, dict[str, Any]]) -> xr.Dataset:
        dataset = self._skeleton.copy()
        del dataset.attrs["layout"]
        for name, values in {"status": self.status, **self.values}.items():
            _assign(dataset, name, self._layout["dims"], values)
        if kinds := self._layout["regret"]:
            kinds = Spec.regret if kinds is True else kinds  # as releases up to 0.2 wrote it
            _add_hindsight(dataset, hindsight, kinds)
            dataset = add_regrets(dataset, kinds)
        variables.label_variables(dataset, *self._layout["units"])
        return dataset


def _assign(dataset: xr.Dataset, name: str, dims: Any, values: np.ndarray) -> None:
    dims = (*dims, *variables.describe(name).dims)
    dataset[name] = (dims, values.reshape([dataset.sizes[dim] for dim in dims]))


def _add_hindsight(dataset: xr.Dataset, solved: dict[int, dict[str, Any]], kinds: Any) -> None:
    surveyed = dataset["beta"]
    for name, variable in variables.by_seed(kinds).items():
        if variable.dims and "point" not in dataset.dims:
            continue
        shape = (surveyed.size, *(dataset.sizes[dim] for dim in variable.dims))
        is_text = name.endswith("_reason")
        values = np.full(shape, _NOT_YET, object) if is_text else np.full(shape, np.nan)
        if name == "beta":
            values[:] = surveyed.values.ravel()
        for index, row in solved.items():
            values[index] = str(row[name]) if is_text else row.get(name, values[index])
        stored = variables.stored_name(name, dataset)
        _assign(dataset, stored, surveyed.dims, values.astype(str) if is_text else values)
        if name in variables.CONSTANTS:
            sources = [str(row[f"{name}_source"]) for row in solved.values() if name in row]
            dataset[stored].attrs["source"] = least_certain(sources or [surveyed.attrs["source"]])
