"""A batch on the CPU as one fused loop, which plays a vector of runs at a time in the L1 cache.

XLA draws the slots' data, a stretch of slots at a time and once for all runs of a seed.
"""

import math
import threading
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from .fused import Routine, Unsupported, from_lanes, lane_count, to_lanes
from .kernel import (
    AXES,
    BLOCK,
    Form,
    Inputs,
    blocks_of,
    finish_run,
    play_blocks,
    play_slot,
    slot_tables,
    start_run,
    table_row,
)
from .mapped import compiling_once

_STRETCH_BYTES, _SMALL_PROBLEM_BYTES = 2e6, 2**16
_LONGEST_STRETCH = 8 * BLOCK
_FEW_VARIABLES, _SHARED_CAPACITY = 256, 20
_BUILDING = threading.Lock()
_SINGLE_THREADED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The other cores are busy with batches of their own."""


class _Program:
    def __init__(self, form: Form, inputs: Inputs) -> None:
        """`inputs` holds one run's shapes."""
        self._form, self._inputs = form, inputs
        self._varies = [bool(each) for each in form.axes]
        flags = jax.tree.unflatten(jax.tree.structure(inputs), self._varies)
        self._by_seed = tuple(jax.tree.leaves((flags.problem, flags.timing)))
        self.lanes = lane_count(inputs.problem.dtype)
        self.blocks = blocks_of(inputs.problem.horizon, form.curve_points)

        self._state = state = jax.eval_shape(partial(start_run, form), inputs)
        results = jax.eval_shape(partial(finish_run, form), inputs, state)
        self.names = sorted(results)
        self.play = self._drawing_itself() or self._player(self._table())
        self.start = Routine(
            lambda _, inputs: start_run(form, inputs), state, (inputs,), self._varies, self.lanes
        )
        varies = self._varies + [True] * len(jax.tree.leaves(state))
        self.finish = Routine(
            lambda _, *both: finish_run(form, *both), results, (inputs, state), varies, self.lanes
        )

    def _drawing_itself(self) -> Routine | None:
        """Where each lane has its own seed, tables would only add a trip through memory."""
        self.stretch = self._inputs.problem.horizon
        if any(self._by_seed) and _bytes(self._inputs.problem) <= _SMALL_PROBLEM_BYTES:
            with suppress(Unsupported):
                return self._player(None)
        return None

    def _table(self) -> Any:
        problem = self._inputs.problem
        slot = jax.eval_shape(lambda problem: problem.slot(0), problem)
        size = _bytes(slot) * (math.prod(self._form.shape) if any(self._by_seed) else 1)
        fitting = max(1, int(_STRETCH_BYTES // max(size * BLOCK, 1))) * BLOCK
        self.stretch = min(fitting, _LONGEST_STRETCH, problem.horizon)
        return jax.tree.map(lambda s: jax.ShapeDtypeStruct((self.stretch, *s.shape), s.dtype), slot)

    def _player(self, table: Any) -> Routine:
        def play(state: Any, inputs: Inputs, tables: Any, place: Any) -> Any:
            def step(index: Any, carry: Any) -> Any:
                return play_slot(
                    self._form, inputs, carry, index, table_row(tables, index - place[0])
                )

            return play_blocks(self._form, inputs, state, (place[1], place[2]), lambda _: step)

        tables = None if table is None else (table, table)
        varies = [*self._varies, *[any(self._by_seed)] * len(jax.tree.leaves(tables)), False]
        arguments = (self._inputs, tables, jax.ShapeDtypeStruct((3,), np.int32))
        return Routine(play, self._state, arguments, varies, self.lanes, copies=5)

    def draw(self, form: Form, source: Any, first: int) -> list[Any]:
        """The tables of the slots that are heard, and of those that are played."""
        wanted = tuple(self.play.used[len(form.axes) : -1])
        if not any(wanted):
            return [None] * len(wanted)
        arguments = (self.stretch, wanted, self._by_seed, source, np.int32(first))
        tables: list[Any] = compiling_once(id(self), lambda: _draw(*arguments))
        if any(self._by_seed):
            return jax.tree.map(partial(self.in_lanes, form, "s"), tables)  # type: ignore[no-any-return]
        return tables

    def in_lanes(self, form: Form, axes: str, leaf: Any) -> np.ndarray:
        spread = np.expand_dims(leaf, [at for at, axis in enumerate(AXES) if axis not in axes])
        spread = np.broadcast_to(spread, (*form.shape, *spread.shape[3:]))
        runs = spread.reshape(math.prod(form.shape), *spread.shape[3:])
        return np.ascontiguousarray(to_lanes(runs, self.lanes))


def _bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def fusing_obstacle(form: Form, inputs: Inputs) -> str:
    """What keeps this batch from being fused, or nothing."""
    program = _program(form, inputs)
    return program if isinstance(program, str) else ""


def compile_looped(form: Form, inputs: Inputs) -> None:
    run_looped(form, inputs._replace(slots=np.int32(1)))


def run_looped(form: Form, inputs: Inputs) -> dict[str, np.ndarray] | None:
    """Every result of the batch, beginning with its three axes; or None if it cannot be fused."""
    program = _program(form, inputs)
    if isinstance(program, str):
        return None
    runs = math.prod(form.shape)
    vectors, routines = -(-runs // program.lanes), (program.start, program.play, program.finish)
    parts = zip(jax.tree.leaves(inputs), form.axes, *(r.used for r in routines), strict=False)
    leaves = [
        (program.in_lanes(form, axes, leaf) if axes else leaf) if any(used) else None
        for leaf, axes, *used in parts
    ]
    state, results = program.start.empty_state(vectors), program.finish.empty_state(vectors)
    source = (inputs.problem, inputs.timing)
    source = jax.device_put(source) if program.stretch < inputs.slots else source
    try:
        program.start(state, leaves)
        for first in range(0, int(inputs.slots), program.stretch):
            numbers = np.searchsorted(program.blocks.starts, [first, first + program.stretch])
            program.play(state, [*leaves, *program.draw(form, source, first), [first, *numbers]])
        program.finish(results, [*leaves, *state])
    except Unsupported:
        return None
    flat = (from_lanes(values, runs) for values in results)
    return {
        name: values.reshape(*form.shape, *values.shape[1:])
        for name, values in zip(program.names, flat, strict=True)
    }


def _program(form: Form, inputs: Inputs) -> "_Program | str":
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple(
        (np.shape(leaf)[len(axes) :], jax.dtypes.result_type(leaf))
        for leaf, axes in zip(leaves, form.axes, strict=True)
    )
    # The number of step sizes is no part of the machine code.
    form = form if form.shape[1] > 1 else replace(form, shape=(1, 1, 1))
    if inputs.problem.lower.shape[-1] <= _FEW_VARIABLES:
        # Spare room in so small a delay line is nearly free, and lets short delays share the code.
        form = replace(form, capacity=max(form.capacity, _SHARED_CAPACITY))
    with _BUILDING:
        return _built(form, structure, shapes, jax.dtypes.result_type(float))


@lru_cache(maxsize=256)
def _built(form: Form, structure: Any, shapes: Any, _precision: Any) -> "_Program | str":
    try:
        one_run = [jax.ShapeDtypeStruct(*each) for each in shapes]
        return _Program(form, jax.tree.unflatten(structure, one_run))
    except Unsupported as lacking:
        return str(lacking)


@partial(jax.jit, static_argnums=(0, 1, 2), compiler_options=_SINGLE_THREADED)
def _draw(
    length: int, wanted: tuple[bool, ...], by_seed: Any, source: Any, first: Any
) -> list[Any]:
    leaves, structure = jax.tree.flatten(source)

    def tables(leaves: list[Any]) -> list[Any]:
        problem, timing = jax.tree.unflatten(structure, leaves)
        both = jax.tree.leaves(slot_tables(problem, timing, first, length))
        return [table if flag else None for table, flag in zip(both, wanted, strict=True)]

    axes = [0 if flag else None for flag in by_seed]
    return (jax.vmap(tables, (axes,)) if any(by_seed) else tables)(leaves)
