"""Operations written in JAX as simpler ones. Each gets the equation and then its operands."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .code import Unsupported

_LARGEST_PRODUCT = 2**16
"""Beyond a matrix of this size, XLA's blocked products are quicker."""
_MOST_PAIRED = 64
"""The longest axis on which all pairs of entries are combined."""
_EXP_32 = [1, 1, 0.499999934, 0.166665201, 0.0416683942, 0.00836878043, 0.00138144667]
"""A minimax fit for |r| ≤ ln 2 / 2, with a relative error of 3e-9."""
_LN2_HIGH = 0.693359375
"""With few enough digits that its product with any exponent is exact."""
_LN2_LOW = -2.121944400546905827679e-4


def _polynomial(x: jax.Array, coefficients: list[float]) -> jax.Array:
    return reduce(lambda total, each: total * x + each, reversed(coefficients))  # type: ignore[arg-type,return-value]


def _float_format(x: jax.Array) -> tuple[Any, Any]:
    if x.dtype not in (np.float32, np.float64):
        raise Unsupported(f"values of type {x.dtype}")
    return np.finfo(x.dtype), np.dtype(f"int{8 * x.dtype.itemsize}").type


def _exp(_: Any, x: jax.Array) -> jax.Array:
    """2^n e^r. The power that is built is 2^(n - 1), which is finite wherever the result is."""
    info, whole = _float_format(x)
    low, high = info.minexp * math.log(2), (info.maxexp + 0.4) * math.log(2)
    x = jnp.where(x > high, high, x)
    x = jnp.where(x < low, low, x)
    # Adding so large a number rounds n, and leaves it with its bias in the lowest bits.
    offset = 1.5 * 2.0**info.nmant + info.maxexp - 2
    rounded = x * (1 / math.log(2)) + offset
    n = rounded - offset
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    power = lax.bitcast_convert_type(rounded, whole) << whole(info.nmant)
    series = _EXP_32 if x.dtype == np.float32 else [1 / math.factorial(k) for k in range(14)]
    return _polynomial(r, [2 * each for each in series]) * lax.bitcast_convert_type(power, x.dtype)


def _log(_: Any, x: jax.Array) -> jax.Array:
    """n ln 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^n m and m is within a factor √2 of 1."""
    info, whole = _float_format(x)
    bits, bias = lax.bitcast_convert_type(x, whole), info.maxexp - 1
    nudge = int(np.array(1, x.dtype).view(whole)) - int(np.array(0.5**0.5, x.dtype).view(whole))
    n = lax.shift_right_logical(bits + whole(nudge), whole(info.nmant)) - whole(bias)
    m = lax.bitcast_convert_type(bits - (n << whole(info.nmant)), x.dtype)
    s, count = (m - 1) / (m + 1), n.astype(np.int32).astype(x.dtype)
    series = [2 / (2 * k + 1) for k in range(5 if x.dtype == np.float32 else 11)]
    usual = count * _LN2_HIGH + (count * _LN2_LOW + s * _polynomial(s * s, series))
    other = jnp.where(jnp.abs(x) < info.tiny, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x >= info.tiny) & (x < np.inf), usual, other)


def _log1p(_: Any, x: jax.Array) -> jax.Array:
    rounded = 1 + x
    return jnp.where((rounded == 1) | (x == np.inf), x, jnp.log(rounded) * (x / (rounded - 1)))


def _integer_pow(equation: Any, x: jax.Array) -> jax.Array:
    power, result = equation.params["y"], jnp.ones_like(x)
    for bit in f"{abs(power):b}":
        result = result * result * x if bit == "1" else result * result
    return 1 / result if power < 0 else result


def _round(equation: Any, x: jax.Array) -> jax.Array:
    down = jnp.floor(x)
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    tie_goes_up = jnp.floor(down / 2) * 2 != down if to_even else x > 0
    return jnp.where((x - down > 0.5) | ((x - down == 0.5) & tie_goes_up), down + 1, down)


def _dot_general(equation: Any, left: jax.Array, right: jax.Array) -> jax.Array:
    if max(left.size, right.size) > _LARGEST_PRODUCT:
        raise Unsupported("a product with so large a matrix")
    (result,), (summed, shared) = equation.outvars, equation.params["dimension_numbers"]
    shape = (*result.aval.shape, *(left.shape[axis] for axis in summed[0]))
    inner, first, factors = range(result.aval.ndim, len(shape)), len(shared[0]), []
    for array, own_summed, own_shared in zip((left, right), summed, shared, strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*own_summed, *own_shared)]
        ordered = lax.transpose(array.astype(result.aval.dtype), (*own_shared, *free, *own_summed))
        axes = (*range(len(own_shared)), *range(first, first + len(free)), *inner)
        factors.append(lax.broadcast_in_dim(ordered, shape, axes))
        first += len(free)
    return jnp.sum(factors[0] * factors[1], tuple(inner), dtype=result.aval.dtype)


