"""Products, convolutions and small linear systems."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from ..code import Unsupported

# Beyond these sizes, XLA's blocked routines are quicker.
_LARGEST_PRODUCT, _LARGEST_SYSTEM, _MOST_TAPS = 2**16, 32, 64


def _dot_general(equation: Any, left: jax.Array, right: jax.Array) -> jax.Array:
    (result,), (summed, shared) = equation.outvars, equation.params["dimension_numbers"]
    if max(left.size, right.size) > _LARGEST_PRODUCT:
        raise Unsupported("a product with so large a matrix")
    if any(
        jnp.promote_types(x.dtype, result.aval.dtype) != result.aval.dtype for x in (left, right)
    ):
        raise Unsupported("a product of a narrower type than its factors")
    shape = (*result.aval.shape, *(left.shape[axis] for axis in summed[0]))
    inner, first, factors = range(result.aval.ndim, len(shape)), len(shared[0]), []
    for array, own_summed, own_shared in zip((left, right), summed, shared, strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*own_summed, *own_shared)]
        ordered = lax.transpose(array.astype(result.aval.dtype), (*own_shared, *free, *own_summed))
        axes = (*range(len(own_shared)), *range(first, first + len(free)), *inner)
        factors.append(lax.broadcast_in_dim(ordered, shape, axes))
        first += len(free)
    return jnp.sum(factors[0] * factors[1], tuple(inner), dtype=result.aval.dtype)


def _convolve(equation: Any, signal: jax.Array, kernel: jax.Array) -> jax.Array:
    """A sum over the kernel's taps, each on a shifted slice."""
    params, numbers = equation.params, equation.params["dimension_numbers"]
    signal, kernel = signal.transpose(numbers.lhs_spec), kernel.transpose(numbers.rhs_spec)
    batch, features, *size = (equation.outvars[0].aval.shape[axis] for axis in numbers.out_spec)
    if math.prod(kernel.shape[2:]) > _MOST_TAPS or 0 in (*signal.shape, *kernel.shape, *size):
        raise Unsupported("a convolution of this size")
    edges = zip(params["padding"], params["lhs_dilation"], strict=True)
    widths = [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in edges]
    signal, groups = lax.pad(signal, signal.dtype.type(0), widths), params["feature_group_count"]
    total: Any = 0
    for tap in itertools.product(*map(range, kernel.shape[2:])):
        axes = zip(tap, params["rhs_dilation"], params["window_strides"], size, strict=True)
        cuts = [slice(at * gap, at * gap + step * (n - 1) + 1, step) for at, gap, step, n in axes]
        window = signal[:, :, *cuts].reshape(batch, groups, 1, kernel.shape[1], *size)
        weights = kernel[:, :, *tap].reshape(groups, -1, kernel.shape[1], *[1] * len(size))
        total = total + window * weights
    summed = total.sum(3).reshape(batch, features, *size)
    return summed.transpose(np.argsort(numbers.out_spec).tolist())  # type: ignore[no-any-return]


def _for_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(equation: Any, *matrices: jax.Array) -> Any:
        rows, columns = matrices[0].shape[-2:]
        if not 0 < rows == columns <= _LARGEST_SYSTEM:
            raise Unsupported(f"{equation.primitive.name} of a {rows} × {columns} matrix")
        one: Any = lambda *each: function(*each, **equation.params)  # noqa: E731
        for _ in matrices[0].shape[:-2]:
            one = jax.vmap(one)
        return one(*matrices)

    return mapped


def _lu(matrix: jax.Array) -> Any:
    """With partial pivoting, as LAPACK gives it: both factors, the swaps and the permutation."""
    order = jnp.arange(len(matrix), dtype=np.int32)

    def eliminate(state: Any, k: jax.Array) -> Any:
        pivot = jnp.argmax(jnp.where(order >= k, abs(state[0][:, k]), -1)).astype(np.int32)
        swapped = jnp.where(order == k, pivot, jnp.where(order == pivot, k, order))
        rows, permutation = (part[swapped] for part in state)
        shares = rows[:, k] / jnp.where(rows[k, k] == 0, 1, rows[k, k])
        rest = jnp.where(order == k, shares[:, None], rows - shares[:, None] * rows[k])
        return (jnp.where((order[:, None] > k) & (order >= k), rest, rows), permutation), pivot

    (factors, permutation), pivots = lax.scan(eliminate, (matrix, order), order)
    return factors, pivots, permutation


def _cholesky(matrix: jax.Array) -> jax.Array:
    order = jnp.arange(len(matrix), dtype=np.int32)

    def eliminate(rest: jax.Array, k: jax.Array) -> Any:
        column = jnp.where(order >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0)
        return rest - column[:, None] * column, column

    factor = lax.scan(eliminate, matrix, order)[1].T
    return jnp.where(jnp.all(jnp.diagonal(factor) > 0), factor, jnp.nan)


def _triangular_solve(matrix: jax.Array, sides: jax.Array, **how: bool) -> jax.Array:
    flipped = how["transpose_a"] == how["left_side"]
    matrix, lower = matrix.T if flipped else matrix, how["lower"] != flipped
    order = jnp.arange(len(matrix), dtype=np.int32)

    def substitute(rest: jax.Array, k: jax.Array) -> Any:
        row = rest[k] if how["unit_diagonal"] else rest[k] / matrix[k, k]
        return rest - matrix[:, k, None] * row, row

    solved = lax.scan(substitute, sides if how["left_side"] else sides.T, order, reverse=not lower)
    return solved[1] if how["left_side"] else solved[1].T  # type: ignore[no-any-return]


def _linear_solve(equation: Any, *operands: Any) -> Any:
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    own = operands[first : first + counts.solve]
    return jaxpr_as_fun(equation.params["jaxprs"].solve)(*own, *operands[sum(counts) :])


REWRITES: dict[str, Any] = {
    "dot_general": _dot_general,
    "conv_general_dilated": _convolve,
    "lu": _for_each_matrix(_lu),
    "cholesky": _for_each_matrix(_cholesky),
    "triangular_solve": _for_each_matrix(_triangular_solve),
    "custom_linear_solve": _linear_solve,
}
