"""Changing one of a function's results as soon as it is computed."""

from collections.abc import Callable

import jax
from jax.extend.core import Literal

from ..tracing import bind
from .trees import Tree


def rerouted(
    function: Callable[[], Tree],
    pick: Callable[[Tree], Tree],
    change: Callable[[jax.Array], jax.Array],
) -> Tree:
    """`function()`, in which the leaf that `pick` names goes through `change` before any use.

    A leaf that the function only hands on, and does not compute, is left as it is.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    structure = jax.tree.structure(shapes)
    picked = pick(jax.tree.unflatten(structure, traced.jaxpr.outvars))
    values = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))

    def read(atoms: Tree) -> list[jax.Array]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in traced.jaxpr.eqns:
        results = bind(equation, *read(equation.invars))
        for variable, result in zip(equation.outvars, results, strict=True):
            values[variable] = change(result) if variable is picked else result
    return jax.tree.unflatten(structure, read(traced.jaxpr.outvars))
