"""Forward-mode derivatives in the step sizes, carried from slot to slot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def push_forward(
    function: Callable[[Any, Any], tuple[Any, Any]],
    algorithm: Any,
    names: tuple[str, ...],
    state: Any = None,
    tangents: list[list[jax.Array]] | None = None,
) -> tuple[Any, list[list[jax.Array]], Any]:
    """Apply `function(algorithm, state) -> (state, extra)`, with the state's derivatives.

    There is one tangent for each step size in `names`: a list with the state's float leaves.
    The function itself is evaluated once, however many there are.
    """
    if not names:
        state, extra = function(algorithm, state)
        return state, [], extra
    leaves, structure = jax.tree.flatten(state)

    def on_floats(step_sizes: dict[str, Any], floats: list[jax.Array]) -> Any:
        supply = iter(floats)
        whole = jax.tree.unflatten(structure, [next(supply) if _is_float(x) else x for x in leaves])
        result = function(algorithm.with_step_sizes(**step_sizes), whole)
        return _floats(result[0]), result

    step_sizes = {name: algorithm.step_size_values()[name] for name in names}
    _, push, (state, extra) = jax.linearize(on_floats, step_sizes, _floats(state), has_aux=True)
    pushed = [
        push({key: jnp.full_like(value, key == name) for key, value in step_sizes.items()}, tangent)
        for name, tangent in zip(names, tangents or [[]] * len(names), strict=True)
    ]
    return state, pushed, extra


def _is_float(leaf: jax.Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _floats(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]
