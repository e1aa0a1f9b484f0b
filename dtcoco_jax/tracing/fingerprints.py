"""A hash that two traced functions share only if they compute the same thing."""

import hashlib
from collections.abc import Callable, Iterator
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_PLAIN = (type(None), bool, int, float, str, np.dtype, np.generic, Enum)
_DESCRIPTIONS = ("flattree", "numpy.hijax", "named_sharding", "sharding_impls")
"""JAX's modules whose objects hold no data and no user's function, so that a repr says it all."""
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_OPAQUE = "?"


class Fingerprint(NamedTuple):
    digest: str
    proven: bool
    """False if something, such as a host callback, could not be read and so is not covered."""


def fingerprint(jaxpr: Any, function: Callable[..., Any], shapes: Any) -> Fingerprint:
    """`function(captured, first, *rest)` evaluates the jaxpr, on arguments of these `shapes`."""
    words = list(_spell_jaxpr(jaxpr))
    if any(rule in words for rule in _CUSTOM_RULES):
        words += _spell_derivatives(function, shapes)
    return Fingerprint(hashlib.sha256(" ".join(words).encode()).hexdigest(), _OPAQUE not in words)


def contents(array: Any) -> str:
    """A hash of an array's values. A traced array has none."""
    if isinstance(array, jax.core.Tracer):
        return _OPAQUE
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    try:
        return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()
    except TypeError:
        return _OPAQUE


_spelt_type = lru_cache(maxsize=4096)(repr)


def _spell_jaxpr(jaxpr: Any) -> Iterator[str]:
    """Unlike a printed or a lowered program, this holds every nested constant in full."""
    numbers: dict[Any, int] = {}

    def atoms(each: Any) -> Iterator[str]:
        for atom in each:
            yield _spelt_type(atom.aval)
            if isinstance(atom, core.Literal):
                yield contents(atom.val)
            else:
                yield f"v{numbers.setdefault(atom, len(numbers))}"
        yield ";"

    yield from atoms(jaxpr.constvars)
    yield from atoms(jaxpr.invars)
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        yield name
        if name == "jit" or name in _CUSTOM_RULES:
            yield from _spell(params["jaxpr" if name == "jit" else "call_jaxpr"])
        else:
            yield from _spell(tuple(params.items()))
        yield from atoms(equation.invars)
        yield from atoms(equation.outvars)
    yield from atoms(jaxpr.outvars)


def _spell(item: Any) -> Iterator[str]:
    yield "("
    if isinstance(item, _PLAIN) or type(item).__module__.removeprefix("jax._src.") in _DESCRIPTIONS:
        yield repr(item)
    elif type(item).__name__ == "PRNGImpl":
        yield item.name
    elif isinstance(item, tuple | list):
        for part in item:
            yield from _spell(part)
    elif hasattr(item, "eqns"):
        yield from map(contents, getattr(item, "consts", ()))
        yield from _spell_jaxpr(getattr(item, "jaxpr", item))
    else:
        yield _OPAQUE
    yield ")"


def _spell_derivatives(function: Callable[..., Any], shapes: Any) -> list[str]:
    """A custom rule is a Python function, so it is read by tracing the two orders that are used."""
    if not jnp.issubdtype(shapes[1].dtype, jnp.floating):
        return []

    def slope(captured: list[Any], first: Any, *rest: Any) -> Any:
        value, pull_back = jax.vjp(lambda point: function(captured, point, *rest), first)
        return pull_back(value)

    def curvature(captured: list[Any], first: Any, *rest: Any) -> Any:
        return jax.jvp(lambda point: slope(captured, point, *rest), (first,), (first,))

    words: list[str] = []
    for derivative in (slope, curvature):
        try:
            words += _spell(jax.make_jaxpr(derivative)(*shapes))
        except jax.errors.UnexpectedTracerError:
            words.append(_OPAQUE)
        except (TypeError, ValueError, NotImplementedError):
            words.append("undefined")  # nothing can be computed with it either
    return words
