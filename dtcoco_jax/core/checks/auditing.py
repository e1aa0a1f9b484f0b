"""Finding what JAX gets wrong without a word, when a problem is made."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ...errors import InputError
from ...tracing import (
    Snapshot,
    Tree,
    bodies,
    digest,
    in_float64,
    is_jaxs_own,
    is_traced,
    precision,
    programs,
)
from .silent_faults import INT32_LIMIT, named_parts, refuse_silent_faults

if TYPE_CHECKING:
    from ..problem import Problem

_FRESH_TRACES = 2
_TRACES_IN_DOUBT = 12
_SKIPPING = ContextVar("skipping the audit", default=False)


@contextmanager
def unaudited() -> Iterator[None]:
    """For problems that are known to be sound. It also decorates a function."""
    token = _SKIPPING.set(True)
    try:
        yield
    finally:
        _SKIPPING.reset(token)


def is_audited(problem: "Problem") -> bool:
    """Under a JAX transformation there is nothing to see."""
    return not (_SKIPPING.get() or is_traced(problem) or is_traced(jnp.zeros(())))


def audit(problem: "Problem", staged: "Problem", widened: Callable[[], Tree]) -> None:
    """`widened()` is called in float64 mode, and gives a problem that holds traces in that mode."""
    found: dict[int, tuple[str, Snapshot]] = {}
    for name, part in named_parts(problem).items():
        for node in jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, Snapshot)):
            if isinstance(node, Snapshot):
                found.setdefault(id(node), (name, node))
    for name, function in found.values():
        if _draws_afresh(function):
            raise InputError(
                f"{name} gives other numbers at each call, as a NumPy random draw does. JAX "
                "calls it once, so one draw would be frozen into every slot. Draw all slots "
                "beforehand, or use jax.random.fold_in(key, t)."
            )
    _refuse_wrapped_integers(staged, widened)
    refuse_silent_faults(staged)


def _draws_afresh(function: Snapshot) -> bool:
    seen = {digest(function.traced_again()) for _ in range(_FRESH_TRACES)}
    if len(seen) == 1 and digest(function.staged) not in seen:
        # It drew the same twice by chance, or what it reads was changed after it was made.
        seen |= {digest(function.traced_again()) for _ in range(_TRACES_IN_DOUBT)}
    return len(seen) > 1


def _refuse_wrapped_integers(staged: "Problem", widened: Callable[[], Tree]) -> None:
    """Outside float64 mode JAX cuts an int64 to 32 bits, so that mode shows what was meant."""
    narrow = _users_arrays(staged, np.int32)
    if not narrow or in_float64():
        return
    try:
        with precision(float64=True):
            wide = _users_arrays(widened(), np.int64)
    except (InputError, TypeError):
        return  # it is written for float32 alone
    for array in wide:
        largest = np.abs(array).max(initial=0)
        if largest >= INT32_LIMIT and any(np.array_equal(array.astype("i4"), a) for a in narrow):
            raise InputError(
                f"The problem holds the whole number {largest:,}, which wraps around in JAX's "
                "32-bit integers. Convert its array with .astype(float), or work in float64."
            )


def _users_arrays(tree: Tree, dtype: type) -> list[np.ndarray]:
    found = jax.tree.leaves(tree)
    for program in programs(tree):
        found += _users_constants(program.jaxpr)
    return [np.asarray(each) for each in found if getattr(each, "dtype", None) == dtype]


def _users_constants(body: core.Jaxpr | core.ClosedJaxpr) -> Iterator[object]:
    """JAX's own functions, such as `randint`, choose their constants to suit the precision."""
    yield from getattr(body, "consts", ())
    for equation in body.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in bodies(equation):
            if not (equation.primitive.name == "jit" and is_jaxs_own(inner)):
                yield from _users_constants(inner)
