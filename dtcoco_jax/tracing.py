"""Questions about traced functions, and closures turned into data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.tree_util import Partial

from .fingerprint import fingerprint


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
    """Like `hoist`; and closures that differ only in their arrays share one compilation."""
    hoisted = hoist(function, *examples)
    program: Any = hoisted.func

    shapes = shapes_of((hoisted.args[0], *examples))
    identity = (fingerprint(program.jaxpr, program, shapes), program.output)
    return Partial(_Program(identity, program.jaxpr, program.output), hoisted.args[0])
