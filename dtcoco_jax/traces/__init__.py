"""Recorded input, from a table as people save it to one row of numbers for each slot."""

from .delays import LOST, read_delays
from .reader import read_trace, read_trace_with_notes
