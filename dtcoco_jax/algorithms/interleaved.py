"""The classical answer to delay: τ copies of an algorithm take turns, each with a delay of 1."""

import jax
from jax.typing import ArrayLike

from ..core import Problem, Tree, Wrapper
from ..errors import InputError
from .ahead import Ahead


class Interleaved(Wrapper):
    """Slot t's step starts from the state of slot s = t - τ, in place of slot t - 1's.

    Args:
        algorithm: the one of which τ copies take turns.
    """

    departure = "interleaving"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.algorithm, Ahead):
            raise InputError(
                "Ahead steps in every slot with no delay, so it has no copies that could take "
                "turns. Remove Interleaved, or in a spec interleave."
            )

    def remember(self, state: Tree, gradient: jax.Array) -> Tree:
        return state, self.algorithm.remember(state, gradient)

    def step(self, problem: Problem, state: Tree, slot: Tree, memo: Tree) -> tuple[Tree, ArrayLike]:
        then, own_memo = memo
        return self.algorithm.take_step(problem, then, slot, own_memo)
