"""Random keys as plain arrays of their words, which NumPy and compiled code can hold."""

from typing import Any

import jax
import jax.numpy as jnp

_GENERATORS = {"key<fry>": "threefry2x32", "key<rbg>": "rbg", "key<urbg>": "unsafe_rbg"}


def is_key(dtype: Any) -> bool:
    return not isinstance(dtype, jnp.dtype) and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def generator_of(leaf: jax.Array) -> str | None:
    """The name that `jax.random.wrap_key_data` needs; None for anything but a key."""
    return _GENERATORS[str(leaf.dtype)] if is_key(leaf.dtype) else None


def as_data(leaf: Any) -> Any:
    """An array, or the shape of one. Anything but a key is left as it is."""
    if not is_key(getattr(leaf, "dtype", jnp.dtype(float))):
        return leaf
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jax.eval_shape(jax.random.key_data, leaf)
    return jax.random.key_data(leaf)


def with_keys(leaves: Any, like: Any) -> list[Any]:
    """Undoes `as_data`, for the leaves whose entry in `like` has a key's type."""
    return [
        jax.random.wrap_key_data(leaf, impl=generator_of(form))
        if is_key(form.dtype) and not is_key(leaf.dtype)
        else leaf
        for leaf, form in zip(leaves, like, strict=True)
    ]
