"""The self-check's reference: one run's slots as `simulate` plays them, from any given state."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..backends import Inputs, Span, finish_run, play_span, start, start_run
from ..core import (
    Algorithm,
    Played,
    Problem,
    Timing,
    advance,
    channel_of,
    check_delay,
    feedback_ages,
    host_device,
    replaced,
    row_of,
    seed_key,
    streams_of,
    timing_of,
    with_row,
)
from ..tracing import Tree, as_data, hoist, quick_jit, with_keys
from .long_lines import LONG_DELAY, READ_ROWS, STRIDE, WINDOW_ROWS, write_below
from .runs import Runs
from .study import Study

_UNOPTIMISED_VALUES = 4e6
"""Up to so many slots times variables, XLA's optimising would take longer than the check."""
_MOST_AT_ONCE = 32
_STACKED_BYTES = 2**20
Place = tuple[int, ...]
"""A run's position in a batch."""


class Outcome(NamedTuple):
    state: Tree
    measures: Tree
    """Of the blocks of slots that are complete."""
    slots: Played
    """`STRIDE` rows. A slot has the row of its index's remainder."""


class Reference:
    """For the last delay and seed of `runs`, on a fresh problem that is shared with nothing.

    States are flat lists, with `STRIDE` rows of any trajectory and one row of the curves. Of a
    long delay line they hold a window.
    """

    def __init__(self, runs: Runs, study: Study) -> None:
        self._runs = runs
        self._study = study
        self._seed = int(runs.seeds[-1])
        self.delay = int(runs.delays[-1])
        self.has_window = study.spec.delay_model is None and self.delay > LONG_DELAY
        self._form = replace(runs.form, capacity=WINDOW_ROWS) if self.has_window else runs.form
        self._bare_form = replace(self._form, curve_points=0, trajectories=False)
        with study.precision(), jax.default_device(host_device()):
            self._problem = problem = study.cases[runs.case].build(self._seed)
            self._timing = self._plain_timing()
            self.dtype = problem.dtype
            self.no_nudge = np.zeros(problem.lower.shape, problem.dtype)
            algorithm = self.algorithm((-1, -1, -1))
            self.shapes, self._slot_shapes = jax.eval_shape(self._blanks, algorithm, self._timing)
            state = list(map(as_data, jax.tree.leaves(self.shapes)))
            self.blank_state = [np.zeros(leaf.shape, leaf.dtype) for leaf in state]
            self.line_leaves = self._line_leaves(algorithm) if self.has_window else []
            """The positions of the windows in a state."""
            span = np.zeros(len(Span._fields), np.int32)
            timing = self._timing._replace(ring=np.int32(1))
            arguments = (self.blank_state, algorithm, timing, span, self.no_nudge)
            # As in a plain call of `simulate`, the problem's arrays are arguments, not constants.
            self._hoisted = jax.device_put(hoist(self._play, *arguments), host_device())
            compiled = quick_jit if _may_be_unoptimised(problem) else jax.jit
            self._call = compiled(lambda *given: _in_turn(*given))
            fitting = _STACKED_BYTES // sum(leaf.nbytes for leaf in self.blank_state)
            self.at_once = max(min(fitting, _MOST_AT_ONCE), 1)
            """How many restarts one call can play."""

        def compile_by_playing_nothing() -> None:
            with study.precision():
                self._launch(stacked([self.blank_state]), algorithm, 1, span[None], self.no_nudge)

        self.compiling = start(compile_by_playing_nothing)

    def algorithm(self, place: Place) -> Algorithm:
        return self._runs.algorithm(self._study, place)

    def coordinates(self, place: Place) -> dict[str, object]:
        runs = self._runs
        sizes = {k: np.broadcast_to(v, runs.shape)[place] for k, v in runs.step_sizes.items()}
        return {"algorithm": runs.label, "seed": self._seed, "delay": runs.delays[-1], **sizes}

    def ages(self) -> dict[str, float]:
        timing = self._timing
        mean, peak = [timing.delay] * 2 if timing.heard is None else feedback_ages(timing.heard)
        return {"mean_age": mean, "peak_age": peak}

    def play(
        self, state: Tree, algorithm: Algorithm, ring: int, span: np.ndarray, nudge: np.ndarray
    ) -> Outcome:
        """`ring` lays out the delay line. The first slot starts from the run's own beginning."""
        outcomes = self.play_each(stacked([state]), algorithm, ring, span[None], nudge)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0, ...], outcomes)  # type: ignore[no-any-return]

    def play_each(
        self,
        states: Tree,
        algorithm: Algorithm,
        ring: int,
        spans: np.ndarray,
        nudge: np.ndarray,
        chained: bool = False,
    ) -> Outcome:
        """Restarts along a first axis. It returns at once, with `at_once` rows of every result.

        If they are `chained`, only the first state counts, and each goes on from the one before.
        """
        self.compiling.result()
        return self._launch(states, algorithm, ring, spans, nudge, chained)

    def _launch(
        self,
        states: Tree,
        algorithm: Algorithm,
        ring: int,
        spans: np.ndarray,
        nudge: np.ndarray,
        chained: bool = False,
    ) -> Outcome:
        timing = self._timing._replace(ring=np.int32(READ_ROWS if self.has_window else ring))
        count = np.int32(len(spans))
        states, spans = jax.tree.map(self._filled, (states, spans))
        given = (count, np.bool_(chained), states, algorithm, timing, spans, nudge)
        with jax.default_device(host_device()):
            return self._call(self._hoisted, *given)  # type: ignore[no-any-return]

    def _filled(self, rows: np.ndarray) -> np.ndarray:
        filled = np.zeros((self.at_once, *rows.shape[1:]), rows.dtype)
        filled[: len(rows)] = rows
        return filled

    def _line_leaves(self, algorithm: Algorithm) -> list[int]:
        """They are those whose shape follows the line's capacity."""

        def shapes(capacity: int) -> list[tuple[int, ...]]:
            form = replace(self._form, capacity=capacity)
            state = jax.eval_shape(
                lambda: start_run(form, self._inputs(algorithm, self._timing, self.no_nudge))
            )
            return [leaf.shape for leaf in jax.tree.leaves(state)]

        pairs = zip(shapes(1), shapes(2), strict=True)
        return [at for at, (one, other) in enumerate(pairs) if one != other]

    def _plain_timing(self) -> Timing:
        feedback = self._study.feedback
        horizon = self._problem.horizon
        if self._study.spec.delay_model is None:
            return Timing(np.int32(check_delay(self.delay, horizon)), self.delay)
        delays = feedback.delays(self._seed, self.delay, self._runs.losses[-1], horizon)
        timing, _ = timing_of([delays], None, horizon, feedback.use)
        return jax.device_get(timing)  # type: ignore[no-any-return]

    def _blanks(self, algorithm: Algorithm, timing: Timing) -> tuple[Tree, Played]:
        """A state and a record of slots, for their shapes."""
        inputs = self._inputs(algorithm, timing, self.no_nudge)
        carry, totals = start_run(self._form, inputs)
        channel = channel_of(timing)
        streams = streams_of(inputs.key)
        index = jnp.int32(0)
        _, played = advance(inputs.problem, algorithm, channel, carry.loop, index, None, streams)
        slots = jax.tree.map(lambda leaf: jnp.zeros((STRIDE, *leaf.shape), leaf.dtype), played)
        trajectories = carry.trajectories and slots[: len(carry.trajectories)]
        carry = carry._replace(trajectories=trajectories)
        return (carry, totals._replace(curves=totals.curves[:1])), slots

    def _inputs(self, algorithm: Algorithm, timing: Timing, nudge: np.ndarray) -> Inputs:
        problem = _nudged(self._problem, nudge)
        feasible = None if self._runs.feasible is None else jnp.ones(problem.horizon, bool)
        return Inputs(problem, algorithm, timing, feasible, seed_key(self._seed))

    def _play(
        self, leaves: Tree, algorithm: Algorithm, timing: Timing, span: Tree, nudge: np.ndarray
    ) -> Outcome:
        inputs = self._inputs(algorithm, timing, nudge)
        span = Span(*span)
        shapes, structure = jax.tree.flatten(self.shapes)
        given = jax.tree.unflatten(structure, with_keys(leaves, shapes))
        stored = given[0].trajectories or ()
        carry, totals = start_run(self._bare_form, inputs)
        first = (
            carry._replace(trajectories=given[0].trajectories),
            totals._replace(curves=given[1].curves),
        )
        carry, totals = jax.tree.map(lambda *both: jnp.where(span.start == 0, *both), first, given)

        # The kernel keeps as many fields of each slot as it is given rows for.
        blank = jax.tree.map(lambda rows: jnp.zeros(rows.shape, rows.dtype), self._slot_shapes)
        carry = carry._replace(trajectories=(*stored, *blank[len(stored) :]))
        write = write_below if self.has_window else with_row
        carry, totals = play_span(self._form, inputs, (carry, totals), span, write=write)
        slots = Played(*carry.trajectories)

        measures = finish_run(self._bare_form, inputs, (carry._replace(trajectories=None), totals))
        state = carry._replace(trajectories=slots[: len(stored)] or None), totals
        return Outcome(list(map(as_data, jax.tree.leaves(state))), measures, slots)


