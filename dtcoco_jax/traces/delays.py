"""A file of recorded delays, with advice in the keys that a [delay_model] accepts."""

import re

import numpy as np

from ..errors import InputError
from ..spec import DELAY_OPTIONS, DelayModel, offer
from .reader import read_trace_with_notes

LOST = 2**31 - 1
_ADVICE = {
    **{re.escape(offer(key)): offer(key, DELAY_OPTIONS) for key in ("blanks", "negatives", "gaps")},
    r'(= "lost"), ': r"\1 for feedback that never arrived, or else ",
    r'leave it out with columns = \[(".*?").*?\]': r"choose another with column = \1",
    r" (For a log|To count rows)[^.]*set bin[^.]*\.( Otherwise)?": "",
    r"\. name the": ". Name the",
    r"list it in `columns`": "name it as the `column`",
    r"other `columns`": "another `column`",
    r"`columns`": "`column`",
    r"(column of|holds) arrivals": r"\1 delays",
}


def read_delays(model: DelayModel) -> tuple[np.ndarray, list[str]]:
    """Each row's delay in slots, or `LOST`; and notes on how the file was read."""
    assert model.file is not None
    try:
        values, notes = read_trace_with_notes(model.file, model.trace_options, delays=True)
    except InputError as error:
        message = str(error)
        for pattern, advice in _ADVICE.items():
            message = re.sub(pattern, advice, message)
        raise InputError(message) from None
    if values.shape[1] != 1:
        raise InputError(
            f"{model.file.name} has {values.shape[1]} columns of numbers. Name the one that holds "
            'the delays, as in column = "delay(ms)".'
        )
    # Without the rounding, 0.07 / 0.01 would count as above 7.
    slots = np.ceil(np.round(values[:, 0] / model.slot_length, 9))
    return np.nan_to_num(slots, nan=LOST).clip(1, LOST).astype(np.int64), notes
