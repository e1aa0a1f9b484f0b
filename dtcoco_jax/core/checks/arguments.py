"""Checking what a `Problem` is given."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ...errors import InputError, require_choice
from ...tracing import is_traced
from ..domains import Box, Domain
from .auditing import INT32_LIMIT

CONSTANT_NAMES = ("D", "beta", "G", "epsilon", "R", "delta_g", "delta_g_tilde")
Groups = tuple[tuple[str, range | tuple[int, ...]], ...]


def checked_domain(domain: Any, lower: Any, upper: Any, initial: Any) -> tuple[Any, Any, Any]:
    """The box, or the one that encloses `domain`; and the initial point."""
    if domain is None:
        if lower is None or upper is None:
            raise InputError(
                "Decisions need a set to lie in. Give both lower and upper, or a domain= such as "
                "dtc.Ball(…)."
            )
        return checked_box(lower, upper, initial)
    if not isinstance(domain, Domain):
        raise InputError(
            f"domain must be a dtc.Ball, Simplex, Polytope or ConvexSet, not "
            f"{type(domain).__name__}. For a box, give lower and upper."
        )
    if lower is not None or upper is not None:
        raise InputError("Both a domain and a box are given. Remove domain, or lower and upper.")
    box = domain.enclosure()
    lower, upper, nearest = checked_box(box.lower, box.upper, None)
    start = domain.nearest_to_zero() if initial is None else real_array(initial, "initial")
    if start.shape != nearest.shape:
        raise InputError(f"initial has shape {start.shape}; give it the domain's, {nearest.shape}.")
    if not is_traced((domain, start)):
        domain.check_holds(start)
    return lower, upper, start if is_traced(start) else np.asarray(start, lower.dtype)


def checked_measures(measures: Any) -> dict[str, Any]:
    if not isinstance(measures, Mapping) or not all(map(callable, measures.values())):
        raise InputError('measures must be a dict such as {"energy": lambda x, slot: x @ x}.')
    for name in measures:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"The measure {name!r} needs a name of letters, digits and _.")
        if name in ("cost", "violation", "backlog", "age") or name.endswith("_interval"):
            raise InputError(f"Results already hold mean_{name}. Rename your measure {name!r}.")
    return dict(measures)


def checked_groups(groups: Mapping[str, Any], size: int, what: str) -> Groups:
    """Each name with its indices. Together they must cover every index once."""
    if not isinstance(groups, Mapping):
        raise InputError(
            f'{what} must be a dict such as {{"first": [0, 1], "rest": slice(2, None)}}.'
        )
    checked = []
    for name, where in groups.items():
        indices = range(size)[where] if isinstance(where, slice) else where
        if not isinstance(indices, range):
            if np.asarray(indices).dtype.kind not in "iu" or np.ndim(indices) != 1:
                raise InputError(f"{what}[{name!r}] must list indices, or be a slice: {where!r}.")
            indices = tuple(np.asarray(indices).tolist())
        checked.append((str(name), indices))
    covered = np.sort(np.concatenate([np.asarray(each) for _, each in checked] or [np.zeros(0)]))
    if checked and not np.array_equal(covered, np.arange(size)):
        raise InputError(f"{what} must hold each index from 0 to {size - 1} exactly once.")
    return tuple(checked)


def real_array(value: Any, name: str) -> Any:
    """NumPy input stays NumPy, so that its float64 digits survive for the benchmarks."""
    if is_traced(value) or isinstance(value, jax.Array):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not values of type {array.dtype}.")
    counts = array.dtype.kind in "iu" and array.dtype.itemsize == 8 and array.size
    if counts and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        limit = INT32_LIMIT * (2 if array.dtype.kind == "u" else 1)
        if not -INT32_LIMIT <= int(array.min()) <= int(array.max()) < limit:
            return array.astype(float)  # JAX would keep only the low 32 bits
    return array


def checked_box(lower: Any, upper: Any, initial: Any) -> tuple[Any, Any, Any]:
    lower = real_array(lower, "lower")
    upper = real_array(upper, "upper")
    shapes = {lower.shape, upper.shape} - {()}
    shape = shapes.pop() if len(shapes) == 1 else ()
    if len(shape) != 1 or shape == (0,):
        raise InputError(
            f"The box needs lower and upper of one shape (n,), not {lower.shape} and "
            f"{upper.shape}. One of them may be a scalar."
        )
    initial = None if initial is None else real_array(initial, "initial")
    if initial is not None and initial.shape != shape:
        raise InputError(f"initial has shape {initial.shape}; give it the box's shape, {shape}.")
    xp: Any = jnp if is_traced((lower, upper, initial)) else np
    floats = [b.dtype for b in (lower, upper) if b.ndim and jnp.issubdtype(b.dtype, jnp.floating)]
    dtype = xp.result_type(np.float32, *floats) if floats else xp.result_type(float)
    lower, upper = (xp.broadcast_to(xp.asarray(bound, dtype), shape) for bound in (lower, upper))
    initial = xp.asarray(xp.clip(0, lower, upper) if initial is None else initial, dtype)
    if xp is np:
        Box(lower, upper).check_holds(initial)
    return lower, upper, initial


def checked_slots(slots: Any, horizon: int | None) -> tuple[Any, int]:
    if horizon is not None and (not isinstance(horizon, Integral) or horizon < 1):
        raise InputError(f"horizon must be a whole number of slots, at least 1, not {horizon!r}.")
    if slots is None and horizon is None:
        raise InputError("The problem needs its input: add slots=, with time on the first axis.")
    if callable(slots):
        if horizon is None:
            raise InputError("slots is a function, so the number of slots is needed: add horizon=.")
        return Partial(slots), int(horizon)
    slots = jax.tree.map(lambda leaf: real_array(leaf, "slots"), slots, is_leaf=_is_list_of_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(slots)]
    lengths = {shape[0] if shape else 0 for shape in shapes} or {horizon or 0}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"Every array in slots needs time on its first axis, with one length T ≥ 1; their "
            f"shapes are {shapes}. Close over what does not change with time."
        )
    length = lengths.pop()
    if horizon is None or horizon == length:
        return slots, length
    if horizon > length:
        raise InputError(f"horizon is {horizon}, but slots holds only {length}. Lower the horizon.")
    return jax.tree.map(lambda leaf: leaf[:horizon], slots), int(horizon)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(node))


def checked_constants(constants: Mapping[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, given in constants.items():
        require_choice("constant", name, CONSTANT_NAMES)
        value = checked[name] = real_array(given, name)
        least = -np.inf if name == "epsilon" else 0
        if value.shape != () or not (is_traced(value) or least <= float(value) < np.inf):
            raise InputError(f"The constant {name} must be one finite number ≥ 0, not {given!r}.")
    return checked
