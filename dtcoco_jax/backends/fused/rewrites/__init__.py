"""Operations written in JAX as simpler ones. Each gets the equation and then its operands."""

from collections.abc import Callable
from typing import Any

from . import control, functions, keys, layout, matrices, orderings

_REWRITES: dict[str, Callable[..., Any]] = {
    name: rewrite
    for module in (control, functions, keys, layout, matrices, orderings)
    for name, rewrite in module.REWRITES.items()
}
_ONLY_IF: dict[str, Callable[[Any], Any]] = {
    "while": lambda equation: equation.params["cond_jaxpr"].out_avals[0].shape,
    "pow": lambda equation: equation.invars[0].aval.dtype != equation.invars[1].aval.dtype,
}


def rewrite_of(equation: Any) -> Callable[..., Any] | None:
    name = equation.primitive.name
    return _REWRITES.get(name) if name not in _ONLY_IF or _ONLY_IF[name](equation) else None
