"""Walking through traced operations."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

type Tree = Any
"""Any pytree. JAX has no type for one."""

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
"""The operations that only call a traced function, and the parameter that holds it."""


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def shapes_of(tree: Tree) -> Tree:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, tree)


def bodies(equation: core.JaxprEqn) -> Iterator[core.Jaxpr | core.ClosedJaxpr]:
    """The traced functions inside a call, a loop or a branch."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if hasattr(part, "eqns"):
                yield part


def equations(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> Iterator[core.JaxprEqn]:
    """Every operation, those inside calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body)


def bind(equation: core.JaxprEqn, *arrays: Any, **changes: object) -> list[jax.Array]:
    """One operation applied to other inputs."""
    primitive = equation.primitive
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return list(result) if primitive.multiple_results else [result]


def carry_of(scan: core.JaxprEqn) -> slice:
    """Which operands a scan carries. Versions of JAX count them differently, but the ranks tell."""

    def count_stacked(outer: Sequence[Tree], inner: Sequence[Tree]) -> int:
        return sum(atom.aval.ndim > aval.ndim for atom, aval in zip(outer, inner, strict=True))

    body = scan.params["jaxpr"]
    stop = len(scan.invars) - count_stacked(scan.invars, body.in_avals)
    carried = len(scan.outvars) - count_stacked(scan.outvars, body.out_avals)
    return slice(stop - carried, stop)


def reached(
    jaxpr: core.Jaxpr | core.ClosedJaxpr,
    marked: Sequence[bool],
    visit: Callable[[core.JaxprEqn, list[bool]], None] = lambda *_: None,
) -> list[bool]:
    """For each output, whether a `marked` input may reach it.

    `visit` is shown each operation, and which of its operands may be reached.
    """
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = {variable for variable, flag in zip(jaxpr.invars, marked, strict=True) if flag}

    def flags_of(atoms: Sequence[object]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in known for atom in atoms]

    for equation in jaxpr.eqns:
        operands = flags_of(equation.invars)
        visit(equation, operands)
        if parameter := CALLS.get(equation.primitive.name):
            results = reached(equation.params[parameter], operands, visit)
        else:
            results = [any(operands)] * len(equation.outvars)
            for body in bodies(equation):
                reached(body, [any(operands)] * len(getattr(body, "jaxpr", body).invars), visit)
        known.update(each for each, flag in zip(equation.outvars, results, strict=True) if flag)
    return flags_of(jaxpr.outvars)


def depends_on(function: Callable[[Tree], Tree], example: Tree) -> list[bool]:
    """For each output leaf, whether any operation links it to the argument. Nothing is run."""
    linked: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda leaves: leaves)

    @probe.def_vmap
    def record(_: int, batched: list[list[bool]], leaves: Tree) -> tuple[Tree, list[bool]]:
        linked[:] = batched[0]
        return leaves, batched[0]

    def probed(argument: Tree, marker: jax.Array) -> None:
        # The marker makes the rule run even where nothing else is batched.
        probe([*jax.tree.leaves(function(argument)), marker])

    pair = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), shapes_of(example)
    )
    jax.eval_shape(jax.vmap(probed), pair, jax.ShapeDtypeStruct((2,), jnp.int32))
    return linked[:-1]
