"""A loss that is shown through the state (Kumar, Dean and Kleinberg, 2023).

Had x been played in every slot, an affine `evolve` would have led to the state M_t x + c_t. The
algorithm gets x ↦ f_t(x, M_t x + c_t) as slot t's loss. Cost and constraints meet the real state.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..errors import InputError, InputWarning
from ..tracing import programs, reached
from .algorithm import Algorithm
from .checks.linearity import drive_of
from .now import Now
from .observers import Observation, Observer
from .presentation import Presentation, Showing, presentation_of, with_input, without_input
from .problem import Function, Problem, Stateful, replaced, staged
from .trees import Tree, cast


class _Remembered(NamedTuple):
    """The state of a problem with memory."""

    real: Tree
    slopes: list[jax.Array | None]
    """M for each leaf, with x on the last axis; None where the decisions do not drive it."""
    offsets: list[jax.Array | None]
    """c, likewise."""

    def had_played(self, x: jax.Array) -> Tree:
        leaves, structure = jax.tree.flatten(self.real)
        for at, (slope, offset) in enumerate(zip(self.slopes, self.offsets, strict=True)):
            if slope is not None and offset is not None:
                leaves[at] = (jnp.sum(slope * x, axis=-1) + offset).astype(offset.dtype)
        return jax.tree.unflatten(structure, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Memory(Presentation):
    """`inner` is the problem as it is without memory."""

    def around(self, algorithm: Algorithm) -> Algorithm:
        return _ThroughState(algorithm)

    def in_hindsight(self, outer: Problem) -> Problem:
        return with_input(self.inner, outer.slots, outer)

    def as_shown(self, outer: Problem) -> Problem:
        """With the last slot's M and c. The first slot's would show no memory at all."""
        last = _last_state(outer)._replace(real=outer.state.real)
        return replaced(_shown(self.in_hindsight(outer), last), horizon=outer.horizon)


def with_memory(problem: Problem) -> Problem:
    if not problem.evolve:
        raise InputError("memory=True needs a state. Give state and evolve, or leave memory out.")
    drive = drive_of(staged(problem))
    if drive.obstacle:
        raise InputError(
            f"memory=True needs the state to be M x + c, but {drive.obstacle}. Make it affine and "
            "write the next state's limits as constraints, or leave memory out."
        )
    pairs = zip(jax.tree.leaves(problem.state), drive.driven, strict=True)
    offsets = [jnp.asarray(leaf) if driven else None for leaf, driven in pairs]
    slopes = jax.tree.map(lambda c: jnp.zeros((*c.shape, len(problem.lower)), c.dtype), offsets)
    return replaced(
        _shown(problem, _Remembered(problem.state, slopes, offsets)),
        loss=Partial(_at_real_state, problem.loss),
        presentation=_Memory(replaced(problem, slots=None)),
    )


def warn_of_idle_loss(problem: Problem) -> None:
    """Of a staged problem with a state and no memory."""
    (program,) = programs(problem.loss)
    others = [False] * (len(program.jaxpr.invars) - 1)
    if not any(reached(program.jaxpr, [True, *others])):
        warnings.warn(
            "The loss does not depend on x, so its gradient is 0 and cannot move a decision. If x "
            "acts through the state, give the Problem memory=True, which needs an affine evolve.",
            InputWarning,
            stacklevel=4,
        )


def _shown(plain: Problem, state: _Remembered) -> Problem:
    return replaced(
        plain,
        loss=Partial(_through_state, plain.loss),
        constraint=Partial(_at_real_state, plain.constraint),
        measures={name: Partial(_at_real_state, each) for name, each in plain.measures.items()},
        evolve=Partial(_evolve, plain.evolve),
        state=state,
    )


def _at_real_state(function: Function, x: jax.Array, slot: Stateful) -> Tree:
    return function(x, Stateful(slot.data, slot.state.real))


def _through_state(function: Function, x: jax.Array, slot: Stateful) -> Tree:
    return function(x, Stateful(slot.data, slot.state.had_played(x)))


def _evolve(evolve: Function, x: jax.Array, slot: Stateful) -> _Remembered:
    def driven(fixed: jax.Array) -> list[jax.Array | None]:
        following = _through_state(evolve, fixed, slot)
        pairs = zip(jax.tree.leaves(following), slot.state.slopes, strict=True)
        return [None if slope is None else leaf for leaf, slope in pairs]

    zero = jnp.zeros(x.shape, x.dtype)
    return _Remembered(_at_real_state(evolve, x, slot), jax.jacfwd(driven)(zero), driven(zero))


@jax.jit
def _last_state(problem: Problem) -> _Remembered:
    def one(index: jax.Array, state: _Remembered) -> Tree:
        slot = Stateful(problem._data(index), state)
        return cast(problem.evolve(problem.start, slot), problem.dtype)

    first = cast(problem.state, problem.dtype)
    return jax.lax.fori_loop(0, problem.horizon - 1, one, first)  # type: ignore[no-any-return]


class _ThroughState(Showing):
    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self.algorithm._observer()) is not Observer:
            raise InputError(
                "With memory=True the algorithm is told of losses at states that no run has met, "
                "and a Bandit sees only the values that it plays. Remove one of the two."
            )

    def check_problem(self, problem: Problem) -> None:
        plain = presentation_of(problem).in_hindsight(problem)
        self.algorithm.check_problem(_shown(plain, problem.state))

    def _observer(self) -> Observer:
        return _GradientThroughState()

    def _shown(self, problem: Problem) -> Problem:
        return without_input(_shown(presentation_of(problem).inner, problem.state), problem)


class _GradientThroughState(Observer):
    def observe(self, problem: Problem, decision: jax.Array, slot: Tree, now: Now) -> Observation:
        shown = Partial(_through_state, presentation_of(problem).inner.loss)
        gradient = jax.grad(shown)(decision, slot)
        return Observation((decision,), problem.loss(decision, slot), gradient)
