"""Working under `ulimit -v` or `ulimit -d`, which count memory that is only reserved."""

import ctypes
import errno
import math
import os
import platform
import sys
import warnings

from ..errors import InputWarning

_TIGHT = 2e9
"""Bytes. A small sweep on two cores needs over 1 GB, and each further core reserves more."""
_M_ARENA_MAX = -8
_SIGNS = (
    "failed to map segment",
    "cannot allocate memory",
    "can't start new thread",
    "out of memory",
    "resource_exhausted",
    "bad_alloc",
)
"""How the loader, Python and XLA say that they got no memory."""
_FIX = "Raise it, or ask the batch system for more."


def memory_cap() -> float:
    """In bytes, and infinite where there is none."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)


def prepare_for_cap() -> None:
    """Call it before any thread starts."""
    cap = memory_cap()
    if cap < _TIGHT:
        # Where XLA or LLVM gets no memory it ends the process, and nothing can be said afterwards.
        warnings.warn(
            f"ulimit caps this command's memory at {cap / 1e9:.1f} GB. JAX may need more, and can "
            f"then crash without a message. {_FIX}",
            InputWarning,
            stacklevel=2,
        )
    if (
        cap < math.inf
        and platform.libc_ver()[0] == "glibc"
        and "MALLOC_ARENA_MAX" not in os.environ
    ):
        # glibc reserves a heap of 64 MB for each thread, and JAX starts dozens.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, int(max(min(cap // _TIGHT, 64), 1)))


def is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries often raise an error of their own from that one, so its causes count too."""
    if isinstance(error, ImportError) and memory_cap() < _TIGHT:
        return True  # a library that could not load another may call it missing
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if memory_cap() < math.inf and any(sign in str(error).lower() for sign in _SIGNS):
            return True
        error = error.__cause__ or error.__context__
    return False


def out_of_memory_message() -> str:
    cap = memory_cap()
    if cap == math.inf:
        cause = "The command ran out of memory. Give it more, or set DTCOCO_THREADS=1."
    else:
        cause = f"The command ran out of memory, which ulimit caps at {cap / 1e9:.1f} GB. {_FIX}"
    return f"{cause} A sweep's finished work is kept."
