"""The classical answer to delay: τ copies of an algorithm take turns, each with a delay of 1."""

from typing import Any

import jax

from ..core import Algorithm, Problem
from .wrapper import Wrapper


class Interleaved(Wrapper):
    """Slot t's step starts from the state of slot s = t - τ, in place of slot t - 1's.

    Args:
        algorithm: the one of which τ copies take turns.
    """

    def remember(self, state: Any, gradient: jax.Array) -> Any:
        return state, self.algorithm.remember(state, gradient)

    def step(self, problem: Problem, state: Any, slot: Any, memo: Any) -> tuple[Any, Any]:
        return self.algorithm.take_step(problem, memo[0], slot, memo[1])  # type: ignore[no-any-return]

    def in_slot(self, t: Any) -> Algorithm:
        return self._around(self.algorithm.in_slot(t))  # type: ignore[no-any-return]
