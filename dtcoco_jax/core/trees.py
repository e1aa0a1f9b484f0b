"""Small operations on pytrees of arrays."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from ..tracing import Tree as Tree


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """With its floats in `dtype`."""

    def one(leaf: Tree) -> jax.Array:
        array = jnp.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(one, tree)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def row_of(tree: Tree, index: jax.Array) -> Tree:
    """One row of each leaf. The index must not be negative."""

    def one(leaf: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(one, tree)


def data_at(slots: Tree, index: ArrayLike) -> Tree:
    """One slot's data, from a pytree with time first or from a function of the index."""
    if callable(slots):
        return slots(jnp.asarray(index, jnp.int32))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], slots)


def with_row(array: jax.Array, row: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def mean_of(values: list[jax.Array] | tuple[jax.Array, ...]) -> jax.Array:
    if len(values) == 1:
        return values[0]
    return sum(1.0 * each for each in values) / len(values)  # type: ignore[return-value]
