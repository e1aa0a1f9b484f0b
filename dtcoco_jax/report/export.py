"""Results as tidy CSV."""

import csv
from collections.abc import Container
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..files import atomic_write
from ..results import CHOSEN, as_chosen, delay_model_of, groups

_ROWS_AT_ONCE = 10_000
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def export_csv(results: xr.DataTree, path: Path, choice: pd.DataFrame | None = None) -> None:
    """One row for each run, with every coordinate and variable that has one value for it.

    Numbers read back exactly. NaN, and a column that an algorithm lacks, are empty cells. With a
    comparison as `choice`, the column `compared` marks the runs behind its figures.
    """
    by_label = groups(results)
    delay_model = delay_model_of(results.attrs.get("spec", ""))
    columns = {label: _columns(group, delay_model) for label, group in by_label.items()}
    if choice is not None:
        for label, group in groups(as_chosen(results, choice)).items():
            is_measuring = by_label[label]["seed"].isin(group["seed"])
            marks = group[CHOSEN] & is_measuring
            columns[label][unused_name("compared", columns[label])] = marks.variable
    names = list(dict.fromkeys(name for own in columns.values() for name in own))
    coordinates = {str(name) for group in by_label.values() for name in group.coords}
    names.sort(key=lambda name: (name not in coordinates, name != "status"))
    first = unused_name("algorithm", names)

    with (
        atomic_write(Path(path)) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(as_text, [first, *names]))
        for label, group in by_label.items():
            status = group["status"]
            values = {
                name: variable.set_dims(dict(status.sizes)).transpose(*status.dims).values
                for name, variable in columns[label].items()
            }
            for start in range(0, status.size, _ROWS_AT_ONCE):
                count = min(_ROWS_AT_ONCE, status.size - start)
                cells = [
                    _cells(values[name].flat[start : start + count])
                    if name in values
                    else [""] * count
                    for name in names
                ]
                writer.writerows(zip([as_text(label)] * count, *cells, strict=True))


def _columns(group: xr.Dataset, delay_model: str) -> dict[str, xr.Variable]:
    run_dims = [str(name) for name in group["status"].dims]
    columns = {
        name: group.variables[name].to_base_variable()
        for name in [*run_dims, *map(str, group.variables)]
        if set(group.variables[name].dims) <= set(run_dims)
    }
    # CSV has no attributes, so what qualifies the numbers needs columns.
    estimated = [
        name
        for name, variable in columns.items()
        if variable.attrs.get("source") == "estimated" or variable.attrs.get("estimated")
    ]
    qualifiers = {
        "estimated": " ".join(estimated),
        "delay_model": delay_model,
        "same_input": group.attrs.get("same_input"),
    }
    for name, value in qualifiers.items():
        if value:
            columns[unused_name(name, columns)] = xr.Variable((), value)
    return columns


def unused_name(name: str, taken: Container[str]) -> str:
    return unused_name(f"{name}_label", taken) if name in taken else name


def _cells(values: np.ndarray) -> list[str]:
    # Most columns repeat a few values, and formatting is the slow part.
    distinct, positions = np.unique(values, return_inverse=True)
    if values.dtype.kind in "fiub":
        text = [repr(value) if value == value else "" for value in distinct.tolist()]
    else:
        text = [as_text(str(value)) for value in distinct]
    return np.array(text, object)[positions].tolist()


def as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running `text` as a formula."""
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky else text
