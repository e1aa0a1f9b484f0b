"""Where curves are sampled."""

import numpy as np


def curve_slots(horizon: int, points: int) -> np.ndarray:
    """Evenly spaced slots t, the last of them T. With more points than slots, some repeat."""
    return -(-np.arange(1, points + 1, dtype=np.int64) * horizon // max(points, 1))
