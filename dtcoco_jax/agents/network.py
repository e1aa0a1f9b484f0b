"""All agents as one problem, whose decision holds theirs one after another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..core import Algorithm, Function, Layout, Presentation, Problem, Tree, replaced, with_input
from ..errors import InputError
from .copies import Copies, repeated
from .graph import Agents
from .team import Team


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network(Presentation):
    """`inner` is one agent's problem."""

    agents: Agents

    departure = "many agents"

    def around(self, algorithm: Algorithm) -> Algorithm:
        return Team(algorithm, self.agents)

    def in_hindsight(self, outer: Problem) -> Problem:
        """One decision meets the mean of the losses, and every agent's constraints."""
        one = self.inner
        count = self.agents.count
        return replaced(
            one,
            loss=Partial(_ForAll(_common_loss, count), one.loss),
            constraint=Partial(_ForAll(_common_constraint, count), one.constraint),
            slots=outer.slots,
            constraint_count=outer.constraint_count,
            constraint_groups=(),
            measures={},
            constants={name: one.constants[name] for name in one.constants.keys() & {"D", "R"}},
        )

    def as_shown(self, outer: Problem) -> Problem:
        """One agent's problem, with all agents' slots one after another."""
        count = self.agents.count
        if callable(outer.slots):
            slots: Tree = Partial(_in_one_row, outer.slots, np.int32(count))
        else:
            slots = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outer.slots)
        return replaced(with_input(self.inner, slots, outer), horizon=outer.horizon * count)

    def check(self) -> None:
        self.agents._check()


def first_agents_slots(agents: Agents, slots: Tree) -> Tree:
    rows = jax.eval_shape(lambda: slots(jnp.int32(0))) if callable(slots) else slots
    shapes = [leaf.shape if callable(slots) else leaf.shape[1:] for leaf in jax.tree.leaves(rows)]
    if any(shape[:1] != (agents.count,) for shape in shapes):
        raise InputError(
            f"The weights are for {agents.count} agents, so each array in slots needs the shape "
            f"(T, {agents.count}, …). One slot's shapes are {shapes}. Change the weights or the "
            "slots."
        )
    if callable(slots):
        return Partial(_first_row, slots)
    return jax.tree.map(lambda leaf: leaf[:, 0], slots)


def joined(agents: Agents, one: Problem, slots: Tree) -> Problem:
    if one.evolve:
        raise InputError(
            "Agents cannot have a state: each one's decision is scored on every agent's loss, and "
            "would there meet a state that another has driven. Remove state and evolve, or agents."
        )
    count = agents.count

    def for_all(function: Callable[..., jax.Array], *parts: Function) -> Partial:
        return Partial(_ForAll(function, count), *parts)

    measures = {
        "own_cost": for_all(_own_mean, one.loss),
        "own_violation": for_all(_own_violation, one.constraint),
        "network_violation": for_all(_network_violation, one.constraint),
        "disagreement": for_all(_disagreement),
    }
    for name in measures.keys() & one.measures.keys():
        raise InputError(f"With agents, results hold mean_{name}. Rename your measure {name!r}.")
    return replaced(
        one,
        loss=for_all(_network_cost, one.loss),
        constraint=for_all(_own_constraints, one.constraint),
        measures=measures | {k: for_all(_own_mean, each) for k, each in one.measures.items()},
        slots=slots,
        lower=repeated(one.lower, count),
        upper=repeated(one.upper, count),
        initial=repeated(one.initial, count),
        domain=None if one.region.separable else Copies(one.region, count),
        constraint_count=count * one.constraint_count,
        groups=(),
        constraint_groups=(),
        layout=_ByAgent(count, len(one.lower), one.layout),
        presentation=Network(replaced(one, slots=None), agents),
    )


class _ByAgent(NamedTuple):
    agent_count: int
    size: int
    layout: Layout | None

    def unflatten(self, flat: jax.Array) -> Tree:
        if jnp.shape(flat)[-1:] != (self.agent_count * self.size,):
            raise InputError(
                f"The agents' decisions have {self.agent_count * self.size} entries, but this has "
                f"shape {jnp.shape(flat)}."
            )
        rows = flat.reshape(*flat.shape[:-1], self.agent_count, self.size)
        return self.layout.unflatten(rows) if self.layout else rows


@dataclass(frozen=True)
class _ForAll:
    """A function that is told the number of agents first. Equal ones share a compilation."""

    function: Callable[..., jax.Array]
    count: int

    def __call__(self, *arguments: Tree) -> jax.Array:
        return self.function(self.count, *arguments)


def _first_row(slots: Function, index: jax.Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], slots(index))


def _in_one_row(slots: Function, count: jax.Array, index: jax.Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index % count], slots(index // count))


# Of one decision, in every agent's slot.


def _on_each_slot(count: int, function: Function, x: jax.Array, slot: Tree) -> jax.Array:
    return jax.vmap(lambda own: function(x, own), axis_size=count)(slot)  # type: ignore[no-any-return]


def _common_loss(count: int, loss: Function, x: jax.Array, slot: Tree) -> jax.Array:
    return jnp.mean(_on_each_slot(count, loss, x, slot))


def _common_constraint(count: int, constraint: Function, x: jax.Array, slot: Tree) -> jax.Array:
    return _on_each_slot(count, constraint, x, slot).ravel()


# Of all agents' decisions.


def _own(count: int, function: Function, x: jax.Array, slot: Tree) -> jax.Array:
    return jax.vmap(lambda *own: function(*own))(x.reshape(count, -1), slot)  # type: ignore[no-any-return]


def _own_mean(count: int, function: Function, x: jax.Array, slot: Tree) -> jax.Array:
    return jnp.mean(_own(count, function, x, slot))


def _own_constraints(count: int, constraint: Function, x: jax.Array, slot: Tree) -> jax.Array:
    return _own(count, constraint, x, slot).ravel()


def _network_cost(count: int, loss: Function, x: jax.Array, slot: Tree) -> jax.Array:
    rows = x.reshape(count, -1)
    return jnp.mean(jax.vmap(lambda own: _common_loss(count, loss, own, slot))(rows))


def _own_violation(count: int, constraint: Function, x: jax.Array, slot: Tree) -> jax.Array:
    return _mean_norm(jnp.maximum(_own(count, constraint, x, slot), 0))


def _network_violation(count: int, constraint: Function, x: jax.Array, slot: Tree) -> jax.Array:
    rows = x.reshape(count, -1)
    every = jax.vmap(lambda own: _on_each_slot(count, constraint, own, slot))(rows)
    return _mean_norm(jnp.maximum(every, 0))


def _disagreement(count: int, x: jax.Array, slot: Tree) -> jax.Array:
    rows = x.reshape(count, -1)
    return _mean_norm(rows - rows.mean(axis=0))


def _mean_norm(by_agent: jax.Array) -> jax.Array:
    return jnp.mean(jnp.sqrt(jnp.sum(by_agent**2, axis=tuple(range(1, by_agent.ndim)))))
