"""Numbers, users' text and progress, as a person sees them."""

from .formatting import (
    NO_VALUE,
    assignments,
    counted,
    number,
    printable,
    setting_header,
    with_interval,
    with_unit,
)
from .progress import duration, progress_bar
