"""A file of recorded delays, as a number of slots for each row."""

import numpy as np

from ..errors import InputError
from ..spec import DelayModel
from .reader import read_trace_with_notes

LOST = 2**31 - 1


def read_delays(model: DelayModel) -> tuple[np.ndarray, list[str]]:
    """Each row's delay in slots, or `LOST`; and notes on how the file was read."""
    assert model.file is not None
    values, notes = read_trace_with_notes(model.file, model.trace_options, delays=True)
    if values.shape[1] != 1:
        raise InputError(
            f"{model.file.name} has {values.shape[1]} columns of numbers. Name the one that holds "
            'the delays, as in column = "delay(ms)".'
        )
    # Without the rounding, 0.07 / 0.01 would count as above 7.
    slots = np.ceil(np.round(values[:, 0] / model.slot_length, 9))
    return np.nan_to_num(slots, nan=LOST).clip(1, LOST).astype(np.int64), notes
