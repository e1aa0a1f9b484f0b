"""JAX's cache of compiled programs. The command line turns it on; the library does not."""

import os
import warnings

from ..cache import cache_folder
from ..files import processor_name


def use_compilation_cache() -> None:
    """Call it before JAX is imported. The user's own `JAX_…` variables take precedence."""
    folder = cache_folder() / processor_name()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if not os.access(folder, os.W_OK):
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # On loading, XLA may log its own tuning flags as instructions that this CPU lacks.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # An entry cut short by a kill or a full disk is simply compiled again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
