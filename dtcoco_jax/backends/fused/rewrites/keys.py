"""Random keys, through JAX's own Threefry functions and the hash that they call."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_prng_impl as threefry

from ....tracing import threefry_hash
from ..code import Unsupported


def _for_each_key(function: Callable[..., Any], keys: jax.Array, *others: jax.Array) -> Any:
    if str(keys.dtype) != "key<fry>":
        raise Unsupported(f"values of type {keys.dtype}")
    keys, *rest = jnp.broadcast_arrays(keys, *others)
    for _ in keys.shape:
        function = jax.vmap(function)
    return function(jax.random.key_data(keys), *rest)


def _wrapped(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _seed(_: Any, seeds: jax.Array) -> jax.Array:
    return _wrapped(jax.vmap(threefry.seed)(seeds.ravel()).reshape(*seeds.shape, 2))


def _bits(equation: Any, keys: jax.Array) -> Any:
    width, shape = equation.params["bit_width"], equation.params["shape"]
    return _for_each_key(lambda key: threefry.random_bits(key, width, shape), keys)


def _split(equation: Any, keys: jax.Array) -> jax.Array:
    return _wrapped(_for_each_key(lambda key: threefry.split(key, equation.params["shape"]), keys))


def _counters(equation: Any) -> list[jax.Array]:
    """The upper and the lower word of each entry's number."""
    shape = equation.params["shape"]
    lower = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return [jnp.zeros_like(lower), lower]


REWRITES: dict[str, Any] = {
    "random_seed": _seed,
    "random_bits": _bits,
    "random_split": _split,
    "random_fold_in": lambda _, *both: _wrapped(_for_each_key(threefry.fold_in, *both)),
    "iota_2x32_shape": _counters,
    "threefry2x32": lambda _, *words: threefry_hash(*jnp.broadcast_arrays(*words)),
}
