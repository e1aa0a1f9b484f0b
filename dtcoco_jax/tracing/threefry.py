"""The hash behind `jax.random`, written out in plain operations."""

from typing import Any

import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def threefry_hash(first_key: Any, second_key: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds, of the counter (left, right). All words are uint32."""
    keys = (first_key, second_key, first_key ^ second_key ^ _KEY_PARITY)
    left = left + keys[0]
    right = right + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left = left + keys[group % 3]
        right = right + keys[(group + 1) % 3] + np.uint32(group)
    return left, right
