"""Questions about traced functions, and closures turned into data."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.tree_util import Partial

from .fingerprints import contents, fingerprint
from .float_modes import plain_numerics
from .keys import as_data, with_keys

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
"""The operations that only call a traced function, and the parameter that holds it."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def shapes_of(tree: Any) -> Any:
    def shape(leaf: Any) -> Any:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, tree)


def depends_on(function: Callable[[Any], Any], example: Any) -> list[bool]:
    """For each output leaf, whether any operation links it to the argument. Nothing is run."""
    linked: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda leaves: leaves)

    @probe.def_vmap
    def record(_: int, batched: list[list[bool]], leaves: Any) -> tuple[Any, list[bool]]:
        linked[:] = batched[0]
        return leaves, batched[0]

    def probed(argument: Any, marker: jax.Array) -> None:
        # The marker makes the rule run even where nothing else is batched.
        probe([*jax.tree.leaves(function(argument)), marker])

    pair = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), shapes_of(example)
    )
    jax.eval_shape(jax.vmap(probed), pair, jax.ShapeDtypeStruct((2,), jnp.int32))
    return linked[:-1]


@dataclass(frozen=True)
class _Program:
    """A traced function. Two with one fingerprint are interchangeable, so `jit` reuses its work."""

    fingerprint: object
    jaxpr: Any = field(compare=False, repr=False)
    output: Any = field(compare=False, repr=False)
    digest: str = field(default="", compare=False, repr=False)
    proven: bool = field(default=False, compare=False, repr=False)

    def __call__(self, captured: list[Any], *arguments: Any) -> Any:
        captured = with_keys(captured, [each.aval for each in self.jaxpr.constvars])
        flat = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, captured))(
            *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(self.output, flat)


def hoist(function: Callable[..., Any], *examples: Any) -> Partial:
    """`function` for arguments like `examples`, as a pytree of the arrays that it closes over."""
    with plain_numerics():
        traced, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    return Partial(_Program(object(), traced.jaxpr, jax.tree.structure(output)), traced.consts)


def stage(function: Callable[..., Any], *examples: Any) -> Partial:
    """Like `hoist`; and closures that provably differ only in their arrays share a compilation."""
    hoisted = hoist(function, *examples)
    captured = [as_data(leaf) for leaf in hoisted.args[0]]
    program: Any = hoisted.func
    digest, proven = fingerprint(program.jaxpr, program, shapes_of((captured, *examples)))
    identity = (digest, program.output) if proven else object()
    return Partial(_Program(identity, program.jaxpr, program.output, digest, proven), captured)


def programs(tree: Any) -> list[Any]:
    """The staged functions in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Partial))
    return [node.func for node in nodes if isinstance(getattr(node, "func", None), _Program)]


def is_proven(tree: Any) -> bool:
    """Whether `digest` covers all that the staged functions in `tree` compute."""
    return all(program.proven for program in programs(tree))


def digest(tree: Any) -> str:
    """A hash of a pytree's arrays and staged functions."""
    parts = [program.digest for program in programs(tree)]
    parts += map(contents, jax.tree.leaves(tree))
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation, those inside calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                if hasattr(part, "eqns"):
                    yield from equations(part)


def bind(equation: Any, *arrays: Any, **changes: Any) -> list[Any]:
    """One operation applied to other inputs."""
    primitive = equation.primitive
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return list(result) if primitive.multiple_results else [result]
