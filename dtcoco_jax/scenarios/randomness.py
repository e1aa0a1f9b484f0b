"""Random input that is a pure function of a key, a slot and a position.

`jax.random` draws other numbers in float64 than in float32, may change them between releases, and
on CPU hashes in a loop that cannot be fused. This uses the same hash, written out.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..tracing import threefry_hash

_STREAM_BITS = 28


@partial(jax.jit, static_argnames=("stream", "shape"))
def uniform(key_words: jax.Array, stream: int, index: Any, shape: tuple[int, ...]) -> jax.Array:
    """Draws from [0, 1) for slot `index`, equal in float32 and float64.

    `key_words` is `jax.random.key_data(key)`. Each `stream`, 0 to 15, is independent.
    """
    positions = np.arange(math.prod(shape), dtype=np.uint32) + np.uint32(stream << _STREAM_BITS)
    bits, _ = threefry_hash(  # type: ignore[call-arg]
        *key_words, jnp.asarray(index).astype(jnp.uint32), jnp.asarray(positions)
    )
    return (bits >> 8).astype(jnp.int32).astype(float).reshape(shape) * 2.0**-24
