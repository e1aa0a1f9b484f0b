"""Numbers, users' text and progress, as a person sees them."""

from .formatting import NO_VALUE, assignments, number, printable, with_interval, with_unit
from .progress import duration, progress_bar
