"""An algorithm around another, whose step sizes it offers as its own."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
from jax.typing import ArrayLike

from ..core import Algorithm, Now, Observer, Problem, Tree
from ..errors import InputError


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
        return self._inner_before_play(problem, state, now)[0]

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

    def _keeps_to_domain(self) -> bool:
        return super()._keeps_to_domain() and self.algorithm._keeps_to_domain()

    def _around(self, algorithm: Algorithm, **changes: Tree) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), algorithm=algorithm, **changes)
        return copy
