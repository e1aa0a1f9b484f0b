"""Sorts, extremes and running totals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..code import Unsupported

_LONGEST_SORT = 4096


def _first_extreme(extreme: Any) -> Callable[..., jax.Array]:
    def find(equation: Any, x: jax.Array) -> jax.Array:
        (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
        found = (x == extreme(x, axis, keepdims=True)) | (x != x)
        return jnp.where(found, lax.broadcasted_iota(dtype, x.shape, axis), x.shape[axis]).min(axis)

    return find


def _running(combine: Any) -> Callable[..., jax.Array]:
    def totals(equation: Any, x: jax.Array) -> jax.Array:
        axis, way = equation.params["axis"], -1 if equation.params["reverse"] else 1
        if x.shape[axis] < 2:
            return x
        rows = jnp.moveaxis(x, axis, 0)[::way]
        _, rest = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])
        return jnp.moveaxis(jnp.concatenate([rows[:1], rest])[::way], 0, axis)

    return totals


def _comparators(size: int) -> np.ndarray:
    """The pairs of Batcher's merge exchange (Knuth, 5.2.2 M), which are the same for every lane."""
    pairs, top = [], 1 << (size - 1).bit_length() - 1
    for p in (top >> shift for shift in range(top.bit_length())):
        q, r, distance = top, 0, p
        while distance:
            pairs += [(i, i + distance) for i in range(size - distance) if i & p == r]
            distance, q, r = q - p, q >> 1, p
    return np.array(pairs, np.int32)


def _sorted(arrays: Any, keys: int, axis: int) -> list[jax.Array]:
    """By the first `keys` arrays, with NaN last and ties in their order."""
    size, rows = arrays[0].shape[axis], [jnp.moveaxis(array, axis, 0) for array in arrays]
    if size > _LONGEST_SORT:
        raise Unsupported("a sort this long")
    if size < 2:
        return list(arrays)
    if len(rows) > keys:
        rows.insert(keys, lax.broadcasted_iota(np.int32, rows[0].shape, 0))

    def exchange(rows: Any, pair: jax.Array) -> Any:
        pairs = [
            row.at[pair].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in rows
        ]
        swap = np.False_
        for first, second in reversed(pairs[: keys + 1]):
            above = ~((first <= second) | (second != second))
            swap = above | (swap & ((second <= first) | (first != first)))
        return [
            row.at[pair].set(
                jnp.where(swap, both[::-1], both), mode="clip", wrap_negative_indices=False
            )
            for row, both in zip(rows, pairs, strict=True)
        ], None

    rows = lax.scan(exchange, rows, _comparators(size))[0]  # type: ignore[arg-type]
    return [jnp.moveaxis(row, 0, axis) for row in rows[:keys] + rows[keys + 1 :]]


def _in_total_order(x: jax.Array) -> jax.Array:
    """Integers that rise as the floats do, with -0 below 0 and NaN at the ends."""
    if x.dtype.kind != "f":
        return x
    whole = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, whole)
    return jnp.where(bits < 0, bits ^ whole.type(np.iinfo(whole).max), bits)


def _top_k(equation: Any, x: jax.Array) -> list[jax.Array]:
    axis, places = equation.params["axis"], equation.outvars[1].aval.dtype
    arrays = (~_in_total_order(x), lax.broadcasted_iota(places, x.shape, axis), x)
    _, *ranked = _sorted(arrays, 3, axis)
    return [lax.slice_in_dim(each, 0, equation.params["k"], axis=axis) for each in ranked[::-1]]


REWRITES: dict[str, Any] = {
    "argmax": _first_extreme(jnp.max),
    "argmin": _first_extreme(jnp.min),
    "cumsum": _running(lax.add),
    "cumprod": _running(lax.mul),
    "cummax": _running(lax.max),
    "cummin": _running(lax.min),
    "sort": lambda e, *arrays: _sorted(arrays, e.params["num_keys"], e.params["dimension"]),
    "top_k": _top_k,
    "lt_to": lambda _, x, y: _in_total_order(x) < _in_total_order(y),
    "le_to": lambda _, x, y: _in_total_order(x) <= _in_total_order(y),
}
