"""Recorded input, from a table as people save it to one row of numbers for each slot."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .reader import read_trace, read_trace_with_notes
else:
    __getattr__, __all__ = exports(__name__, __file__)
