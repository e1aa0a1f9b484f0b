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


def is_key(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jax.dtypes.prng_key))


def shapes_of(tree: Any) -> Any:
    return jax.eval_shape(lambda same: same, tree)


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
        flat = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, captured))(
            *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(self.output, flat)


def hoist(function: Callable[..., Any], *examples: Any) -> Partial:
    """`function` for arguments like `examples`, as a pytree of the arrays that it closes over."""
    # On NVIDIA GPUs, float32 products would otherwise be rounded to TF32.
    with jax.default_matmul_precision("highest"):
        traced, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    return Partial(_Program(object(), traced.jaxpr, jax.tree.structure(output)), traced.consts)


def stage(function: Callable[..., Any], *examples: Any) -> Partial:
    """Like `hoist`; and closures that provably differ only in their arrays share a compilation."""
    hoisted = hoist(function, *examples)
    program: Any = hoisted.func
    digest, proven = fingerprint(program.jaxpr, program, shapes_of((hoisted.args[0], *examples)))
    identity = (digest, program.output) if proven else object()
    return Partial(
        _Program(identity, program.jaxpr, program.output, digest, proven), hoisted.args[0]
    )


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
