"""A hash that two traced functions share only if they compute the same thing."""

import hashlib
from collections.abc import Iterable, Iterator
from enum import Enum
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from .jaxprs import bind
from .keys import as_data

Word = str | np.ndarray
"""A traced function is spelt as the names of its operations and types, and its constants."""

_PLAIN = (type(None), bool, int, float, str, range, np.dtype, np.generic, Enum)
_DESCRIPTIONS = ("flattree", "numpy.hijax", "named_sharding", "sharding_impls")
"""JAX's modules whose objects hold no data and no user's function, so that a repr says it all."""
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_OPAQUE = "?"
_TRACER = "?tracer"
_BACKWARD_RULE = "backward rule"


class Fingerprint(NamedTuple):
    digest: str
    proven: bool
    """False if something, such as a host callback, could not be read and so is not covered."""
    holds_tracer: bool
    """Whether a custom rule closes over a traced value, which is gone once the trace has ended."""
    has_backward_rule: bool
    """JAX runs the Python of a `custom_vjp` again for every gradient."""


def fingerprint(jaxpr: core.Jaxpr, orders: int) -> Fingerprint:
    """It covers so many `orders` of any custom derivative."""
    words = [as_text(word) for word in spell_jaxpr(jaxpr, orders)]
    holds_tracer = _TRACER in words
    proven = not holds_tracer and _OPAQUE not in words
    return Fingerprint(hashed(words), proven, holds_tracer, _BACKWARD_RULE in words)


def hashed(words: Iterable[Word]) -> str:
    return hashlib.sha256(" ".join(map(as_text, words)).encode()).hexdigest()


def as_text(word: Word) -> str:
    if isinstance(word, str):
        return word
    return f"{word.dtype.str}{word.shape}{hashlib.sha256(word.tobytes()).hexdigest()}"


def spell_array(array: Any) -> Word:
    if isinstance(array, jax.core.Tracer):
        return _TRACER
    try:
        values = np.asarray(as_data(array))
    except TypeError:
        return _OPAQUE
    return _OPAQUE if values.dtype == object else values


def spell_structure(item: object) -> Iterator[str]:
    """A pytree's kinds of node, and their static data as far as that is plain."""
    if isinstance(item, _PLAIN):
        yield repr(item)
    elif isinstance(item, PyTreeDef):
        yield from spell_structure((item.node_data(), item.children()))
    elif isinstance(item, tuple | list):
        yield "("
        for part in item:
            yield from spell_structure(part)
        yield ")"
    elif isinstance(item, type):
        yield item.__name__


_spelt_type = lru_cache(maxsize=4096)(repr)


def spell_jaxpr(jaxpr: core.Jaxpr, orders: int) -> Iterator[Word]:
    """Unlike a printed or a lowered program, this holds every nested constant in full."""
    numbers: dict[core.Var, int] = {}

    def atoms(each: Iterable[core.Var | core.Literal]) -> Iterator[Word]:
        for atom in each:
            yield _spelt_type(atom.aval)
            if isinstance(atom, core.Literal):
                yield spell_array(atom.val)
            else:
                yield f"v{numbers.setdefault(atom, len(numbers))}"
        yield ";"

    yield from atoms(jaxpr.constvars)
    yield from atoms(jaxpr.invars)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name
        if name == "jit":
            yield from _spell(equation.params["jaxpr"], orders)
        elif name in _CUSTOM_RULES:
            yield from _spell(equation.params["call_jaxpr"], 0)
            yield from _spell_rule(equation, orders)
        else:
            yield from _spell(tuple(equation.params.items()), orders)
        yield from atoms(equation.invars)
        yield from atoms(equation.outvars)
    yield from atoms(jaxpr.outvars)


def _spell(item: Any, orders: int) -> Iterator[Word]:
    yield "("
    if isinstance(item, _PLAIN) or type(item).__module__.removeprefix("jax._src.") in _DESCRIPTIONS:
        yield repr(item)
    elif type(item).__name__ == "PRNGImpl":
        yield item.name
    elif isinstance(item, tuple | list):
        for part in item:
            yield from _spell(part, orders)
    elif hasattr(item, "eqns"):
        yield from map(spell_array, getattr(item, "consts", ()))
        yield from spell_jaxpr(getattr(item, "jaxpr", item), orders)
    else:
        yield _OPAQUE
    yield ")"


def _spell_rule(equation: core.JaxprEqn, orders: int) -> Iterator[Word]:
    """A custom rule is Python, so it is read by tracing it. JAX then keeps a forward rule so."""
    if not orders:
        return
    if equation.primitive.name == "custom_vjp_call":
        yield _BACKWARD_RULE
    operands = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]  # type: ignore[attr-defined]
    try:
        derivative = jax.make_jaxpr(partial(_derivative, equation))(*operands)
    except jax.errors.UnexpectedTracerError:
        yield _TRACER
    except Exception:
        yield "undefined"  # nothing can be computed with it either
    else:
        yield from _spell(derivative, orders - 1)


def _derivative(equation: core.JaxprEqn, *operands: jax.Array) -> object:
    """In every operand that has one."""
    first = equation.params["num_consts"]
    moving = {at: x for at, x in enumerate(operands) if at >= first and _is_float(x)}

    def apply(moved: dict[int, jax.Array]) -> list[jax.Array]:
        results = bind(equation, *(moved.get(at, x) for at, x in enumerate(operands)))
        return [result for result in results if _is_float(result)]

    if equation.primitive.name == "custom_jvp_call":
        return jax.jvp(apply, (moving,), (moving,))
    results, pull_back = jax.vjp(apply, moving)
    return pull_back(results)


def _is_float(array: jax.Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))
