"""Read recorded arrivals from a delimited text file."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..display import counted
from ..errors import InputError, InputWarning, require_choice
from ..files import read_text
from ..spec import TRACE_OPTIONS, offer
from .binning import bin_width, sum_bins
from .clock import Clock, read_clock
from .filling import fill_cells, refuse_faulty_cells
from .layout import find_layout
from .limits import MAX_BYTES
from .numbers import decimal_mark, read_numbers
from .roles import assign_roles, looks_like_times, skipped_numbers
from .slots import fill_gaps, is_regular, merge_repeats, refuse_aliasing, time_order
from .table import Table, read_table
from .tidying import (
    is_total,
    with_losses_blank,
    without_closing_fence,
    without_dashes_for_units,
    without_totals,
    without_units,
)
from .wording import Wording

_COUNTED = (
    "its rows are evenly spaced, like samples, but bin counts them as requests and ignores their "
    "values. To add up the values, name the `columns`."
)
_SKIPPED = (
    "column {0!r} skips {2}, the first before row {1}, but each row is taken as the "
    'next slot. If those packets were lost, set time_column = "{0}" and gaps = "lost". If not, set '
    'gaps = "skip".'
)
_TIMES_AS_ARRIVALS = (
    "its one column moves one way, as times do, but each value is taken as a slot's arrivals. If "
    'each row is the time of a packet or a request, set time_column = "{0}", time_unit and bin, as '
    'in time_unit = "ms" and bin = "10ms". If not, set columns = ["{0}"].'
)
_TIMES_AS_DELAYS = (
    "its one column moves one way, as times do, but each value is taken as a delay. If they are "
    'delays, set column = "{0}".'
)


def read_trace(
    path: Path,
    *,
    columns: list[str] | None = None,
    time_column: str | None = None,
    bin: str | None = None,
    blanks: str | None = None,
    negatives: str | None = None,
    gaps: str | None = None,
    repeats: str | None = None,
    reversals: str | None = None,
    header: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """Arrivals of shape (slots, J), in float64.

    Each row is a slot. With `bin`, each row is a request: rows are counted, or their `columns`
    summed. A fault or an ambiguity raises `InputError`, unless a keyword settles it.

    - Rows are sorted first. Then cells are filled, repeats merged and gaps filled. Interpolation
      is linear in time.
    - A step between rows may be off by a tenth of a slot. Without timestamps, an index column is
      checked in the same way. With `gaps="skip"` and `repeats="keep"`, times that cannot be read
      give only a warning.
    - An empty column is left out with a warning, and a row of units under the header is skipped.
      A column of numbers with a bad cell is an error.
    - Blank lines are ignored. But with no time or index, a row like `,,` could be a slot, and so
      could a blank line in a table of one column. Both count as `blanks`.
    - Between commas, `1.234` is a decimal unless three-digit whole numbers share its column. A
      quoted `"1,234"` is 1234 if they do. A lone column of decimal commas needs a header, or
      `delimiter="none"`.
    - Bins follow the first row's time zone, and requests may share a time. Counting evenly spaced
      rows gives a warning. So does a lone column of rising numbers, which may be a request log.

    Args:
        path: a text table, such as a CSV file.
        columns: the names to keep; by default all but the time and the index.
        time_column: the column of times, where it cannot be detected.
        bin: a length of time such as "1s", for a log with a row for each request.
        blanks: what to do with an empty cell.
        negatives: what to do with a negative cell.
        gaps: what to do with missing slots.
        repeats: what to do with rows of the same time.
        reversals: "sort", for rows that are out of order.
        header: "first_row" or "none".
        delimiter: between the cells.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        time_unit: of times that are plain numbers.
        encoding: such as "cp1251".

    Returns:
        The array. The page on trace files lists each keyword's choices.
    """
    values, notes = read_trace_with_notes(path, locals())
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return values


@np.errstate(over="ignore", invalid="ignore")  # the result is checked at the end
def read_trace_with_notes(
    path: Path, options: Mapping[str, Any], delays: bool = False
) -> tuple[np.ndarray, list[str]]:
    """Also says what was left out or counted. `options` holds keywords of `read_trace`.

    In a file of `delays`, NaN stands for lost feedback.
    """
    given: dict[str, Any] = {option: options.get(option) for option in TRACE_OPTIONS}
    if not delays:
        _check_options(given)
    elif given["gaps"] in (None, "skip"):  # each row is a slot, whenever it was measured
        given |= {"gaps": "skip", "repeats": given["repeats"] or "keep"}
    wording = Wording(delays, given["header"])
    decimal = given["decimal"]
    blanks = given["blanks"]
    negatives = given["negatives"]
    needs_times = _needs_times(given)
    width = None if given["bin"] is None else bin_width(given["bin"])
    path = Path(path).expanduser()
    text = read_text(path, what="trace", max_bytes=MAX_BYTES, encoding=given["encoding"])
    text, totals = without_totals(without_closing_fence(text))
    try:
        layout = find_layout(
            text, delimiter=given["delimiter"], header=given["header"], decimal=decimal
        )
        table = without_units(read_table(text, layout, wording))
        table = with_losses_blank(table) if delays else table
        del text
        roles = assign_roles(
            table,
            columns=given["columns"],
            time_column=given["time_column"],
            counting=bool(width),
            needs_times=needs_times,
        )
        notes = [f"left out column {name!r}, which {why}." for name, why in roles.left_out.items()]
        if layout.spare_names:
            spare = ", ".join(map(repr, layout.spare_names))
            notes.append(f"the rows are shorter than the header, so its end was left out: {spare}.")
        if roles.data and is_total(table, roles, decimal):
            table, totals = table.without_last_row(), [table.lines[-1], *totals]
        notes += [f"left out row {line}, which sums up the rows above it." for line in totals]
        if delays and "gaps" not in options and (skipped := skipped_numbers(table, roles.data)):
            name, line, count = skipped
            notes.append(_SKIPPED.format(name, line, counted(count, "number")))
        clock = None
        if roles.clock:
            # If an empty row stood for a slot, the clock shows the gap.
            table = without_dashes_for_units(table.without_empty_rows())
            try:
                clock = read_clock(
                    table,
                    roles.clock,
                    date_order=given["date_order"],
                    time_unit=given["time_unit"],
                    decimal=decimal,
                )
            except InputError as error:
                if needs_times or not _has_digits_throughout(table, roles.clock):
                    raise
                notes.append(f"its rows are taken in the file's order, unchecked. {error}")
        if width:
            _require_real_time(clock)
        values = _read_values(table, roles.data, decimal)
        refuse_faulty_cells(values, table, roles.data, blanks=blanks, negatives=negatives)
        if roles.data and not given["columns"] and looks_like_times(table, values[:, 0]):
            notes.append((_TIMES_AS_DELAYS if delays else _TIMES_AS_ARRIVALS).format(table.name(0)))

        rows = np.arange(len(values)) if clock is None else time_order(clock, given["reversals"])
        if blanks == "skip":
            rows = rows[~np.isnan(values).any(axis=1)[rows]]
            if not rows.size:
                raise InputError(f'blanks = "skip" leaves no rows. Choose {wording.other_columns}.')
        values = values[rows]
        if roles.data:
            names = [table.name(index) for index in roles.data]
            times = rows if clock is None else clock.ticks[rows] - clock.ticks.min()
            fill_cells(values, times, table.lines[rows], names, blanks=blanks, negatives=negatives)
        if clock is not None:
            clock = clock.take(rows)
            if width and is_regular(clock):
                refuse_aliasing(clock, width)
                notes += [] if roles.data else [_COUNTED]
            values = _to_slots(
                values, clock, width, bool(roles.data), given["gaps"], given["repeats"], wording
            )
        if np.isinf(values).any() or (np.isnan(values).any() and not delays):
            raise InputError("Its sums are too large for a float. Use a larger unit.")
    except InputError as error:
        raise InputError(f"Trace {path}: {error}") from None
    # Adding zero clears the sign of -0.
    return np.ascontiguousarray(values + 0.0), [f"Trace {path.name}: {note}" for note in notes]


def _check_options(given: dict[str, object]) -> None:
    for option, kind in TRACE_OPTIONS.items():
        value = given[option]
        if value is None:
            continue
        if isinstance(kind, tuple):
            require_choice(f"{option} setting", value, kind)
        elif kind is list:
            if not (isinstance(value, list) and value and all(isinstance(v, str) for v in value)):
                raise InputError(f'{option} must list names in quotes, as in ["east", "west"].')
        elif not isinstance(value, str):
            raise InputError(f"{option} = {value} must be text in quotes.")


def _needs_times(given: Mapping[str, object]) -> bool:
    """Otherwise every row is a slot, and the times serve only to check the rows' order."""
    return bool(
        (given["gaps"], given["repeats"]) != ("skip", "keep")
        or given["bin"]
        or given["reversals"]
        or "interpolate" in (given["blanks"], given["negatives"])
    )


