"""Reading text as people save it, and writing files so that a kill leaves none half written."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .atomic import PARTIAL_SUFFIX, atomic_write
    from .lock import writing_to
    from .netcdf import tree_image, write_tree
    from .processor import processor_name
    from .text import read_text
else:
    __getattr__, __all__ = exports(__name__, __file__)
