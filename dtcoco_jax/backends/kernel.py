"""One run of a sweep: its loop over slots, and its measures."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ..core import (
    Algorithm,
    Channel,
    Levels,
    Loop,
    Problem,
    Streams,
    Sums,
    Timing,
    Tree,
    Write,
    advance,
    begin,
    channel_of,
    curve_slots,
    empty_tally,
    measures,
    row_of,
    run_status,
    streams_of,
    tally,
    with_row,
)
from .tangents import push_forward

BLOCK = 256
"""Slots summed plainly. Blocks are added with compensation, so float32 totals do not drift."""
_TRAJECTORIES = ("decisions", "losses", "constraints", "queues")
_CURVES = ("cost", "violation", "worst_violation")
_DIFFERENTIATED = ("cost", "violation", "hard_violation")


class Inputs(NamedTuple):
    """One run's arguments. In a batch, each leaf begins with the axes along which it varies."""

    problem: Problem
    algorithm: Algorithm
    timing: Timing
    feasible: jax.Array | None
    """(T,), the slots that some decision can serve; None without regret."""
    key: ArrayLike
    """The words of the seed's random key."""


@dataclass(frozen=True)
class Form:
    """What is fixed at compilation, beside the inputs' shapes."""

    capacity: int
    curve_points: int = 0
    trajectories: bool = False
    differentiate: tuple[str, ...] = ()
    curves: tuple[str, ...] = ()
    reads_ahead: bool = True
    """Whether a slot hands the next one its memo, as in `simulate`. On a CPU, XLA would otherwise
    copy the whole ring in every slot. The others do better to read a fixed delay's from the ring.
    """


class Span(NamedTuple):
    """The slots of one launch, and the blocks in which they lie."""

    start: Any
    stop: Any
    first_block: Any
    stop_block: Any
    first_row: Any
    """The slot with which the tables of input begin."""
    warm_from: Any
    """From this slot on, every run of the batch has feedback."""


class Carry(NamedTuple):
    """What a slot hands to the next. Its sums are those of the block so far."""

    loop: Loop
    levels: Levels
    sums: Sums
    tangents: list[Any]
    """For each step size, the derivatives of the loop's floats, and last of `_DIFFERENTIATED`."""
    trajectories: Any


class Totals(NamedTuple):
    """What a block hands to the next."""

    total: Any
    error: Any
    curves: jax.Array


RunState = tuple[Carry, Totals]


class Blocks(NamedTuple):
    starts: np.ndarray
    stops: np.ndarray
    rows: np.ndarray
    """The row of the curves that each writes. The last row takes those that end on no point."""


def blocks_of(horizon: int, curve_points: int) -> Blocks:
    points = np.unique(curve_slots(horizon, curve_points))
    stops = np.union1d(np.arange(BLOCK, horizon, BLOCK), [*points, horizon])
    rows = np.where(np.isin(stops, points), np.searchsorted(points, stops), len(points))
    return Blocks(*(part.astype(np.int32) for part in (np.r_[0, stops[:-1]], stops, rows)))


def start_run(form: Form, inputs: Inputs) -> RunState:
    problem = inputs.problem
    sums, levels = empty_tally(problem)
    channel = channel_of(inputs.timing, reads_ahead=form.reads_ahead)

    def first(algorithm: Algorithm, _: None) -> Tree:
        loop = begin(problem, algorithm, channel, form.capacity)
        return (loop, _differentiated(sums)), None

    (loop, _), tangents, _ = push_forward(first, inputs.algorithm, form.differentiate)
    trajectories = None
    if form.trajectories:
        played = (loop.state.decision, sums.cost, sums.violation, loop.state.queue)
        trajectories = tuple(jnp.zeros((problem.horizon, *x.shape), x.dtype) for x in played)
    carry = Carry(loop, levels, sums, tangents, trajectories)
    zeros = jax.tree.map(jnp.zeros_like, _summed(carry))
    rows = min(form.curve_points, problem.horizon) + 1
    return carry, Totals(
        zeros, zeros, jnp.zeros((rows, len(_CURVES + form.curves)), sums.cost.dtype)
    )


def play_slot(
    form: Form,
    inputs: Inputs,
    channel: Channel,
    carry: Carry,
    index: jax.Array,
    slots: tuple[Tree, Tree] | None = None,
    streams: Streams | None = None,
) -> Carry:
    """`slots` and `streams` are as for `advance`."""
    feasible = None if inputs.feasible is None else inputs.feasible[index]

    def play(algorithm: Algorithm, state: tuple[Loop, Tree]) -> Tree:
        loop, differentiated = state
        loop, played = advance(inputs.problem, algorithm, channel, loop, index, slots, streams)
        sums = carry.sums._replace(**dict(zip(_DIFFERENTIATED, differentiated, strict=True)))
        sums, levels = tally(sums, carry.levels, played, feasible)
        return (loop, _differentiated(sums)), (
            played[: len(carry.trajectories or ())],
            sums,
            levels,
        )

    state = (carry.loop, _differentiated(carry.sums))
    (loop, _), tangents, (played, sums, levels) = push_forward(
        play, inputs.algorithm, form.differentiate, state, carry.tangents
    )
    # A sweep has rows for the first few fields of `Played`, and the self-check for all.
    trajectories = carry.trajectories and jax.tree.map(
        lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, index % len(kept), 0),
        carry.trajectories,
        played,
    )
    return Carry(loop, levels, sums, tangents, trajectories)


