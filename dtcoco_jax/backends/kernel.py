"""The compiled program that plays one batch of runs and keeps their measures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core import (
    Algorithm,
    Levels,
    Loop,
    Problem,
    Sums,
    Timing,
    advance,
    begin,
    curve_slots,
    empty_tally,
    measures,
    run_status,
    tally,
)
from .lanes import over_lanes
from .tangents import push_forward

TRAJECTORIES = ("decisions", "losses", "constraints", "queues")
_BLOCK = 256
"""Slots summed plainly. Blocks are added with compensation, so float32 totals do not drift."""


class Inputs(NamedTuple):
    """One run's arguments. In a batch, the leaves that vary have runs on their first axis."""

    problem: Problem
    algorithm: Algorithm
    timing: Timing
    feasible: Any
    """(T,), the slots that some decision can serve; None without regret."""
    slots: Any
    """How many slots to play. A check stops the very program that the sweep runs early."""


@dataclass(frozen=True)
class Form:
    """What is fixed at compilation, beside the inputs' shapes."""

    lanes: int
    varies: tuple[bool, ...]
    """For each leaf of `Inputs`."""
    capacity: int
    curve_points: int
    trajectories: bool
    differentiate: tuple[str, ...]
    cpu_lanes: bool
    """Whether to use `over_lanes`, which serves XLA's CPU backend, in place of `jax.vmap`."""


class _Carry(NamedTuple):
    loop: Loop
    levels: Levels
    sums: Sums
    tangents: list[Any]
    """For each step size, the derivatives of the loop's floats, the cost and the violation."""
    trajectories: Any


def run_batch(form: Form, inputs: Inputs) -> dict[str, jax.Array]:
    """Every result of the batch, with runs on the first axis."""
    leaves, structure = jax.tree.flatten(inputs)
    runs_last = [
        jnp.moveaxis(leaf, 0, -1) if varies else leaf
        for leaf, varies in zip(leaves, form.varies, strict=True)
    ]
    inputs = jax.tree.unflatten(structure, runs_last)

    def each_run(function: Callable[..., Any], carry: Any, *shared: Any, fast: bool = False) -> Any:
        varies = form.varies + (True,) * len(jax.tree.leaves(carry)) + (False,) * len(shared)
        if fast:
            return over_lanes(function, varies, form.lanes)(inputs, carry, *shared)
        flat, tree = jax.tree.flatten((inputs, carry, *shared))
        axes = [-1 if flag else None for flag in varies]
        mapped = jax.vmap(
            lambda f: function(*jax.tree.unflatten(tree, f)), (axes,), -1, axis_size=form.lanes
        )
        return mapped(flat)

    def play_slot(index: jax.Array, carry: _Carry) -> _Carry:
        played: _Carry = each_run(lambda *a: _play(form, *a), carry, index, fast=form.cpu_lanes)
        return played

    def play_block(state: Any, block: Any) -> tuple[Any, None]:
        (carry, total, error, curves), (start, stop, point) = state, block
        carry = lax.fori_loop(start, jnp.minimum(stop, inputs.slots), play_slot, carry)
        total, error = _add_compensated(total, error, _summed(carry))
        means = jnp.stack([total[0].cost, total[0].violation.sum(0)]) / stop.astype(curves.dtype)
        curves = lax.dynamic_update_index_in_dim(curves, means, point, 0)
        return (_with_sums(carry, zeros), total, error, curves), None

    carry = each_run(lambda inputs, _: _begin(form, inputs), None, fast=form.cpu_lanes)
    zeros = jax.tree.map(jnp.zeros_like, _summed(carry))
    points = curve_slots(inputs.problem.horizon, form.curve_points)
    # The last row takes the blocks that end on no point.
    curves = jnp.zeros((len(points) + 1, 2, form.lanes), carry.sums.cost.dtype)
    blocks, rows = _blocks(inputs.problem.horizon, points)
    (carry, total, _, curves), _ = lax.scan(play_block, (carry, zeros, zeros, curves), blocks)
    results = each_run(lambda *a: _finish(form, *a), _with_sums(carry, total))
    if len(points):
        results |= {"cost_curve": curves[rows, 0], "violation_curve": curves[rows, 1]}
    return {name: jnp.moveaxis(value, -1, 0) for name, value in results.items()}


