"""A hash that two traced functions share only if they compute the same thing."""

import hashlib
from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_PLAIN = (type(None), bool, int, float, str, np.dtype, np.generic, Enum)


class _Opaque(Exception):
    """The jaxpr holds something, such as a custom derivative, that cannot be compared."""


def fingerprint(jaxpr: Any, function: Callable[..., Any], shapes: Any) -> str:
    """`function(captured, first, *rest)` evaluates the jaxpr, on arguments of these `shapes`."""
    try:
        text = " ".join(_spell_jaxpr(jaxpr))
    except _Opaque:
        text = _lowered(function, shapes)
    return hashlib.sha256(text.encode()).hexdigest()


def _spell_jaxpr(jaxpr: Any) -> Iterator[str]:
    """Unlike a printed jaxpr, this holds every nested constant in full."""
    numbers: dict[Any, int] = {}

    def atoms(each: Any) -> Iterator[str]:
        for atom in each:
            yield repr(atom.aval)
            if isinstance(atom, core.Literal):
                yield _contents(atom.val)
            else:
                yield f"v{numbers.setdefault(atom, len(numbers))}"
        yield ";"

    yield from atoms(jaxpr.constvars)
    yield from atoms(jaxpr.invars)
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        yield name
        yield from _spell(params["jaxpr"] if name == "jit" else tuple(params.items()))
        yield from atoms(equation.invars)
        yield from atoms(equation.outvars)
    yield from atoms(jaxpr.outvars)


def _spell(item: Any) -> Iterator[str]:
    yield "("
    if isinstance(item, _PLAIN):
        yield repr(item)
    elif isinstance(item, tuple):
        for part in item:
            yield from _spell(part)
    elif hasattr(item, "eqns"):
        yield from map(_contents, getattr(item, "consts", ()))
        yield from _spell_jaxpr(getattr(item, "jaxpr", item))
    else:
        raise _Opaque
    yield ")"


def _contents(array: Any) -> str:
    try:
        return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()
    except TypeError:
        raise _Opaque from None


def _lowered(function: Callable[..., Any], shapes: Any) -> str:
    """Far slower, but it spells out custom derivatives too."""

    def with_derivative(captured: list[Any], first: Any, *rest: Any) -> Any:
        if not jnp.issubdtype(first.dtype, jnp.floating):
            return function(captured, first, *rest)
        value, pull_back = jax.vjp(lambda point: function(captured, point, *rest), first)
        return value, pull_back(value)

    return str(jax.jit(with_derivative, keep_unused=True).lower(*shapes).as_text())
