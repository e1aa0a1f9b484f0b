"""Refuse empty and negative cells, or replace them where the user has said how."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .table import Table


def fill(values: np.ndarray, holes: np.ndarray, how: str, times: np.ndarray) -> None:
    """Overwrite `values[holes]` in one column, from its other entries that are not NaN."""
    wanted = np.flatnonzero(holes)
    known = np.flatnonzero(~holes & ~np.isnan(values))
    if how in ("zero", "lost"):
        values[wanted] = 0 if how == "zero" else np.nan
    elif not known.size:  # all the feedback is lost
        values[wanted] = np.nan
    elif how == "previous":
        before = np.searchsorted(known, wanted) - 1
        values[wanted] = np.where(before >= 0, values[known[before]], np.nan)
    else:
        values[wanted] = np.interp(times[wanted], times[known], values[known])


def refuse_faulty_cells(
    values: np.ndarray,
    table: Table,
    columns: Sequence[int],
    *,
    blanks: str | None,
    negatives: str | None,
) -> None:
    for faulty, fault, option, setting in (
        (np.isnan(values), "empty", "blanks", blanks),
        (values < 0, "negative", "negatives", negatives),
    ):
        if setting is None and faulty.any():
            row, column = map(int, np.unravel_index(faulty.argmax(), faulty.shape))
            cell = table.column(columns[column])[row]
            shown = f" ({cell})" if cell else ""
            more = f", the first of {faulty.sum():,} such cells" if faulty.sum() > 1 else ""
            raise InputError(
                f"{table.place(row, columns[column])} is {fault}{shown}{more}. "
                f"Correct the file, or set {table.wording.offer(option)}."
            )


def fill_cells(
    values: np.ndarray,
    times: np.ndarray,
    lines: np.ndarray,
    names: Sequence[str],
    *,
    blanks: str | None,
    negatives: str | None,
) -> None:
    """Fill in place. The rows must be in order of time, and only sound cells are drawn on."""
    for column, name in zip(values.T, names, strict=True):
        if (column >= 0).all():
            continue
        sound = np.where((column >= 0) | (negatives == "keep"), column, np.nan)
        for holes, option, how in (
            (np.isnan(column), "blanks", blanks),
            (column < 0, "negatives", negatives),
        ):
            if how is None or how == "keep" or not holes.any():
                continue
            _require_neighbours(sound, holes, lines, f"column {name!r}", option, how)
            filled = sound.copy()
            fill(filled, holes, how, times)
            column[holes] = filled[holes]


def _require_neighbours(
    sound: np.ndarray, holes: np.ndarray, lines: np.ndarray, column: str, option: str, how: str
) -> None:
    known, wanted = np.flatnonzero(~np.isnan(sound)), np.flatnonzero(holes)
    if how not in ("zero", "lost") and (not known.size or wanted[0] < known[0]):
        row, side = wanted[0], "before"
    elif how == "interpolate" and wanted[-1] > known[-1]:
        row, side = wanted[-1], "after"
    else:
        return
    raise InputError(
        f'Row {lines[row]}, {column} has no value {side} it, which {option} = "{how}" needs. '
        f'Delete the row, or set {option} = "zero".'
    )
