"""Linear algebra on many small problems at once, one in each lane of the last axis.

Each function takes NumPy or JAX arrays, so that one method serves both a compiled batch and a
single problem whose size changes. A matrix with two axes is shared by all lanes; a
`coupled.Coupling` counts as one.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
Solve = Callable[[Array], Array]

_LARGEST_PAIR_TABLE = 2**21
# Keeps a matrix definite where rounding, or constraints that repeat each other, would not.
_RIDGE = 2e-15
_SMALLEST_KEPT = 48
"""The factors of a smaller matrix are computed again, which NumPy does for all lanes at once."""


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def total(array: Array) -> Array:
    """The sum over the first axis."""
    return array.sum(0)


def times(matrix: Array, vectors: Array) -> Array:
    return matrix @ vectors if matrix.ndim == 2 else (matrix * vectors).sum(1)


def transposed_times(matrix: Array, vectors: Array) -> Array:
    if matrix.ndim == 3:
        return (matrix * vectors[:, None]).sum(0)
    return matrix.T @ vectors


def products(left: Array, right: Array) -> Array:
    """left @ right in each lane."""
    xp = namespace(right)
    if left.ndim == 2:
        return xp.tensordot(left, right, 1)
    if xp is jnp:
        return (left[:, :, None] * right).sum(1)
    return xp.moveaxis(xp.moveaxis(left, -1, 0) @ xp.moveaxis(right, -1, 0), 0, -1)


def transposed(matrix: Array) -> Array:
    return matrix.T[..., None] if matrix.ndim == 2 else matrix.swapaxes(0, 1)


def packed(matrix: Array) -> Array:
    """The upper triangle of a symmetric matrix, row by row."""
    return _rows(matrix.reshape(-1, matrix.shape[-1]), np.flatnonzero(np.tri(len(matrix)).T))


def pair_table(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """For each pair of rows, the products of their entries that are not 0, and their columns."""
    if len(matrix) * matrix.size > _LARGEST_PAIR_TABLE:
        return None
    return _pair_table(np.asarray(matrix, np.float64).tobytes(), len(matrix))


@lru_cache(maxsize=4)
def _pair_table(entries: bytes, rows: int) -> tuple[np.ndarray, np.ndarray]:
    matrix, (first, second) = np.frombuffer(entries).reshape(rows, -1), np.triu_indices(rows)
    table = matrix[first] * matrix[second]
    columns = np.argsort(table == 0, 1, kind="stable")[:, : max((table != 0).sum(1).max(), 1)]
    return np.take_along_axis(table, columns, 1), columns.astype(np.int32)


def weighted_gram(matrix: Array, weights: Array, pairs: Any) -> Array:
    """matrix @ diag(weights) @ matrixᵀ in each lane, packed."""
    if pairs is not None:
        return (pairs[0][..., None] * _rows(weights, pairs[1])).sum(1)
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
        return numpy_solver(triangle.T[:, places])
    return _invert(triangle, places)


def _rows(array: Array, indices: Array) -> Array:
    if isinstance(array, np.ndarray):
        return array[indices]
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def numpy_solver(matrices: np.ndarray) -> Solve:
    """Unlike everything else here, `matrices` has the lanes first. A singular lane gives NaN."""
    factors = None
    if matrices.shape[-1] >= _SMALLEST_KEPT:
        from scipy.linalg import lapack

        factors = [lapack.dgetrf(matrix.T, overwrite_a=True)[:2] for matrix in matrices]

    def solve(right: np.ndarray) -> np.ndarray:
        sides = np.moveaxis(right, -1, 0).reshape(len(matrices), len(right), -1)
        if factors:
            solutions = np.array(
                [lapack.dgetrs(*lu, b, trans=1)[0] for lu, b in zip(factors, sides, strict=True)]
            )
        else:
            try:
                solutions = np.linalg.solve(matrices, sides)
            except np.linalg.LinAlgError:
                regular = np.linalg.slogdet(matrices).sign != 0
                solutions = np.full(sides.shape, np.nan)
                solutions[regular] = np.linalg.solve(matrices[regular], sides[regular])
        return np.moveaxis(solutions, 0, -1).reshape(right.shape)

    return solve


def _invert(triangle: Array, places: np.ndarray) -> Solve:
    """Gauss-Jordan sweeps. Fast, but less accurate than LU for a nearly singular matrix."""
    order = len(places)

    def sweep(j: Array, rest: Array) -> Array:
        row, is_pivot = rest[j], np.arange(order)[:, None] == j
        swept = jnp.where(is_pivot, -1, row)
        # An equation whose pivot is lost to rounding repeats others, and is dropped.
        shares = swept * jnp.where(row[j] > 0, 1 / row[j], 0)
        kept = jnp.where(is_pivot, 0.0, 1.0)
        return rest * kept * kept[:, None] - shares[:, None] * swept

    inverse = -jax.lax.fori_loop(0, order, sweep, _rows(triangle, places))
    return lambda right: (times if right.ndim == 2 else products)(inverse, right)
