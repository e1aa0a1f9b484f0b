"""Operations that only cut, join or pass on arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _split(equation: Any, x: jax.Array) -> list[jax.Array]:
    sizes, axis = equation.params["sizes"], equation.params["axis"]
    ends = zip(np.cumsum(sizes).tolist(), sizes, strict=True)
    return [lax.slice_in_dim(x, end - int(size), end, axis=axis) for end, size in ends]


def _stack(equation: Any, *parts: jax.Array) -> jax.Array:
    axis = equation.params["axis"]
    return lax.concatenate([jnp.expand_dims(part, axis) for part in parts], axis)


def _unstack(equation: Any, x: jax.Array) -> list[jax.Array]:
    axis = equation.params["axis"]
    return [lax.index_in_dim(x, at, axis, False) for at in range(x.shape[axis])]


REWRITES: dict[str, Any] = {
    "split": _split,
    "stack": _stack,
    "unstack": _unstack,
    "empty": lambda equation: jnp.zeros(equation.params["shape"], equation.params["dtype"]),
    **dict.fromkeys(("copy", "stop_gradient", "optimization_barrier"), lambda _, *same: same),
}
