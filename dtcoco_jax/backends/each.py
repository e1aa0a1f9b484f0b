"""Any function for each of many inputs: fused on the CPU where it can be, and else by `vmap`."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ..tracing import as_data
from .jobs import current_job
from .lockstep import launch, on_accelerator
from .looped import Looped

_BUILDING = threading.Lock()


def for_each(function: Callable[[Any, Any], Any], shared: Any, each: Any) -> Any:
    """`function(shared, one)` over the last axis of `each`, as NumPy arrays with that axis last."""
    (own, fixed), count = map(jax.tree.leaves, (each, shared)), jax.tree.leaves(each)[-1].shape[-1]
    if current_job().fusing and not on_accelerator():
        shapes = [(x.shape[:-1], jax.typeof(x).dtype) for x in own]
        shapes += [(np.shape(x), jax.typeof(x).dtype) for x in fixed]
        # Several vectors side by side keep the processor busy, at little cost in compilation.
        form = (
            jax.tree.structure((each, shared)),
            tuple(shapes),
            len(own),
            4 if count >= 128 else 1,
        )
        with _BUILDING:
            looped = _looped(function, *form, jax.dtypes.result_type(float))
        if looped:
            leaves = [np.moveaxis(as_data(x), x.ndim - 1, 0) for x in own] + list(
                map(as_data, fixed)
            )
            found = looped.fetched(looped(leaves, (1, 1, count)), (1, 1, count))
            return jax.tree.unflatten(
                jax.tree.structure(looped.results),
                [np.moveaxis(leaf[0, 0], 0, -1) for leaf in found],
            )
    return jax.device_get(launch(_mapped, Partial(function), shared, each))


@lru_cache(maxsize=64)
def _looped(function: Any, structure: Any, shapes: Any, own: int, vectors: int, _: Any) -> Any:
    arguments = structure.unflatten(jax.ShapeDtypeStruct(*each) for each in shapes)
    axes = ["k" * (at < own) for at in range(len(shapes))]
    try:
        looped = Looped(
            lambda _, one, shared: function(shared, one), None, arguments, axes, 1, vectors
        )
        looped.compile()
    except Exception:  # vmap meets any error that is the function's own
        return None
    return looped


@jax.jit
def _mapped(function: Partial, shared: Any, each: Any) -> Any:
    return jax.vmap(function, (None, -1), -1)(shared, each)
