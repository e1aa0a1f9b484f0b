"""Linear algebra on many small problems at once, one in each lane of the last axis.

Each function takes NumPy or JAX arrays, so that one method serves both a compiled batch and a
single problem whose size changes. A matrix with two axes is shared by all lanes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
Solve = Callable[[Array], Array]

_LONGEST_SUMMED = 12
_LARGEST_PAIR_TABLE = 2**21
# Keeps a matrix definite where rounding, or constraints that repeat each other, would not.
_RIDGE = 2e-15


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def total(array: Array) -> Array:
    """The sum over the first axis."""
    return array.sum(0)


def times(matrix: Array, vectors: Array) -> Array:
    return matrix @ vectors if matrix.ndim == 2 else (matrix * vectors).sum(1)


def transposed_times(matrix: Array, vectors: Array) -> Array:
    if matrix.ndim == 3:
        return (matrix * vectors[:, None]).sum(0)
    # XLA would fold the transpose into the product, and then pick a slower routine.
    return _stored(matrix.T) @ vectors


def products(left: Array, right: Array) -> Array:
    """left @ right in each lane."""
    xp = namespace(right)
    if left.ndim == 2:
        return xp.tensordot(left, right, 1)
    if xp is jnp and left.shape[1] <= _LONGEST_SUMMED:
        return (left[:, :, None] * right).sum(1)
    return xp.moveaxis(xp.moveaxis(left, -1, 0) @ xp.moveaxis(right, -1, 0), 0, -1)


def transposed(matrix: Array) -> Array:
    return matrix.T[..., None] if matrix.ndim == 2 else matrix.swapaxes(0, 1)


def packed(matrix: Array) -> Array:
    """The upper triangle of a symmetric matrix, row by row."""
    return _rows(matrix.reshape(-1, matrix.shape[-1]), np.flatnonzero(np.tri(len(matrix)).T))


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """matrix @ diag(weights) @ matrixᵀ in each lane, packed."""
    rows, columns = matrix.shape[:2]
    if matrix.ndim == 2 and rows**2 * columns <= _LARGEST_PAIR_TABLE:
        first, second = np.triu_indices(rows)
        return _stored(_rows(matrix, first) * _rows(matrix, second)) @ weights
    return packed(products(matrix, transposed(matrix) * weights[:, None]))


def factorise(triangle: Array, diagonal: Array) -> Solve:
    """The solver of a packed matrix + diag(diagonal), for right sides of shape (m, …, lanes)."""
    order = len(diagonal)
    first, second = np.triu_indices(order)
    places = np.empty((order, order), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    raised = triangle * (1 + _RIDGE * order**0.5) + _rows(diagonal, first)
    triangle = namespace(triangle).where((first == second)[:, None], raised, triangle)
    if isinstance(triangle, np.ndarray):
        return partial(solve_in_numpy, triangle.T[:, places])
    return _invert(triangle, places)


def _stored(array: Array) -> Array:
    return array if isinstance(array, np.ndarray) else jax.lax.optimization_barrier(array)


def _rows(array: Array, indices: Array) -> Array:
    if isinstance(array, np.ndarray):
        return array[indices]
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def solve_in_numpy(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Unlike everything else here, `matrices` has the lanes first. A singular lane gives NaN."""
    # Keeping SciPy's factors would save work, but its solves start threads that stall a busy CPU.
    sides = np.moveaxis(right, -1, 0).reshape(len(matrices), len(right), -1)
    try:
        solutions = np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        solutions = np.full(sides.shape, np.nan)
        solutions[regular] = np.linalg.solve(matrices[regular], sides[regular])
    return np.moveaxis(solutions, 0, -1).reshape(right.shape)


def _invert(triangle: Array, places: np.ndarray) -> Solve:
    """Gauss-Jordan sweeps. Fast, but less accurate than LU for a nearly singular matrix."""
    order = len(places)
    first, second = np.triu_indices(order)

    def pivot_row(rest: Array, j: Array) -> tuple[Array, Array]:
        row = _rows(rest, jnp.asarray(places)[j])
        swept = jnp.where(np.arange(order)[:, None] == j, -1, row)
        # An equation whose pivot is lost to rounding repeats others, and is dropped.
        return swept, swept * jnp.where(row[j] > 0, 1 / row[j], 0)

    # The pivot row is carried: if it were read here, XLA would redo its division for each entry.
    def sweep(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, row, shares = state
        rest = jnp.where(((first == j) | (second == j))[:, None], 0, rest)
        rest -= _rows(shares, first) * _rows(row, second)
        return (rest, *pivot_row(rest, jnp.minimum(j + 1, order - 1)))

    inverse = -jax.lax.fori_loop(0, order, sweep, (triangle, *pivot_row(triangle, 0)))[0]
    inverse = _rows(inverse, places)
    return lambda right: (transposed_times if right.ndim == 2 else products)(inverse, right)
