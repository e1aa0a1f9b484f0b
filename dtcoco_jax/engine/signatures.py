"""Telling problems apart: exactly on one machine, and up to rounding between machines."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem, cast
from ..tracing import Tree, digest, hashed, is_proven, spelling

_BLOCKS = 8
_MOST_COLUMNS = 32
_OF_BLOCK = 1e-4
_OF_COLUMN = 1e-6
_GOLDEN = 0.618034


def problem_digest(problem: Problem) -> str:
    """Of all that a staged problem holds."""
    return digest(_readable(problem))


class Signature(NamedTuple):
    """Every float of a problem counts in one of a few sums, each with a random weight."""

    form: str
    """A hash of all else: operations, shapes and whole numbers."""
    sums: np.ndarray
    slack: np.ndarray
    """How far rounding may move each sum."""

    def matches(self, other: "Signature") -> bool:
        return self.form == other.form and bool(np.all(abs(self.sums - other.sums) <= self.slack))


def signature_of(problem: Problem) -> Signature:
    """Of a staged problem."""
    exact: list[str | np.ndarray] = []
    sums = [np.zeros((2, 0))]
    for word in spelling(_readable(problem)):
        if isinstance(word, str):
            exact.append(word)
        elif word.dtype.kind != "f" or not word.size:
            exact.append(word.astype(complex) if word.dtype.kind == "c" else word.astype(np.int64))
        else:
            values = word.astype(float)
            finite = np.isfinite(values)
            exact.append(np.nan_to_num(np.where(finite, 0, values), nan=1))
            sums.append(_weighted_sums(np.where(finite, values, 0)))
    return Signature(hashed(exact), *np.concatenate(sums, axis=1))


def _weighted_sums(values: np.ndarray) -> np.ndarray:
    """And their slack. Columns are kept apart, since their scales may differ."""
    columns = values.size // len(values) if values.ndim else 1
    table = values.reshape(-1, columns if columns <= _MOST_COLUMNS else 1)
    starts = np.unique(np.linspace(0, len(table), _BLOCKS, endpoint=False).astype(int))
    # A bit generator's raw stream is the same in every release of NumPy.
    bits = np.random.Philox(key=0).random_raw(len(table))[:, None]
    weights = np.where(bits & np.uint64(1), 1, -1) * (1 + bits * 2.0**-64)
    sizes = np.hypot.reduceat(abs(table), starts)
    slack = _OF_BLOCK * sizes + _OF_COLUMN * sizes.max(axis=0)
    return np.stack([np.add.reduceat(weights * table, starts).ravel(), slack.ravel()])


def _readable(problem: Problem) -> Tree:
    """What a host callback computes cannot be read, so there its values in every slot stand in."""
    return problem if is_proven(problem) else (problem, _values(problem))


@jax.jit
def _values(problem: Problem) -> Tree:
    """Along a path through the domain, with any state following it."""
    lower, upper = problem.region.enclosure()
    paces = _GOLDEN * np.arange(1, len(problem.lower) + 1) % 1
    functions = [*problem.functions.values(), *[problem.evolve] * bool(problem.evolve)]

    def one(state: Tree, index: jax.Array) -> tuple[Tree, Tree]:
        shares = 0.1 + 0.8 * ((index % 1009 + 1) * paces % 1)
        point = problem.project(jnp.asarray(lower + shares * (upper - lower), problem.dtype))
        data = problem._data(index)

        def found(function: Callable[..., Tree]) -> Tree:
            return _with_slopes(
                lambda x, z: function(x, problem._with_state(data, z)), point, state
            )

        values = list(map(found, functions))
        following = values[-1][0] if problem.evolve else None
        return cast(following, problem.dtype), (data, point, values)

    return jax.lax.scan(one, cast(problem.state, problem.dtype), jnp.arange(problem.horizon))[1]


def _with_slopes(function: Callable[..., Tree], point: jax.Array, state: Tree) -> list[Tree]:
    """Its value, and its gradients in x and in the state where it has them."""

    def total(x: jax.Array, z: Tree) -> jax.Array:
        floats = filter(_is_float, jax.tree.leaves(function(x, z)))
        return sum(map(jnp.sum, floats), jnp.zeros(()))

    found = [function(point, state)]
    for argument in range(1 if state is None else 2):
        with suppress(ValueError, TypeError, NotImplementedError):
            slopes = jax.grad(total, argument, allow_int=True)(point, state)
            found.append(list(filter(_is_float, jax.tree.leaves(slopes))))
    return found


def _is_float(array: jax.Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))
