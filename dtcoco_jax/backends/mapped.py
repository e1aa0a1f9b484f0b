"""A batch by `jax.vmap`, once for each axis, so that runs share their input and delay."""

import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core import replaced
from .kernel import (
    AXES,
    Form,
    Inputs,
    blocks_of,
    close_block,
    finish_run,
    play_blocks,
    play_slot,
    slot_tables,
    start_run,
    table_row,
)

GPU_UNROLL = 4
"""Slots in one pass of the loop. They share its control, and the kernels that keep the measures."""
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner"}
"""The first pass would drop barriers. The second would use cores that have their own batches."""
_COMPILING: dict[int, threading.Lock] = {}
_COMPILED: set[int] = set()


def mapped_batch(form: Form, inputs: Inputs, unroll: int = GPU_UNROLL) -> dict[str, jax.Array]:
    """Every result of the batch, beginning with its three axes."""
    blocks = blocks_of(inputs.problem.horizon, form.curve_points)
    length = int(np.max(blocks.stops - blocks.starts))
    flags = jax.tree.unflatten(jax.tree.structure(inputs), form.axes)
    heard = inputs.timing.heard
    warm_from = jnp.max(inputs.timing.delay if heard is None else jnp.sum(heard < 0, -1, jnp.int32))
    # With runs last, neighbouring threads or vector lanes read neighbouring memory.
    inputs = jax.tree.map(_axes_last, inputs, flags)
    given, source = (inputs, flags), (flags.problem, flags.timing)
    drawn = "".join(jax.tree.leaves(source))

    def over(axes: str, function: Callable[..., Any], *arguments: tuple[Any, Any]) -> Any:
        """Each argument comes with the axes that end its leaves. The results end in `axes`."""
        values, theirs = zip(*arguments, strict=True)
        for axis, size in zip(AXES, form.shape, strict=True):
            if axis in axes:
                mapped = jax.tree.map(lambda each, axis=axis: -1 if axis in each else None, theirs)
                function = jax.vmap(function, mapped, -1, axis_size=size)
        return function(*values)

    put = {} if form.differentiate else {"put": _putting(0)}

    def player(first: Any) -> Callable[..., Any]:
        # Drawn ahead, the input costs no launch in each slot, and is not drawn again for each run.
        draw = partial(slot_tables, first=first, length=length)
        sources = zip((inputs.problem, inputs.timing), source, strict=True)
        tables = over(drawn, draw, *sources)

        def play(index: Any, warm: bool, inputs: Inputs, carry: Any, tables: Any) -> Any:
            # Otherwise XLA would compute the decision again in every kernel that reads it.
            project = inputs.problem.project
            problem = replaced(
                inputs.problem, project=lambda x: lax.optimization_barrier(project(x))
            )
            slots = table_row(tables, index - first)
            return play_slot(
                form, inputs._replace(problem=problem), carry, index, slots, warm=warm, **put
            )

        return lambda index, carry, warm=False: over(
            AXES, partial(play, index, warm), given, (carry, AXES), (tables, drawn)
        )

    def close(state: Any, stop: Any, row: Any) -> Any:
        return over(AXES, lambda state: close_block(state, stop, row), (state, AXES))

    state = over(AXES, partial(start_run, form), given)
    state = play_blocks(
        form, inputs, state, (0, len(blocks.stops)), player, close, unroll, warm_from
    )
    results = over(AXES, partial(finish_run, form), given, (state, AXES))
    return {name: jnp.moveaxis(value, (-3, -2, -1), (0, 1, 2)) for name, value in results.items()}


@cache
def _putting(axis: int) -> Any:
    """The write to the delay line. `vmap` would make it a scatter, which reads the old row too."""

    @jax.custom_batching.custom_vmap
    def put(ring: jax.Array, row: jax.Array, at: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(ring, row, at, axis, allow_negative_indices=False)

    @put.def_vmap
    def batched(size: int, has_axis: list[bool], ring: Any, row: Any, at: Any) -> Any:
        pairs = zip((ring, row), has_axis[:2], strict=True)
        ring, row = (each if flag else lax.broadcast(each, [size]) for each, flag in pairs)
        return _putting(axis + 1)(ring, row, at), True

    return put


def _axes_last(leaf: Any, axes: str) -> Any:
    return jnp.moveaxis(leaf, range(len(axes)), range(-len(axes), 0)) if axes else leaf


@cache
def _jitted() -> Any:
    if jax.default_backend() == "cpu":
        return jax.jit(
            partial(mapped_batch, unroll=1), static_argnums=0, compiler_options=_CPU_OPTIONS
        )
    return jax.jit(mapped_batch, static_argnums=0)


def compile_mapped(form: Form, inputs: Inputs) -> None:
    _jitted().lower(form, inputs).compile()


def run_mapped(form: Form, inputs: Inputs) -> dict[str, np.ndarray]:
    key = (form, jax.tree.structure(inputs), jax.config.jax_default_device)  # type: ignore[attr-defined]
    results = compiling_once(key, lambda: _jitted()(form, inputs))
    return {name: np.asarray(value) for name, value in results.items()}


def compiling_once(key: Any, launch: Callable[[], Any]) -> Any:
    """A thread that meets a new shape compiles it, while the others wait."""
    key = hash(key)
    with _COMPILING.setdefault(key, threading.Lock()):
        if key not in _COMPILED:
            pending = launch()
            _COMPILED.add(key)
            return pending
    return launch()
