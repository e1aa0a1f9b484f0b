"""Problems that are scored as one thing, and shown to the algorithm as another.

Such a problem is an ordinary one on the outside, so sweeps need not know of it. Its `presentation`
holds the problem that the algorithm meets, and a wrapper that translates between the two.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..errors import InputError
from .algorithm import Algorithm
from .now import Now
from .observers import Observation, Observer
from .problem import Problem, replaced
from .trees import Tree
from .wrapper import Wrapper


@dataclass(frozen=True)
class Presentation(ABC):
    """A subclass is a dataclass that is registered as a pytree."""

    inner: Problem
    """Without its input, which the outer problem holds. It may have a presentation of its own."""

    departure: ClassVar[str] = ""
    """What it adds that no theorem of the paper covers; empty if they still hold."""

    @abstractmethod
    def around(self, algorithm: Algorithm) -> Algorithm:
        """For the outer problem, from an algorithm for the inner one."""

    @abstractmethod
    def in_hindsight(self, outer: Problem) -> Problem:
        """The problem whose benchmarks are the outer one's."""

    def as_shown(self, outer: Problem) -> Problem:
        """The inner problem, with every slot that an algorithm may meet."""
        return self.in_hindsight(outer)

    def check(self) -> None:
        """What could not be checked while the problem was traced."""
        return


def facing(problem: Problem, algorithm: Algorithm) -> Algorithm:
    """The algorithm as it plays this problem."""
    if problem.presentation is None:
        return algorithm
    return problem.presentation.around(facing(problem.presentation.inner, algorithm))


def in_hindsight(problem: Problem) -> Problem:
    """The plain problem that the benchmarks solve."""
    while problem.presentation is not None:
        problem = problem.presentation.in_hindsight(problem)
    return problem


def as_shown(problem: Problem) -> Problem:
    """The plain problem whose size and constants set an algorithm's step sizes."""
    while problem.presentation is not None:
        problem = problem.presentation.as_shown(problem)
    return problem


def departures_of(problem: Problem) -> list[str]:
    """What the problem has that no theorem of the paper covers."""
    if problem.presentation is None:
        return ["a state"] if problem.evolve else []
    own = problem.presentation.departure
    return departures_of(problem.presentation.inner) + ([own] if own else [])


def with_input(problem: Problem, slots: Tree, like: Problem) -> Problem:
    """With other slots, which leave it the precision of `like`."""
    dtype = jnp.promote_types(problem.lower.dtype, like.dtype)
    lower = problem.lower if dtype == problem.lower.dtype else problem.lower.astype(dtype)
    return replaced(problem, slots=slots, lower=lower)


def without_input(problem: Problem, like: Problem) -> Problem:
    """For an algorithm, which must not look a slot's data up before its feedback arrives."""
    return with_input(problem, Partial(_withheld), like)


def _withheld(index: jax.Array) -> Tree:
    raise InputError(
        "An algorithm cannot look up a slot's data here, since it would see it early. Use the slot "
        "that step is given, or now.forecast."
    )


class Showing(Wrapper):
    """Passes every call on with the inner problem. A subclass says what becomes of a slot."""

    def init(self, problem: Problem) -> Tree:
        return self.algorithm.init(self._shown(problem))

    def step(self, problem: Problem, state: Tree, slot: Tree, memo: Tree) -> tuple[Tree, ArrayLike]:
        return self.algorithm.take_step(self._shown(problem), state, self._shown_slot(slot), memo)

    def check_problem(self, problem: Problem) -> None:
        self.algorithm.check_problem(presentation_of(problem).as_shown(problem))

    def _before_feedback(self, problem: Problem, state: Tree, now: Now) -> Tree:
        return self.algorithm._before_feedback(self._shown(problem), state, now)

    def _inner_before_play(self, problem: Problem, state: Tree, now: Now) -> tuple[Tree, ArrayLike]:
        return self.algorithm._before_play(self._shown(problem), state, now)

    def _observer(self) -> Observer:
        return _ShownObserver(self)

    def _shown(self, problem: Problem) -> Problem:
        return without_input(presentation_of(problem).inner, problem)

    def _shown_slot(self, slot: Tree) -> Tree:
        return slot


@dataclass(frozen=True)
class _ShownObserver(Observer):
    showing: Showing

    def observe(self, problem: Problem, decision: jax.Array, slot: Tree, now: Now) -> Observation:
        showing = self.showing
        inner = showing.algorithm._observer()
        return inner.observe(showing._shown(problem), decision, showing._shown_slot(slot), now)


def presentation_of(problem: Problem) -> Presentation:
    assert problem.presentation is not None
    return problem.presentation