def _close_block(form: Form, state: RunState, stop: Any, row: Any, due: Any) -> RunState:
    """If that is `due`, moves the block's sums to the totals, by Kahan's method."""
    carry, (before, old_error, curves) = state
    corrected = jax.tree.map(jnp.subtract, _summed(carry), old_error)
    total = jax.tree.map(jnp.add, before, corrected)
    error = jax.tree.map(lambda new, old, part: (new - old) - part, total, before, corrected)
    count = stop.astype(curves.dtype)
    sums = total[0]
    # Another setting of the scenario may be the one that has a measure.
    own = {k: v / count for k, v in sums.own.items()} | {"hard_violation": sums.hard_violation}
    more = [own.get(name, count * np.nan) for name in form.curves]
    worst = sums.violation.max() if sums.violation.size else sums.violation.sum()
    means = jnp.stack([sums.cost / count, sums.violation.sum() / count, worst / count, *more])
    means = jnp.where(due, means, row_of(curves, row))
    sums, levels, total, error = jax.tree.map(
        partial(jnp.where, due),
        (jax.tree.map(jnp.zeros_like, total), carry.levels.carried_over(), total, error),
        (_summed(carry), carry.levels, before, old_error),
    )
    curves = lax.dynamic_update_index_in_dim(curves, means, row, 0)
    return _with_sums(carry, sums)._replace(levels=levels), Totals(total, error, curves)


def play_span(
    form: Form,
    inputs: Inputs,
    state: RunState,
    span: Span,
    slots: Callable[[jax.Array], tuple[Tree, Tree] | None] = lambda _: None,
    unroll: int = 1,
    write: Write = with_row,
) -> RunState:
    """`slots(index)` gives the data for `advance`. Once warm, `unroll` slots play at a time."""
    blocks = blocks_of(inputs.problem.horizon, form.curve_points)
    streams = streams_of(inputs.key)

    def play(index: jax.Array, carry: Carry, warm: bool = False) -> Carry:
        channel = channel_of(inputs.timing, write=write, warm=warm)
        return play_slot(form, inputs, channel, carry, index, slots(index), streams)

    def play_block(number: Any, state: RunState) -> RunState:
        start, stop, row = row_of(blocks, number)
        start = lax.max(start, span.start)
        end = lax.min(stop, span.stop)
        if unroll == 1:
            carry = lax.fori_loop(start, end, play, state[0])
            return _close_block(form, (carry, state[1]), stop, row, end == stop)
        rounds = jnp.maximum(end - jnp.maximum(start, span.warm_from), 0) // unroll
        middle = end - rounds * unroll

        def play_round(count: Any, carry: Carry) -> Carry:
            for index in range(unroll):
                carry = play(middle + count * unroll + index, carry, warm=True)
            return carry

        carry = lax.fori_loop(0, rounds, play_round, lax.fori_loop(start, middle, play, state[0]))
        return _close_block(form, (carry, state[1]), stop, row, end == stop)

    return lax.fori_loop(span.first_block, span.stop_block, play_block, state)  # type: ignore[no-any-return]


def finish_run(form: Form, inputs: Inputs, state: RunState) -> dict[str, jax.Array]:
    carry = _with_sums(state[0], state[1].total)
    horizon = float(inputs.problem.horizon)
    last = carry.loop.state
    results, others = measures(carry.sums, carry.levels, horizon)
    status = run_status((results, last.decision, last.queue), carry.loop)
    if inputs.feasible is not None:
        results["feasible_cost"] = carry.sums.feasible_cost
        results["final_queue"] = jnp.sqrt(jnp.sum(last.queue**2))
        results["peak_queue"] = jnp.sqrt(carry.levels.peak_queue_squared)
    for name, (*_, cost, violation, hard) in zip(form.differentiate, carry.tangents, strict=True):
        worst = violation[jnp.argmax(carry.sums.violation)] if violation.size else violation.sum()
        results[f"d_mean_cost_d_{name}"] = cost / horizon
        results[f"d_worst_violation_d_{name}"] = worst / horizon
        results[f"d_violation_d_{name}"] = violation
        results[f"d_hard_violation_d_{name}"] = hard
    if form.curve_points:
        points = curve_slots(inputs.problem.horizon, form.curve_points)
        curves = state[1].curves[np.unique(points, return_inverse=True)[1].astype(np.int32)]
        results |= {f"{name}_curve": curves[:, at] for at, name in enumerate(_CURVES + form.curves)}
    if carry.trajectories:
        results |= dict(zip(_TRAJECTORIES, carry.trajectories, strict=True))
    return results | others | {"status": status}


def _differentiated(sums: Sums) -> list[jax.Array]:
    return [getattr(sums, name) for name in _DIFFERENTIATED]


def _summed(carry: Carry) -> Any:
    return carry.sums, [tangent[-len(_DIFFERENTIATED) :] for tangent in carry.tangents]


def _with_sums(carry: Carry, summed: Any) -> Carry:
    pairs = zip(carry.tangents, summed[1], strict=True)
    return carry._replace(sums=summed[0], tangents=[old[: -len(new)] + new for old, new in pairs])
