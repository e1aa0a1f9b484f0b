"""Which points are played for a decision, and what the algorithm is told of the loss."""

from typing import TYPE_CHECKING, NamedTuple

import jax

from .now import Now
from .trees import Tree

if TYPE_CHECKING:
    from .problem import Problem


class Observation(NamedTuple):
    points: tuple[jax.Array, ...]
    loss: jax.Array
    """The mean over the points."""
    gradient: jax.Array
    """As it is reported to the algorithm."""


class Observer:
    """Plays the decision itself, and reports the loss's gradient there."""

    def observe(self, problem: "Problem", decision: jax.Array, slot: Tree, now: Now) -> Observation:
        loss, gradient = jax.value_and_grad(problem.loss)(decision, slot)
        return Observation((decision,), loss, gradient)