def _has_digits_throughout(table: Table, columns: list[int]) -> bool:
    """A row with a word or nothing for its time is more likely a footer than a slot."""
    return not any(re.search(r"^[^\d\n]*$", table.texts[index], re.MULTILINE) for index in columns)


def _require_real_time(clock: Clock | None) -> None:
    if clock is None:
        raise InputError("bin needs the time of each row, and none was found. Set time_column.")
    if not clock.in_nanoseconds:
        raise InputError(
            f"bin needs the unit of the time in {clock.row(0)}. Set {offer('time_unit')}, "
            "or choose another time_column."
        )


def _read_values(table: Table, columns: list[int], decimal: str | None) -> np.ndarray:
    """With no columns, each row counts as one."""
    values = np.ones((len(table.lines), max(len(columns), 1)))
    mark = decimal or decimal_mark(table, columns)
    for position, index in enumerate(columns):
        values[:, position] = read_numbers(table, index, mark)
    return values


def _to_slots(
    values: np.ndarray,
    clock: Clock,
    width: int | None,
    summing: bool,
    gaps: str | None,
    repeats: str | None,
    wording: Wording,
) -> np.ndarray:
    if width is None or (summing and is_regular(clock)):
        if repeats == "keep" and gaps not in (None, "skip"):
            raise InputError(f'repeats = "keep" makes every row a slot. Remove gaps = "{gaps}".')
        values, clock = merge_repeats(values, clock, repeats, bool(width), wording)
        filling = "skip" if repeats == "keep" else gaps
        values, ticks = fill_gaps(values, clock, filling, bool(width), wording)
        return values if width is None else sum_bins(values, ticks, width)
    for option, given, natural in (("gaps", gaps, "zero"), ("repeats", repeats, "sum")):
        if given not in (None, natural, "keep"):
            raise InputError(
                f'{option} = "{given}" does not apply to a log of requests, where every row counts '
                "and an empty bin is zero. Remove it."
            )
    return sum_bins(values, clock.ticks, width)