def _blocks(horizon: int, points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Each block's first slot, end and curve row; and the row of each point."""
    distinct, rows = np.unique(points, return_inverse=True)
    stops = np.union1d(np.arange(_BLOCK, horizon, _BLOCK), [*distinct, horizon])
    row = np.where(np.isin(stops, distinct), np.searchsorted(distinct, stops), len(points))
    return tuple(part.astype(np.int32) for part in (np.r_[0, stops[:-1]], stops, row)), rows


def _summed(carry: _Carry) -> Any:
    return carry.sums, [tangent[-2:] for tangent in carry.tangents]


def _with_sums(carry: _Carry, summed: Any) -> _Carry:
    tangents = [old[:-2] + new for old, new in zip(carry.tangents, summed[1], strict=True)]
    return carry._replace(sums=summed[0], tangents=tangents)


def _add_compensated(total: Any, error: Any, block: Any) -> tuple[Any, Any]:
    """Kahan's sum."""
    corrected = jax.tree.map(jnp.subtract, block, error)
    added = jax.tree.map(jnp.add, total, corrected)
    return added, jax.tree.map(lambda new, old, part: (new - old) - part, added, total, corrected)


def _begin(form: Form, inputs: Inputs) -> _Carry:
    problem = inputs.problem
    sums, levels = empty_tally(problem.constraint_count, problem.dtype)

    def first(algorithm: Algorithm, _: Any) -> Any:
        return (begin(problem, algorithm, form.capacity), sums.cost, sums.violation), None

    (loop, *_), tangents, _ = push_forward(first, inputs.algorithm, form.differentiate)
    trajectories = None
    if form.trajectories:
        played = (loop.state.decision, sums.cost, sums.violation, loop.state.queue)
        trajectories = tuple(jnp.zeros((problem.horizon, *x.shape), x.dtype) for x in played)
    return _Carry(loop, levels, sums, tangents, trajectories)


def _play(form: Form, inputs: Inputs, carry: _Carry, index: jax.Array) -> _Carry:
    feasible = None if inputs.feasible is None else inputs.feasible[index]

    def play(algorithm: Algorithm, state: Any) -> Any:
        loop, cost, violation = state
        loop, played = advance(inputs.problem, algorithm, inputs.timing, loop, index)
        sums = carry.sums._replace(cost=cost, violation=violation)
        sums, levels = tally(sums, carry.levels, played, feasible)
        return (loop, sums.cost, sums.violation), (played, sums, levels)

    state = (carry.loop, carry.sums.cost, carry.sums.violation)
    (loop, *_), tangents, (played, sums, levels) = push_forward(
        play, inputs.algorithm, form.differentiate, state, carry.tangents
    )
    trajectories = carry.trajectories and tuple(
        lax.dynamic_update_index_in_dim(kept, new, index, 0)
        for kept, new in zip(carry.trajectories, played, strict=True)
    )
    return _Carry(loop, levels, sums, tangents, trajectories)


def _finish(form: Form, inputs: Inputs, carry: _Carry) -> dict[str, jax.Array]:
    horizon, state = inputs.slots.astype(carry.sums.cost.dtype), carry.loop.state
    results = measures(carry.sums, carry.levels, horizon)
    status = run_status((results, state.decision, state.queue), carry.loop.converged)
    if inputs.feasible is not None:
        results["feasible_cost"] = carry.sums.feasible_cost
        results["final_queue"] = jnp.linalg.norm(state.queue)
        results["peak_queue"] = jnp.sqrt(carry.levels.peak_queue_squared)
    worst = jnp.argmax(carry.sums.violation)
    for name, (*_, cost, violation) in zip(form.differentiate, carry.tangents, strict=True):
        results[f"d_mean_cost_d_{name}"] = cost / horizon
        results[f"d_worst_violation_d_{name}"] = violation[worst] / horizon
        results[f"d_violation_d_{name}"] = violation
    if carry.trajectories:
        results |= dict(zip(TRAJECTORIES, carry.trajectories, strict=True))
    return results | {"status": status}
