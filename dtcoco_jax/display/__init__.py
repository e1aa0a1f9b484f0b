"""Numbers, users' text and progress, as a person sees them."""

from .formatting import (
    NO_VALUE,
    assignments,
    counted,
    number,
    printable,
    setting_header,
    significant,
    with_interval,
    with_unit,
)
from .names import published_name
from .progress import duration, progress_bar
