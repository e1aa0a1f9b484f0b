"""A name for this machine's kind of processor."""

import hashlib
import platform


def processor_name() -> str:
    """Another kind may round differently, and cannot run this one's machine code."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = platform.node()
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12]
