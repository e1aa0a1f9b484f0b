"""What the algorithms that aim at hard violation share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..core import Problem


class PricedState(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    multipliers: jax.Array
    """The last subproblem's, from which the next solve starts."""
    steps: jax.Array

    @classmethod
    def first(cls, problem: Problem, queue: Any) -> "PricedState":
        zeros = jnp.zeros(problem.constraint_count, problem.dtype)
        return cls(problem.start, zeros + queue, zeros, jnp.int32(0))


def worst_excess(problem: Problem, point: jax.Array, slot: Any) -> tuple[jax.Array, jax.Array]:
    """[h]₊ for h = max over c of g^c; and ∇h where h > 0, else 0."""

    def positive_part(x: jax.Array) -> jax.Array:
        values = jnp.concatenate([jnp.zeros(1, x.dtype), problem.constraint(x, slot)])
        return jnp.sum(jnp.where(jnp.arange(len(values)) == jnp.argmax(values), values, 0))

    return jax.value_and_grad(positive_part)(point)
