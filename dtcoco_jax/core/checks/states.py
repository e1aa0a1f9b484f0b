"""A problem's state: what it may hold, and the types that it keeps from slot to slot."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError, explained
from ...tracing import Tree, as_data, in_float64, is_traced, shapes_of
from .arguments import real_array


def checked_first_state(state: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(state)
    if any(np.asarray(x).dtype.kind not in "biuf" for x in leaves if not isinstance(x, jax.Array)):
        raise InputError("state must hold numbers and arrays, such as {'charge': 0.0}.")
    return jax.tree.unflatten(structure, [jnp.asarray(real_array(x, "state")) for x in leaves])


def typed_state(
    state: Tree, evolve: Callable[..., Tree], point: jax.ShapeDtypeStruct, data: Tree
) -> Tree:
    """The first state, in types that hold it and all that follow: a charge of 0 is a float."""

    def wider(old: jax.Array, new: jax.ShapeDtypeStruct) -> jax.Array:
        dtype = jnp.promote_types(old.dtype, new.dtype)
        return old.astype(point.dtype if jnp.issubdtype(dtype, jnp.floating) else dtype)

    # One entry's type may reach another only some slots later, as an order reaches the stock.
    while True:
        following = _following(evolve, point, data, state)
        before = _types(state)
        state = jax.tree.map(wider, state, following)
        if _types(state) == before:
            break
    if is_traced(state) or _types(following) == before:
        return state
    # A switch that is written as 0 becomes False, where nothing is lost by that.
    narrower = jax.tree.map(lambda old, new: old.astype(new.dtype), state, following)
    is_exact = all(map(np.array_equal, jax.tree.leaves(narrower), jax.tree.leaves(state)))
    if is_exact and _types(_following(evolve, point, data, narrower)) == _types(narrower):
        return narrower
    return state


def with_given_digits(typed: Tree, given: Tree) -> Tree:
    """As with the box, float64 input keeps its digits for the benchmarks. Runs round it."""

    def one(narrow: jax.Array, leaf: Tree) -> Tree:
        is_wide = not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype == np.float64
        is_rounded = is_wide and narrow.dtype == np.float32 and not in_float64()
        return np.array(leaf) if is_rounded else narrow

    return jax.tree.map(one, typed, given)


def _following(evolve: Callable[..., Tree], point: Tree, data: Tree, state: Tree) -> Tree:
    try:
        following = jax.eval_shape(
            lambda x, slot: jax.tree.map(as_data, evolve(x, slot)), point, (data, shapes_of(state))
        )
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise InputError(f"evolve(x, slot, state) failed: {explained(error)}") from error
    shapes = [jax.tree.map(lambda leaf: leaf.shape, each) for each in (following, state)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"evolve gives the shapes {shapes[0]}, but state has {shapes[1]}. Make them agree. A "
            "list in state counts as several numbers, so write an array as jnp.array."
        )
    return following


def _types(state: Tree) -> list[np.dtype]:
    return [leaf.dtype for leaf in jax.tree.leaves(state)]
