"""Linear algebra on many small problems at once, one in each lane of the last axis.

Each function takes NumPy or JAX arrays, so that one method serves both a compiled batch and a
single problem whose size changes. A matrix with two axes is shared by all lanes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

Array = Any
Solve = Callable[[Array], Array]

# Above this order, one LAPACK call for each lane beats elimination across the lanes.
_LARGEST_ELIMINATED = 32
_LARGEST_PAIR_TABLE = 2**21
# Keeps a matrix definite where rounding, or constraints that repeat each other, would not.
_RIDGE = 2e-15


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def total(array: Array) -> Array:
    """The sum over the first axis. On XLA's CPU backend a product is faster than a reduction."""
    return namespace(array).ones(len(array)) @ array


def times(matrix: Array, vectors: Array) -> Array:
    return matrix @ vectors if matrix.ndim == 2 else (matrix * vectors).sum(1)


def transposed_times(matrix: Array, vectors: Array) -> Array:
    return matrix.T @ vectors if matrix.ndim == 2 else (matrix * vectors[:, None]).sum(0)


def products(left: Array, right: Array) -> Array:
    """left @ right in each lane."""
    xp = namespace(right)
    if left.ndim == 2:
        return xp.tensordot(left, right, 1)
    return xp.moveaxis(xp.moveaxis(left, -1, 0) @ xp.moveaxis(right, -1, 0), 0, -1)


def transposed(matrix: Array) -> Array:
    return matrix.T[..., None] if matrix.ndim == 2 else matrix.swapaxes(0, 1)


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """matrix @ diag(weights) @ matrixᵀ in each lane."""
    rows, columns = matrix.shape[:2]
    if matrix.ndim == 2 and weights.shape[-1] > 1 and rows**2 * columns <= _LARGEST_PAIR_TABLE:
        pairs = (matrix[:, None] * matrix).reshape(rows**2, columns)
        return (pairs @ weights).reshape(rows, rows, -1)
    return products(matrix, transposed(matrix) * weights[:, None])


def factorise(matrix: Array, diagonal: Array) -> Solve:
    """The solver of matrix + diag(diagonal), positive definite, for shapes (m, …, lanes)."""
    xp = namespace(matrix)
    order = len(matrix)
    on_diagonal = xp.eye(order, dtype=bool)[..., None]
    matrix = xp.where(on_diagonal, matrix * (1 + _RIDGE * order**0.5) + diagonal, matrix)
    if xp is np:
        factors = [lapack.dgetrf(lane)[:2] for lane in np.moveaxis(matrix, -1, 0)]
        return lambda right: np.stack(
            [lapack.dgetrs(*factor, right[..., i])[0] for i, factor in enumerate(factors)], -1
        )
    return _eliminate(matrix) if order <= _LARGEST_ELIMINATED else _factorise_in_turn(matrix)


def _factorise_in_turn(matrix: Array) -> Solve:
    factors = jax.lax.map(jax.scipy.linalg.lu_factor, jnp.moveaxis(matrix, -1, 0))

    def solve(right: Array) -> Array:
        pairs = (factors, jnp.moveaxis(right, -1, 0))
        return jnp.moveaxis(jax.lax.map(lambda p: jax.scipy.linalg.lu_solve(*p), pairs), 0, -1)

    return solve


def _eliminate(matrix: Array) -> Solve:
    """L D Lᵀ, a column at a time. An equation whose pivot is lost to rounding is dropped."""
    indices = jnp.arange(len(matrix))

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rest[j]
        inverse = jnp.where(row[j] > 0.1 * _RIDGE * matrix[j, j], 1 / row[j], 0)
        column = jnp.where(indices[:, None] > j, row * inverse, 0)
        return rest - column[:, None] * row, (column, inverse)

    _, (columns, inverses) = jax.lax.scan(eliminate, matrix, indices)
    rows = columns.swapaxes(0, 1)

    def solve(right: Array) -> Array:
        def spread(vector: Array) -> Array:
            return vector if right.ndim == 2 else vector[:, None]

        def substitute(lines: Array, start: Array, reverse: bool) -> Array:
            def subtract(rest: Array, j: Array) -> tuple[Array, None]:
                return rest - spread(lines[j]) * rest[j], None

            return jax.lax.scan(subtract, start, indices, reverse=reverse)[0]

        return substitute(rows, spread(inverses) * substitute(columns, right, False), True)

    return solve
