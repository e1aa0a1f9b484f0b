"""The kernel for batches of one form: it starts them, plays them span by span, and finishes."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..core import Problem, Timing, Tree, feedback_ages, row_of, with_row
from ..tracing import as_data, is_key
from .batched import AXES, Batched, Leaves, Shape
from .drawing import Tables, table_axes, table_length
from .jobs import stop_if_cancelled
from .kernel import Form, Inputs, RunState, Span, blocks_of, finish_run, play_span, start_run
from .looped import by_cohort, within_a_cohort
from .mapped import Mapped, putting

GPU_UNROLL = 4
"""Slots in one pass of the loop. They share its control, and the kernels that keep the measures."""
_LAUNCH_SECONDS, _FIRST_SLOTS = 0.25, 8
"""Between two launches, the work can be cancelled."""
_MOST_BYTES_IN_PLACE = 2**24
"""Each core may hold a float32 copy of so much input."""


class Batch(NamedTuple):
    inputs: Inputs
    axes: Inputs
    """For each leaf of `inputs`, those of `AXES` with which it begins."""
    shape: Shape
    in_cohorts: bool = False
    """Whether the CPU's loop plays one delay and seed after another, with the program of one."""

    @property
    def compiled_axes(self) -> Inputs:
        return jax.tree.map(within_a_cohort, self.axes) if self.in_cohorts else self.axes  # type: ignore[no-any-return]

    def one_run(self) -> Inputs:
        """Its shapes."""
        return jax.tree.map(  # type: ignore[no-any-return]
            lambda x, axes: jax.ShapeDtypeStruct(np.shape(x)[len(axes) :], jax.typeof(x).dtype),
            self.inputs,
            self.axes,
        )


Watch = Callable[[int, Leaves], int]
"""Is shown the state after so many slots, and says after how many it wants to see it next."""


class Program:
    """It keeps no Python of the user's, so a later sweep that traces the same can use it."""

    def __init__(self, target: type[Batched], form: Form, batch: Batch) -> None:
        inputs, axes = batch.one_run(), jax.tree.leaves(batch.compiled_axes)
        self.horizon, self._seconds = inputs.problem.horizon, 0.0
        self.blocks = blocks_of(self.horizon, form.curve_points)
        self.table_length = self.horizon
        table = None
        if _needs_tables(target, inputs.problem):
            slot = jax.eval_shape(lambda problem: problem._data(0), inputs.problem)
            self.table_length = table_length(slot, self.horizon)
            table = jax.tree.map(
                lambda s: jax.ShapeDtypeStruct((self.table_length, *s.shape), s.dtype), slot
            )
        self._table_leaves = len(jax.tree.leaves(table))
        of_tables = self._table_axes(batch.compiled_axes)
        span = jax.ShapeDtypeStruct((len(Span._fields),), np.int32)

        ends = Mapped if issubclass(target, Mapped) else target  # XLA does well with no loop
        self.start = ends(
            lambda _, inputs, span: start_run(form, inputs), None, (inputs, span), [*axes, ""]
        )
        state = self.start.results
        self.loop = target(
            partial(_play, target is Mapped, form),
            state,
            (inputs, None if table is None else (table, table), span),
            [*axes, *of_tables, ""],
        )
        self.finish = ends(
            lambda _, state, inputs, span: finish_run(form, inputs, state),
            None,
            (state, inputs, span),
            [*[AXES] * self.loop.carried, *axes, ""],
        )

    def compile(self) -> None:
        for part in (self.start, self.loop, self.finish):
            part.compile()

    def span(self, start: int, stop: int, warm_from: int = 0) -> np.ndarray:
        blocks = self.blocks.stops.searchsorted([start + 1, stop])
        first = start - start % self.table_length
        return np.array(Span(start, stop, blocks[0], blocks[1] + 1, first, warm_from), np.int32)

    def play(
        self, batch: Batch, watch: Watch | None = None, slots: int | None = None
    ) -> dict[str, np.ndarray]:
        """Every result, beginning with the batch's axes. With `slots`, it stops after so many."""
        inputs, axes, shape, in_cohorts = batch
        timing = inputs.timing
        end = slots or self.horizon

        def laid_out(leaves: Leaves, axes: list[str]) -> Leaves:
            return list(map(by_cohort, leaves, axes)) if in_cohorts else leaves

        leaves = laid_out(list(map(as_data, jax.tree.leaves(inputs))), jax.tree.leaves(axes))
        warm_from = np.max(timing.delay if timing.heard is None else np.sum(timing.heard < 0, -1))
        tables = Tables(inputs, axes, shape, self.table_length, self.loop.used[len(leaves) : -1])
        state, placed = (
            self.start([*leaves, self.span(0, 0)], shape),
            self.loop.placed(leaves, shape),
        )
        played, seen_next = 0, watch(0, state) if watch else end
        for number in range(-(-end // self.table_length)):
            drawn = laid_out(tables[number], self._table_axes(axes))
            drawn = self.loop.placed(drawn, shape, len(leaves))
            launch = self.loop.bound(state, placed + drawn, shape)
            while played < (last := min((number + 1) * self.table_length, end)):
                stop_if_cancelled()
                stop, began = min(self._paced(played, shape), seen_next, last), time.monotonic()
                state = launch(self.span(played, stop, warm_from))
                self._seconds = (time.monotonic() - began) / ((stop - played) * math.prod(shape))
                played = stop
                if watch and played == seen_next:
                    seen_next = watch(played, state)
        found = self.finish.fetched(self.finish([*leaves, self.span(0, 0)], shape, state), shape)
        return dict(zip(sorted(self.finish.results), found, strict=True)) | _ages(timing, shape)

    def _table_axes(self, axes: Inputs) -> list[str]:
        return [own for own in table_axes(axes) for _ in range(self._table_leaves)]

    def _paced(self, played: int, shape: Shape) -> int:
        slots = (
            _LAUNCH_SECONDS / (self._seconds * math.prod(shape)) if self._seconds else _FIRST_SLOTS
        )
        stop = min(played + math.ceil(slots), self.horizon)
        stops = self.blocks.stops
        return stop if self.loop.cuts_anywhere else int(stops[stops.searchsorted(stop)])


def _needs_tables(target: type[Batched], problem: Problem) -> bool:
    """The CPU's loop reads stored input where it lies, unless that needs a large conversion."""
    if issubclass(target, Mapped) or callable(problem.slots):
        return True
    leaves = jax.tree.leaves(problem.slots)
    if any(is_key(leaf.dtype) for leaf in leaves):
        return True
    return bool(sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) > _MOST_BYTES_IN_PLACE)


def _ages(timing: Timing, shape: Shape) -> dict[str, np.ndarray]:
    ages = np.repeat(timing.delay, 2).astype(float)
    if timing.heard is not None:
        ages = np.apply_along_axis(lambda heard: np.array(feedback_ages(heard)), -1, timing.heard)
    ages = np.broadcast_to(ages.reshape(shape[0], -1, 1, 2), (*shape, 2))
    return {"mean_age": ages[..., 0], "peak_age": ages[..., 1]}


def _play(
    mapped: bool, form: Form, state: RunState, inputs: Inputs, tables: Tree, words: jax.Array
) -> RunState:
    span = Span(*words)
    return play_span(
        form,
        inputs,
        state,
        span,
        lambda index: row_of(tables, index - span.first_row),
        unroll=GPU_UNROLL if mapped and jax.default_backend() != "cpu" else 1,
        write=putting(0) if mapped and not form.differentiate else with_row,
    )
