"""Sum the rows of a request log over bins of time."""

import re
from decimal import Decimal

import numpy as np

from ..errors import InputError
from .clock import NANOSECONDS, UNIT_NAMES
from .limits import require_size
from .timestamps import DAY


def bin_width(spelled: str) -> int:
    """Nanoseconds. A bare "m" is refused, because it could be minutes or months."""
    match = re.fullmatch(r"\s*(\d{1,12}(?:\.\d{1,12})?)? ?(\w+)\s*", spelled.lower())
    if match and match[2] in UNIT_NAMES:
        width = Decimal(match[1] or 1) * NANOSECONDS[UNIT_NAMES[match[2]]]
        if 1 <= width <= 366 * DAY and width == int(width):
            return int(width)
    raise InputError(
        f'bin = "{spelled}" is not a length of time from 1ns to 366d. Give a number and one of '
        f'{", ".join(NANOSECONDS)}, as in "100ms", "1s" or "5min".'
    )


def sum_bins(values: np.ndarray, ticks: np.ndarray, width: int) -> np.ndarray:
    """Bins are laid from the first day's midnight, as pandas' `resample` lays them."""
    bins = (ticks - ticks[0] + ticks[0] % DAY % width) // width
    slots = int(bins[-1]) + 1
    require_size(
        slots,
        values.shape[1],
        subject="Its bins would make",
        fix="Set a longer bin, or look for a stray time in the first and last rows.",
    )
    return np.stack([np.bincount(bins, column, slots) for column in values.T], axis=1)
