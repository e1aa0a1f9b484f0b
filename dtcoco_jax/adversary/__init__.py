"""Worst cases: the inputs on which an algorithm comes closest to a bound, and their files."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .cases import WorstCase, worst_case
    from .exact import exact_worst_case
    from .exact_map import exact_map
    from .file import load_worst_case, save_worst_case
    from .folder import search_worst_cases
    from .proven import proven_constants
else:
    __getattr__, __all__ = exports(__name__, __file__)
