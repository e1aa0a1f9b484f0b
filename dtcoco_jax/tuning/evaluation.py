"""The tuned specs' sweeps as one tree, in which the step sizes vary with the delay and settings."""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd
import xarray as xr

from ..bounds import least_certain
from ..engine import sweep
from ..errors import InputWarning
from ..results import groups
from ..spec import limits, read_spec
from .space import Document

_MOST_DELAYS_AT_ONCE = 8
_TOLERANCE = 1e-3


def evaluate(specs: Mapping[Hashable, Document], table: pd.DataFrame, text: str) -> xr.DataTree:
    """`specs` are those of one setting, by delay, and `text` is the spec that was tuned."""
    delays = list(specs)
    first = read_spec(specs[delays[0]])
    width = min(limits.ALGORITHMS // len(first.algorithms), _MOST_DELAYS_AT_ONCE)
    if not first.regret or first.trajectories:
        width = 1
    trees = []
    for start in range(0, len(delays), width):
        trees += _swept({delay: specs[delay] for delay in delays[start : start + width]})
    results = _joined(trees, "delay")
    results.attrs["spec"] = text
    _compare_with_table(results, table)
    return results


def joined_trees(
    trees: Sequence[xr.DataTree], settings: Mapping[str, Sequence[Hashable]]
) -> xr.DataTree:
    """`trees` run over the combinations of the settings, the last one fastest."""
    for name, values in reversed(list(settings.items())):
        count = len(values)
        trees = [_joined(trees[at : at + count], name) for at in range(0, len(trees), count)]
    return trees[0]


def _swept(specs: Mapping[Hashable, Document]) -> list[xr.DataTree]:
    """A tree for each delay. Benchmarks cost far more than runs, so the delays share one sweep,
    and the runs of one delay's step sizes at another delay are dropped.
    """
    first = next(iter(specs.values()))
    tables = {
        f"{label} at delay {delay}": {"name": label} | table
        for delay, document in specs.items()
        for label, table in document["algorithm"].items()
    }
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # tuning gave them
        if len(specs) == 1:
            return [sweep(first)]
        results = sweep(first | {"delay": list(specs), "algorithm": tables})
    by_label = groups(results)
    return [
        _tree(
            results.attrs,
            {k: by_label[f"{k} at delay {delay}"].sel(delay=[delay]) for k in first["algorithm"]},
        )
        for delay in specs
    ]


def _tree(attributes: Mapping[Hashable, object], by_label: Mapping[str, xr.Dataset]) -> xr.DataTree:
    runs = sum(group["status"].size for group in by_label.values())
    tree = xr.DataTree(xr.Dataset(attrs={**attributes, "runs": runs}))
    tree.children = {label: xr.DataTree(group) for label, group in by_label.items()}
    return tree


def _joined(trees: Sequence[xr.DataTree], dim: str) -> xr.DataTree:
    if len(trees) == 1:
        return trees[0]
    by_tree = [groups(tree) for tree in trees]
    by_label = {label: _concatenated([own[label] for own in by_tree], dim) for label in by_tree[0]}
    return _tree(_merged([tree.attrs for tree in trees]), by_label)


def _concatenated(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """Whatever differs between the parts, such as a step size, gains the dimension."""
    parts = [part.copy() for part in parts]
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        owners = [part for part in parts if name in part.variables]
        first = owners[0].variables[name]
        is_shared = all(first.equals(part.variables[name]) for part in owners)
        if name in owners[0].dims or (is_shared and len(owners) == len(parts)):
            continue
        for part in owners:
            variable = part.variables[name]
            if dim not in variable.dims:
                where = part.coords if name in part.coords else part
                where[name] = variable.set_dims((dim, *variable.dims))
    return xr.concat(
        parts,
        dim,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="outer",
        combine_attrs=lambda attributes, context: _merged(attributes),
    )


def _merged(attributes: Sequence[Mapping[Hashable, object]]) -> dict[Hashable, object]:
    """A qualifier of any part holds for the whole."""
    merged: dict[Hashable, object] = {}
    for key in dict.fromkeys(key for each in attributes for key in each):
        values = [each[key] for each in attributes if key in each]
        texts = list(dict.fromkeys(map(str, values)))
        if key == "source":
            merged[key] = least_certain(texts)
        elif key == "same_input":
            merged[key] = int(all(values))
        elif key == "notes":
            notes = (note for text in texts for note in json.loads(text))
            merged[key] = json.dumps(list(dict.fromkeys(notes)))
        elif key in ("estimated", "measures", "step_sizes"):
            merged[key] = " ".join(dict.fromkeys(" ".join(texts).split()))
        elif key in ("path", "uncovered", "units"):
            merged[key] = ("; " if key == "path" else " or ").join(texts)
        else:
            merged[key] = values[0]
    return merged


def _compare_with_table(results: xr.DataTree, table: pd.DataFrame) -> None:
    """The user's files or variables may have changed since the table was made."""
    for label, group in groups(results).items():
        costs = group["mean_cost"].astype(float)
        now = costs.mean("seed", skipna=False).values.ravel()
        before = table.loc[table["algorithm"] == label, "mean_cost"].to_numpy(float)
        if (abs(now - before) > _TOLERANCE * abs(costs).mean("seed").values.ravel()).any():
            note = (
                f"The mean costs of {label} in these results are not those that tuning measured. "
                "Its code or input has changed since, or its runs are so unstable that rounding "
                "decides them. Tune again."
            )
            warnings.warn(note, InputWarning, stacklevel=5)
            notes = json.loads(results.attrs.get("notes", "[]"))
            results.attrs["notes"] = json.dumps([*notes, note])
