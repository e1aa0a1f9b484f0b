"""Any function for each of many inputs: fused on the CPU where it can be, and else by `vmap`."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ..tracing import is_key
from .fused import Routine, Unsupported, from_lanes, lane_count, to_lanes
from .lockstep import launch, on_accelerator

_BUILDING = threading.Lock()


def for_each(function: Callable[[Any, Any], Any], shared: Any, each: Any) -> Any:
    """`function(shared, one)` over the last axis of `each`, as NumPy arrays with that axis last."""
    leaves, structure = jax.tree.flatten((shared, each))
    fixed = len(jax.tree.leaves(shared))
    if not on_accelerator() and not any(is_key(leaf.dtype) for leaf in leaves):
        shapes = tuple(
            (leaf.shape[: -1 if at >= fixed else None], jax.dtypes.result_type(leaf))
            for at, leaf in enumerate(leaves)
        )
        # Several vectors side by side keep the processor busy, at little cost in compilation.
        vectors = 4 if leaves[-1].shape[-1] >= 128 else 1
        with _BUILDING:
            built = _built(
                function, structure, shapes, fixed, vectors, jax.dtypes.result_type(float)
            )
        if built:
            (routine, results, lanes), count = built, leaves[-1].shape[-1]
            own = [to_lanes(np.moveaxis(np.asarray(leaf), -1, 0), lanes) for leaf in leaves[fixed:]]
            state = routine.empty_state(len(own[-1]))
            routine(state, [*leaves[:fixed], *own])
            return results.unflatten(np.moveaxis(from_lanes(x, count), 0, -1) for x in state)
    return jax.device_get(launch(_mapped, Partial(function), shared, each))


@lru_cache(maxsize=64)
def _built(function: Any, structure: Any, shapes: Any, fixed: int, vectors: int, dtype: Any) -> Any:
    arguments = structure.unflatten(jax.ShapeDtypeStruct(*each) for each in shapes)
    traced, lanes = jax.jit(function), vectors * lane_count(dtype)
    results, varies = traced.eval_shape(*arguments), [at >= fixed for at in range(len(shapes))]
    with suppress(Unsupported):
        routine = Routine(lambda _, *both: traced(*both), results, arguments, varies, lanes)
        routine.compile()
        return routine, jax.tree.structure(results), lanes
    return None


@jax.jit
def _mapped(function: Partial, shared: Any, each: Any) -> Any:
    return jax.vmap(function, (None, -1), -1)(shared, each)
