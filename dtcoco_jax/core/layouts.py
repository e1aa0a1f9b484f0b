"""Decisions as a tree of named arrays, which algorithms and results see as one flat vector."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..tracing import Tree, is_traced


def _is_array(node: Tree) -> bool:
    """A plain list of numbers is one."""
    return type(node) in (list, tuple) and all(jnp.isscalar(each) for each in node)


class Layout(NamedTuple):
    structure: Tree
    """A `PyTreeDef`."""
    shapes: tuple[tuple[int, ...], ...]

    def flatten(self, tree: Tree, what: str) -> Tree:
        """In `ravel_pytree`'s order. One number may stand for a leaf, or for the whole tree."""
        if tree is None or not layout_of(tree):
            return tree
        xp: ModuleType = jnp if is_traced(tree) else np
        try:
            pairs = zip(self.structure.flatten_up_to(tree), self.shapes, strict=True)
            return xp.concatenate(
                [xp.broadcast_to(xp.asarray(x), shape).ravel() for x, shape in pairs]
            )
        except (ValueError, TypeError) as error:
            wanted = self.structure.unflatten(self.shapes)
            raise InputError(
                f"{what} must be one number, or a tree with the shapes {wanted}."
            ) from error

    def unflatten(self, flat: Tree) -> Tree:
        size = sum(map(math.prod, self.shapes))
        if jnp.shape(flat)[-1:] != (size,):
            raise InputError(
                f"A decision has {size} entries, but this has shape {jnp.shape(flat)}."
            )
        parts = zip(self.groups().values(), self.shapes, strict=True)
        return self.structure.unflatten(
            flat[..., at].reshape(flat.shape[:-1] + shape) for at, shape in parts
        )

    def groups(self) -> dict[str, slice]:
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return {
            jax.tree_util.keystr(path, simple=True, separator="."): slice(*ends[at : at + 2])
            for path, at in paths
        }


def layout_of(*given: Tree) -> Layout | None:
    """With the larger of each pair of leaves. None if all are plain arrays."""
    found = []
    for tree in given:
        leaves, structure = jax.tree.flatten(tree, _is_array)
        if leaves and leaves[0] is not tree:
            shapes = tuple(jnp.shape(jnp.asarray(x) if _is_array(x) else x) for x in leaves)
            found.append(Layout(structure, shapes))
    if len(found) == 2 and found[0].structure == found[1].structure:
        pairs = zip(found[0].shapes, found[1].shapes, strict=True)
        return found[0]._replace(
            shapes=tuple(max(pair, key=lambda s: (len(s), math.prod(s))) for pair in pairs)
        )
    return found[0] if found else None
