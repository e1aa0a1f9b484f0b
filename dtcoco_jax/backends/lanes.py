"""Each operation of one run, written for all lanes."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..tracing import bind
from .graph import ELEMENTWISE, Graph, Operation, Value

CPU_COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The first pass would drop the barriers that mark stored values. The second splits single
    # operations over threads, which are busy with batches of their own.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_FOLD = 12
"""The most rows that one loop combines."""


def over_lanes(
    function: Callable[..., Any], varies: Sequence[bool], lanes: int
) -> Callable[..., Any]:
    """Like `jax.vmap(function, out_axes=-1)`; the argument leaves that vary have lanes last."""

    def mapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        inputs = [_input(leaf, flag) for leaf, flag in zip(leaves, varies, strict=True)]
        one_run = [jax.ShapeDtypeStruct(value.shape, value.array.dtype) for value in inputs]
        traced, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
            *jax.tree.unflatten(structure, one_run)
        )
        return jax.tree.unflatten(jax.tree.structure(output), _emit(traced, inputs, lanes))

    return mapped


def _input(array: Any, varies: bool) -> Value:
    return Value(jnp.shape(array)[:-1] if varies else jnp.shape(array), varies, array)


def _emit(traced: Any, inputs: Sequence[Value], lanes: int) -> list[jax.Array]:
    graph = Graph(traced, inputs)
    operations, stored = graph.schedule()
    for operation in operations:
        if any(value.varies for value in operation.inputs):
            arrays = _for_lanes(operation, lanes)
        else:
            arrays = _bind(operation, *(value.array for value in operation.inputs))
        for value, array in zip(operation.outputs, arrays, strict=True):
            keep = value in stored and (value.varies or value.shape)
            value.array = lax.optimization_barrier(array) if keep else array
    return [_spread(value, value.shape, lanes) for value in graph.outputs]


def _bind(operation: Operation, *arrays: Any) -> list[Any]:
    return bind(operation.equation, *arrays)


def _spread(value: Value, shape: tuple[int, ...], lanes: int) -> jax.Array:
    axes = (*range(len(value.shape)), *([len(shape)] if value.varies else []))
    return lax.broadcast_in_dim(value.array, (*shape, lanes), axes)


def _for_lanes(operation: Operation, lanes: int) -> list[Any]:
    name, params, inputs = operation.name, operation.equation.params, operation.inputs
    first = inputs[0]
    shape = operation.outputs[0].shape if operation.outputs else ()
    if name in ELEMENTWISE:
        return _bind(operation, *(_spread(value, shape, lanes) for value in inputs))
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(first.array, (*shape, lanes), axes)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [lax.reshape(first.array, (*shape, lanes))]
    if name == "concatenate":
        parts = [_spread(value, value.shape, lanes) for value in inputs]
        return [lax.concatenate(parts, params["dimension"])]
    if name in _REDUCTIONS and 0 not in first.shape:
        array = first.array
        for axis in sorted(params["axes"]):
            array = _fold(array, axis, _REDUCTIONS[name])
        return [lax.reshape(array, (*shape, lanes))]
    if name == "dynamic_slice" and not any(index.varies for index in inputs[1:]):
        return [lax.dynamic_slice(first.array, _start(inputs[1:]), (*shape, lanes), **_AS_GIVEN)]
    if name == "dynamic_update_slice" and not any(index.varies for index in inputs[2:]):
        whole, part = (_spread(value, value.shape, lanes) for value in inputs[:2])
        return [lax.dynamic_update_slice(whole, part, _start(inputs[2:]), **_AS_GIVEN)]
    if name == "while":
        return _while(operation, lanes)
    axes = tuple(-1 if value.varies else None for value in inputs)
    general = jax.vmap(lambda *arrays: _bind(operation, *arrays), axes, -1)
    return list(general(*(value.array for value in inputs)))


_AS_GIVEN: dict[str, Any] = {"allow_negative_indices": False}


def _start(indices: Sequence[Value]) -> list[Any]:
    arrays = [jnp.asarray(index.array) for index in indices]
    return [*arrays, jnp.zeros((), arrays[0].dtype if arrays else jnp.int32)]


def _fold(array: jax.Array, axis: int, combine: Any) -> jax.Array:
    """A reduction as elementwise operations on whole rows. The axis stays, with length 1."""
    length = array.shape[axis]
    rows = next((k for k in range(min(length, _FOLD), 3, -1) if length % k == 0), min(length, 8))
    size = length // rows
    parts = [lax.slice_in_dim(array, k * size, (k + 1) * size, axis=axis) for k in range(rows)]
    total = reduce(combine, parts)
    if size > 1:
        total = _fold(lax.optimization_barrier(total), axis, combine)
    if rows * size < length:
        rest = lax.slice_in_dim(array, rows * size, length, axis=axis)
        total = combine(total, _fold(rest, axis, combine))
    return total  # type: ignore[no-any-return]


def _while(operation: Operation, lanes: int) -> list[Any]:
    """Loops until every lane is done. A lane that is done keeps its values."""
    params, inputs = operation.equation.params, operation.inputs
    split = params["cond_nconsts"]
    start = split + params["body_nconsts"]

    def call(traced: Any, fixed: Sequence[Value], carry: Sequence[Any]) -> list[jax.Array]:
        operands = [_input(value.array, value.varies) for value in fixed]
        return _emit(traced, operands + [_input(array, True) for array in carry], lanes)

    def going(carry: Sequence[Any]) -> jax.Array:
        return call(params["cond_jaxpr"], inputs[:split], carry)[0]

    def body(state: tuple[jax.Array, list[Any]]) -> tuple[jax.Array, list[Any]]:
        active, carry = state
        stepped = call(params["body_jaxpr"], inputs[split:start], carry)
        carry = [
            lax.select(jnp.broadcast_to(active, new.shape), new, old)
            for new, old in zip(stepped, carry, strict=True)
        ]
        return going(carry), carry

    carry = [_spread(value, value.shape, lanes) for value in inputs[start:]]
    return lax.while_loop(lambda state: jnp.any(state[0]), body, (going(carry), carry))[1]
