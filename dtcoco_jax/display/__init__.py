"""Numbers, users' text and progress, as a person sees them."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .formatting import NO_VALUE, assignments, number, printable, with_interval, with_unit
    from .progress import progress_bar
else:
    __getattr__, __all__ = exports(__name__, __file__)
