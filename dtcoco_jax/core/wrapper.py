"""An algorithm around another, whose step sizes it offers as its own."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..errors import InputError
from .algorithm import Algorithm
from .now import Now
from .observers import Observer
from .problem import Problem
from .trees import Tree


class Nested(NamedTuple):
    """The state of a wrapper that carries something of its own."""

    decision: jax.Array
    queue: jax.Array
    rest: Tree
    """The inner algorithm's state, without the two fields above."""
    own: Tree

    def inner_state(self) -> Tree:
        return _with_fields(self.rest, decision=self.decision, queue=self.queue)


def nested(state: Tree, own: Tree) -> Nested:
    return Nested(state.decision, state.queue, _with_fields(state, decision=None, queue=None), own)


def _with_fields(state: Tree, **fields: Tree) -> Tree:
    if hasattr(state, "_replace"):
        return state._replace(**fields)
    return dataclasses.replace(state, **fields)


class Wrapper(Algorithm):
    """It passes every call on. A subclass overrides what it changes, and declares the rest."""

    algorithm: Algorithm

    own_step_sizes: ClassVar[tuple[str, ...]] = ()
    """Its fields that are swept and tuned beside the algorithm's. They take no schedule."""
    departure: ClassVar[str] = ""
    """What it adds that no theorem of the algorithm covers; empty if the theorems still hold."""

    @classmethod
    def identity(cls, options: Mapping[str, object]) -> dict[str, object]:
        """What it adds to a folder's identity, beside its step sizes."""
        return dict(options)

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, Algorithm):
            raise InputError(
                f"{type(self).__name__} takes an algorithm with its step sizes, such as "
                f"dtc.DTCOCO(8.0, 4.0), not {self.algorithm!r}."
            )

    def init(self, problem: Problem) -> Tree:
        return self.algorithm.init(problem)

    def remember(self, state: Tree, gradient: jax.Array) -> Tree:
        return self.algorithm.remember(state, gradient)

    def before_play(self, problem: Problem, state: Tree, now: Now) -> Tree:
        state, converged = self._inner_before_play(problem, state, now)
        if converged is True:
            return state
        # It cannot return the flag, so a failed solve shows in the decision.
        return _with_fields(state, decision=jnp.where(converged, state.decision, jnp.nan))

    def in_slot(self, t: ArrayLike) -> Algorithm:
        return self._around(self.algorithm.in_slot(t))

    def is_valid(self) -> jax.Array:
        return self.algorithm.is_valid()

    def check_problem(self, problem: Problem) -> None:
        self.algorithm.check_problem(problem)

    def step_size_values(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self.own_step_sizes}
        return self.algorithm.step_size_values() | own

    def with_step_sizes(self, **changes: Any) -> Algorithm:
        own = {name: changes.pop(name) for name in self.own_step_sizes if name in changes}
        return self._around(self.algorithm.with_step_sizes(**changes), **own)

    def _inner_before_play(self, problem: Problem, state: Tree, now: Now) -> tuple[Tree, ArrayLike]:
        """A subclass overrides this, and leaves `before_play` to its own users."""
        return self.algorithm._before_play(problem, state, now)

    def _before_play(self, problem: Problem, state: Tree, now: Now) -> tuple[Tree, ArrayLike]:
        if type(self).before_play is not Wrapper.before_play:
            return super()._before_play(problem, state, now)
        return self._inner_before_play(problem, state, now)

    def _observer(self) -> Observer:
        return self.algorithm._observer()

    def _name(self) -> str:
        return self.algorithm._name()

    def _is_built_in(self) -> bool:
        return super()._is_built_in() and self.algorithm._is_built_in()

    def _around(self, algorithm: Algorithm, **changes: Tree) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), algorithm=algorithm, **changes)
        return copy
