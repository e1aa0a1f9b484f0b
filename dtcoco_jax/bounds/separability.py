"""A proof, from a function's traced operations, that its output i depends on its input i alone.

Testing values would miss a coupling that acts only in part of the box. Here each entry of each
intermediate carries a label: the one input that it depends on, NONE or MANY. An operation that is
not listed mixes everything, so the answer errs only towards False.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ..tracing import CALLS

_NONE, _MANY = -1, -2
_ENTRYWISE = {
    *("abs", "add", "add_any", "and", "atan", "clamp", "convert_element_type", "copy", "cos"),
    *("cosh", "div", "eq", "erf", "exp", "exp2", "expm1", "ge", "gt", "integer_pow", "is_finite"),
    *("le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"),
    *("rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square", "sub", "tanh"),
}
_REARRANGING = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    "transpose",
}


def is_entrywise(function: Callable[[jax.Array], jax.Array], point: jax.Array) -> jax.Array:
    """Whether function(x)[i] depends on x[i] at most, for vectors x like `point`."""
    own = jnp.arange(point.size, dtype=jnp.int32)
    (labels,) = _follow(jax.make_jaxpr(function)(point).jaxpr, [own])
    return jnp.asarray(True) if labels is None else jnp.all((labels == own) | (labels == _NONE))


def _follow(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """The outputs' labels. None stands for an array of NONE."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[Any]:
        return [None if isinstance(v, core.Literal) else known.get(v) for v in variables]

    for equation in jaxpr.eqns:
        labels = read(equation.invars)
        if any(each is not None for each in labels):
            known.update(zip(equation.outvars, _apply(equation, labels), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, labels: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in CALLS:
        called = equation.params[CALLS[name]]
        return _follow(getattr(called, "jaxpr", called), labels)
    shapes = [variable.aval.shape for variable in equation.invars]
    if name in _REARRANGING:
        filled = [
            jnp.full(shape, _NONE, jnp.int32) if each is None else each
            for each, shape in zip(labels, shapes, strict=True)
        ]
        moved = equation.primitive.bind(*filled, **equation.params)
        return moved if equation.primitive.multiple_results else [moved]
    # The gradient of x @ x is a product with a scalar.
    if name in _ENTRYWISE or (name == "dot_general" and () in shapes):
        joined = jnp.full(equation.outvars[0].aval.shape, _NONE, jnp.int32)
        for each in labels:
            if each is not None:
                agreed = (each == _NONE) | (each == joined)
                joined = jnp.where(joined == _NONE, each, jnp.where(agreed, joined, _MANY))
        return [joined]
    return [jnp.full(variable.aval.shape, _MANY, jnp.int32) for variable in equation.outvars]