def stacked(states: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.array(leaves) for leaves in zip(*states, strict=True)]


def _in_turn(
    play: Partial,
    count: jax.Array,
    chained: jax.Array,
    states: Tree,
    algorithm: Algorithm,
    timing: Timing,
    spans: jax.Array,
    nudge: jax.Array,
) -> Outcome:
    """Not by `vmap`, which is among the things that are checked."""

    def one(row: jax.Array, state: Tree) -> Outcome:
        return play(state, algorithm, timing, row_of(spans, row), nudge)  # type: ignore[no-any-return]

    def keep(row: jax.Array, outcomes: Outcome) -> Outcome:
        last = row_of(outcomes.state, jnp.maximum(row - 1, 0))
        state = jax.tree.map(partial(jnp.where, chained & (row > 0)), last, row_of(states, row))
        return jax.tree.map(partial(with_row, index=row), outcomes, one(row, state))  # type: ignore[no-any-return]

    shapes = jax.eval_shape(lambda: one(count, row_of(states, count)))
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(spans), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(np.int32(0), count, keep, blank)  # type: ignore[no-any-return]


def _nudged(problem: Problem, nudge: np.ndarray) -> Problem:
    """Its functions meet x moved in its last digits, which shows what rounding does to them."""

    def moved(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return lambda x, slot: function(x * (1 + nudge), slot)

    measures = {name: moved(each) for name, each in problem.measures.items()}
    return replaced(
        problem, loss=moved(problem.loss), constraint=moved(problem.constraint), measures=measures
    )


def _may_be_unoptimised(problem: Problem) -> bool:
    """Such code rounds otherwise. No nudge covers that in the input, or in a narrower float."""
    is_short = problem.horizon * len(problem.lower) <= _UNOPTIMISED_VALUES
    return is_short and problem.dtype == np.float32 and not callable(problem.slots)