def _first_extreme(extreme: Any) -> Callable[..., jax.Array]:
    def find(equation: Any, x: jax.Array) -> jax.Array:
        (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
        found = (x == extreme(x, axis, keepdims=True)) | (x != x)
        return jnp.where(found, lax.broadcasted_iota(dtype, x.shape, axis), x.shape[axis]).min(axis)

    return find


def _cumsum(equation: Any, x: jax.Array) -> jax.Array:
    axis = equation.params["axis"]
    if x.shape[axis] > _MOST_PAIRED:
        raise Unsupported("a long cumsum")
    order = jnp.arange(x.shape[axis]) * (-1 if equation.params["reverse"] else 1)
    terms = jnp.where(order <= order[:, None], jnp.moveaxis(x, axis, -1)[..., None, :], 0)
    return jnp.moveaxis(terms.sum(-1, dtype=x.dtype), -1, axis)


def _sort(equation: Any, *arrays: jax.Array) -> list[jax.Array]:
    """By each entry's rank, with NaN last and ties in their order."""
    axis = equation.params["dimension"]
    if arrays[0].shape[axis] > _MOST_PAIRED or equation.params["num_keys"] > 1:
        raise Unsupported("a long sort")
    order, rows = jnp.arange(arrays[0].shape[axis]), [jnp.moveaxis(a, axis, -1) for a in arrays]
    own, other = rows[0][..., None], rows[0][..., None, :]
    at_most = (other <= own) | (own != own)
    below = ~((own <= other) | (other != other))
    ranks = jnp.where(order < order[:, None], at_most, below).sum(-1)
    goes = ranks[..., None, :] == order[:, None]
    moved = (jnp.where(goes, row[..., None, :], 0).sum(-1).astype(row.dtype) for row in rows)
    return [jnp.moveaxis(row, -1, axis) for row in moved]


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


def _cond(equation: Any, which: jax.Array, *operands: Any) -> list[jax.Array]:
    results = [core.jaxpr_as_fun(branch)(*operands) for branch in equation.params["branches"]]
    return [lax.select_n(which, *cases) for cases in zip(*results, strict=True)]


def _scan(equation: Any, *operands: Any) -> list[jax.Array]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    # Versions of JAX count the three kinds of operand differently, but the shapes tell.
    ranks = [aval.ndim for aval in body.in_avals]
    scanned = sum(jnp.ndim(each) > rank for each, rank in zip(operands, ranks, strict=True))
    outputs = list(zip(equation.outvars, body.out_avals, strict=True))
    stacks = [jnp.zeros(v.aval.shape, a.dtype) for v, a in outputs if v.aval.ndim > a.ndim]
    carried, end = len(outputs) - len(stacks), len(operands) - scanned

    def step(state: Any) -> Any:
        count, carry, stacks = state
        at = length - 1 - count if equation.params["reverse"] else count
        rows = [lax.dynamic_index_in_dim(each, at, 0, False) for each in operands[end:]]
        results = core.jaxpr_as_fun(body)(*operands[: end - carried], *carry, *rows)
        pairs = zip(stacks, results[carried:], strict=True)
        stacks = [lax.dynamic_update_index_in_dim(*pair, at, 0) for pair in pairs]
        return count + 1, results[:carried], stacks

    first = (np.int32(0), list(operands[end - carried : end]), stacks)
    _, carry, stacks = (
        lax.while_loop(lambda state: state[0] < length, step, first) if length else first
    )
    return [*carry, *stacks]


REWRITES: dict[str, Callable[..., Any]] = {
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "integer_pow": _integer_pow,
    "dot_general": _dot_general,
    "argmax": _first_extreme(jnp.max),
    "argmin": _first_extreme(jnp.min),
    "cumsum": _cumsum,
    "round": _round,
    "sort": _sort,
    "split": _split,
    "stack": _stack,
    "unstack": _unstack,
    "cond": _cond,
    "scan": _scan,
    "add_any": lambda _, x, y: x + y,
    "square": lambda _, x: x * x,
    "rsqrt": lambda _, x: 1 / jnp.sqrt(x),
    "logistic": lambda _, x: 1 / (1 + jnp.exp(-x)),
    "is_finite": lambda _, x: jnp.abs(x) < np.inf,
    "sign": lambda _, x: jnp.where(x > 0, 1, jnp.where(x < 0, -jnp.ones_like(x), x)),
    "clamp": lambda _, low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    **dict.fromkeys(("copy", "stop_gradient", "optimization_barrier"), lambda _, *same: same),
}
