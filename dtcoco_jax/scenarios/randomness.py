"""Random input that is a pure function of a key, a slot and a position.

`jax.random` draws other numbers in float64 than in float32, may change them between releases, and
on CPU hashes in a loop that cannot be fused. This is the same Threefry-2x32 hash, written out.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_STREAM_BITS = 28


def threefry(key_words: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """The first word of the 20-round Threefry hash of the counter (left, right)."""
    keys = (key_words[0], key_words[1], key_words[0] ^ key_words[1] ^ _KEY_PARITY)
    left, right = left + keys[0], right + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + np.uint32(group)
    return left


@partial(jax.jit, static_argnames=("stream", "shape"))
def uniform(key_words: jax.Array, stream: int, index: Any, shape: tuple[int, ...]) -> jax.Array:
    """Draws from [0, 1) for slot `index`, equal in float32 and float64.

    `key_words` is `jax.random.key_data(key)`. Each `stream`, 0 to 15, is independent.
    """
    positions = np.arange(math.prod(shape), dtype=np.uint32) + np.uint32(stream << _STREAM_BITS)
    bits = threefry(key_words, jnp.asarray(index).astype(jnp.uint32), jnp.asarray(positions))
    return (bits >> 8).astype(jnp.int32).astype(float).reshape(shape) * 2.0**-24
