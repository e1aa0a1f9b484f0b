"""Inputs that jump about t^p times in the first t slots, whatever the horizon."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .randomness import uniform


def jump_table(exponent: float) -> np.ndarray:
    """t^exponent at each power of two, rounded."""
    return np.rint(2.0 ** (exponent * np.arange(32))).astype(np.uint32)


def stretch(table: np.ndarray, index: jax.Array) -> jax.Array:
    """The number, from 1, of the stretch between two jumps that holds this slot.

    It interpolates the table in integers: a float power would put some jumps in other slots in
    float32 than in float64.
    """
    t = (index + 1).astype(jnp.uint32)
    zeros = lax.clz(t)
    counts = jnp.asarray(table)
    first, last = counts[31 - zeros], counts[32 - zeros]
    fraction = (t << zeros) << 1
    return (first + _high_word(fraction, last - first)).astype(jnp.int32)


def alternating(count: jax.Array) -> jax.Array:
    """1 in odd stretches and -1 in even ones."""
    return (2 * (count % 2) - 1).astype(float)


def jumping_target(words: jax.Array, stream: int, count: jax.Array, size: int) -> jax.Array:
    """Entries of size 0.25 to 0.75, redrawn with the other sign at each jump."""
    return alternating(count) * (0.25 + 0.5 * uniform(words, stream, count, (size,)))


def _high_word(first: Any, second: Any) -> jax.Array:
    """The upper 32 bits of a product of two uint32."""
    (a, b), (c, d) = ((word >> 16, word & 0xFFFF) for word in (first, second))
    middle = a * d + ((b * d) >> 16)
    return a * c + (middle >> 16) + ((b * c + (middle & 0xFFFF)) >> 16)
