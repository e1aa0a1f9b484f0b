"""The largest trace that is read."""

from ..errors import InputError

MAX_BYTES = 500_000_000
MAX_COLUMNS = 1_000
MAX_ROWS = 10_000_000  # of the file, and of the slots made from it
MAX_CELLS = 50_000_000


def require_size(rows: int, columns: int, *, subject: str, fix: str) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{subject} {rows:,} rows by {columns:,} columns. The limits are {MAX_ROWS:,} rows, "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. {fix}"
        )
