"""One copy of an algorithm for each agent, and the mixing of their decisions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..core import (
    Nested,
    Now,
    Observation,
    Observer,
    Problem,
    Tree,
    Wrapper,
    checked_state,
    data_at,
    mean_of,
    nested,
    presentation_of,
    replaced,
    row_of,
    with_input,
    with_row,
)
from .graph import Agents


class Team(Wrapper):
    """Its state holds the agents' states, and the decisions that are still on the links."""

    agents: Agents

    def init(self, problem: Problem) -> Nested:
        def one(own: Problem, number: jax.Array) -> Tree:
            return checked_state(self.algorithm.init(own), own, f"{self._name()}.init")

        states = _for_each_agent(problem, one)
        # No run reads further back than its first slot.
        length = min(self.agents.link_delay, problem.horizon) + 1
        on_links = jnp.broadcast_to(states.decision, (length, *states.decision.shape))
        return _as_one(states, on_links if self.agents.link_delay else None)

    def remember(self, state: Nested, gradient: jax.Array) -> Tree:
        gradients = gradient.reshape(self.agents.count, -1)
        return jax.vmap(self.algorithm.remember)(self._by_agent(state), gradients)

    def step(
        self, problem: Problem, state: Nested, slot: Tree, memo: Tree
    ) -> tuple[Nested, ArrayLike]:
        def one(own: Problem, number: jax.Array, *given: Tree) -> tuple[Tree, jax.Array]:
            return self.algorithm._checked_step(own, *given)

        states, converged = _for_each_agent(problem, one, self._by_agent(state), slot, memo)
        return _as_one(states, state.own), jnp.all(converged)

    def is_valid(self) -> jax.Array:
        return super().is_valid() & self.agents._are_sound()

    def check_problem(self, problem: Problem) -> None:
        one = presentation_of(problem).as_shown(problem)
        self.algorithm.check_problem(replaced(one, horizon=problem.horizon))

    def _before_feedback(self, problem: Problem, state: Nested, now: Now) -> Nested:
        count = self.agents.count
        own = state.decision.reshape(count, -1)
        last = jnp.maximum(now.index - 1, 0)
        on_links = state.own
        theirs = own
        if on_links is not None:
            length = len(on_links)
            on_links = with_row(on_links, own, last % length)
            theirs = row_of(on_links, jnp.maximum(last - (length - 1), 0) % length)
        turns = jnp.asarray(self.agents.weights * (1 - np.eye(count)), own.dtype)
        others = turns[0] if len(turns) == 1 else row_of(turns, last % len(turns))
        # As a move from the agent's own decision, so that the weights' rounding cannot add up.
        mixed = own + (others @ theirs - others.sum(axis=1, keepdims=True) * own)
        decision = jnp.where(now.index > 0, problem.region.clipped(mixed.ravel()), state.decision)
        return state._replace(decision=decision, own=on_links)

    def _inner_before_play(
        self, problem: Problem, state: Nested, now: Now
    ) -> tuple[Nested, ArrayLike]:
        def one(own: Problem, number: jax.Array, state: Tree, forecast: Tree) -> Tree:
            own_now = replace(_of_agent(now, number), forecast=forecast)
            return self.algorithm._checked_before_play(own, state, own_now)

        states, converged = _for_each_agent(problem, one, self._by_agent(state), now.forecast)
        return _as_one(states, state.own), jnp.all(converged)

    def _observer(self) -> Observer:
        return _TeamObserver(self.algorithm._observer(), self.agents.count)

    def _by_agent(self, state: Nested) -> Tree:
        count = self.agents.count
        decision = state.decision.reshape(count, -1)
        queue = state.queue.reshape(count, state.queue.size // count)
        return state._replace(decision=decision, queue=queue).inner_state()


@dataclass(frozen=True)
class _TeamObserver(Observer):
    """Each agent is told of its own loss. The loss that counts is the network's."""

    inner: Observer
    count: int

    def observe(self, problem: Problem, decision: jax.Array, slot: Tree, now: Now) -> Observation:
        def one(own: Problem, number: jax.Array, x: jax.Array, slot: Tree) -> Observation:
            return self.inner.observe(own, x, slot, _of_agent(now, number))

        seen = _for_each_agent(problem, one, decision.reshape(self.count, -1), slot)
        points = tuple(each.ravel() for each in seen.points)
        loss = mean_of([problem.loss(point, slot) for point in points])
        return Observation(points, loss, seen.gradient.ravel())


def _for_each_agent(problem: Problem, function: Callable[..., Tree], *by_agent: Tree) -> Tree:
    """`function(an agent's problem, its number, its rows of by_agent)`."""
    one = presentation_of(problem).inner

    def own(number: jax.Array, *given: Tree) -> Tree:
        slots = Partial(_own_data, problem.slots, number)
        return function(with_input(one, slots, problem), number, *given)

    numbers = jnp.arange(len(problem.lower) // len(one.lower), dtype=np.int32)
    return jax.vmap(own)(numbers, *by_agent)


def _own_data(slots: Tree, number: jax.Array, index: jax.Array) -> Tree:
    return row_of(data_at(slots, index), number)


def _as_one(states: Tree, on_links: jax.Array | None) -> Nested:
    state = nested(states, on_links)
    return state._replace(decision=state.decision.ravel(), queue=state.queue.ravel())


def _of_agent(now: Now, number: jax.Array) -> Now:
    """Agent 0 keeps the run's own keys, so that one agent plays the run that it would alone."""

    def own(stream: jax.Array) -> jax.Array:
        # Counted down from 2³², where no slot's index reaches.
        return jnp.where(number == 0, stream, jax.random.fold_in(stream, -number.astype(np.uint32)))

    return replace(now, streams=jax.tree.map(own, now.streams))
