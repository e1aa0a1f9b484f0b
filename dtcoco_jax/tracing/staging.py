"""Closures turned into data: a traced function, and the arrays that it closes over."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.tree_util import Partial, PyTreeDef

from ..errors import InputError
from .fingerprints import (
    Fingerprint,
    Word,
    fingerprint,
    hashed,
    spell_array,
    spell_jaxpr,
    spell_structure,
)
from .float_modes import in_float64, plain_numerics, precision
from .jaxprs import Tree
from .keys import as_data, with_keys

_ORDERS = 2
"""Of derivatives: a run takes the first, and its gradient or a benchmark the second."""
_UNREAD = Fingerprint("", proven=False, holds_tracer=False, has_backward_rule=False)


@dataclass(frozen=True)
class TracedFunction:
    """Two with one `identity` are interchangeable, so `jit` reuses its work."""

    identity: object
    jaxpr: core.Jaxpr = field(compare=False, repr=False)
    output: PyTreeDef = field(compare=False, repr=False)
    float64: bool = field(compare=False, repr=False)
    """JAX's mode when it was traced."""
    fingerprint: Fingerprint = field(default=_UNREAD, compare=False, repr=False)

    def __call__(self, captured: list[jax.Array], *arguments: Tree) -> Tree:
        if self.fingerprint.has_backward_rule:
            self._require_same_rules()
        captured = with_keys(captured, [each.aval for each in self.jaxpr.constvars])
        evaluate = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, captured))
        return jax.tree.unflatten(self.output, evaluate(*jax.tree.leaves(arguments)))

    def _require_same_rules(self) -> None:
        with precision(float64=self.float64):
            today = fingerprint(self.jaxpr, _ORDERS)
        if today.digest != self.fingerprint.digest:
            raise InputError(
                "The backward rule of a custom_vjp function reads something that has changed "
                "since the problem was made. Pass it as a residual, or use jax.custom_jvp."
            )


def hoist(function: Callable[..., Tree], *examples: Tree) -> Partial:
    """`function` for arguments like `examples`, as a pytree of the arrays that it closes over."""
    with plain_numerics():
        traced, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    program = TracedFunction(object(), traced.jaxpr, jax.tree.structure(output), in_float64())
    return Partial(program, traced.consts)


def stage(function: Callable[..., Tree], *examples: Tree) -> Partial:
    """Like `hoist`; and closures that provably differ only in their arrays share a compilation."""
    hoisted = hoist(function, *examples)
    (program,) = programs(hoisted)
    with plain_numerics():
        found = fingerprint(program.jaxpr, _orders(program))
    identity = (found.digest, program.output) if found.proven else object()
    program = TracedFunction(identity, program.jaxpr, program.output, program.float64, found)
    return Partial(program, [as_data(leaf) for leaf in hoisted.args[0]])


def _orders(program: TracedFunction) -> int:
    """A function of a slot's index is never differentiated."""
    first = program.jaxpr.invars[0].aval
    return _ORDERS if jnp.issubdtype(first.dtype, jnp.floating) else 0  # type: ignore[attr-defined]


def is_staged(function: object) -> bool:
    return isinstance(function, Partial) and isinstance(function.func, TracedFunction)


def programs(tree: Tree) -> list[TracedFunction]:
    """The staged functions in a pytree."""
    return [node.func for node in jax.tree.leaves(tree, is_leaf=is_staged) if is_staged(node)]


def is_proven(tree: Tree) -> bool:
    """Whether `digest` covers all that the staged functions in `tree` compute."""
    return all(program.fingerprint.proven for program in programs(tree))


def digest(tree: Tree) -> str:
    """A hash of all that a pytree holds: its structure, its staged functions and its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    functions = [program.fingerprint.digest for program in programs(tree)]
    return hashed([*spell_structure(structure), *functions, *map(spell_array, leaves)])


def spelling(tree: Tree) -> Iterator[Word]:
    """What `digest` covers, with each number still a number."""
    leaves, structure = jax.tree.flatten(tree)
    yield from spell_structure(structure)
    for program in programs(tree):
        yield from spell_jaxpr(program.jaxpr, _orders(program))
    yield from map(spell_array, leaves)
