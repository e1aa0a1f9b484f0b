"""A step with a price on each constraint's positive part, solved through its dual.

    min over the domain of   slope·x + weight |x - anchor|² + prices·[g(x)]₊

prices·[g]₊ is the maximum of λ·g over 0 ≤ λ ≤ prices. So the dual is smooth and concave on that
box, and its gradient is g at the x that λ chooses.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from ..tracing import hoist
from .domains import Box
from .problem import Problem
from .subproblem import solve_p2

_MAX_ITERATIONS = 3000
_MEMORY = 0.9
"""The share of the dual's past rise that a later step may give back."""


class _Dual(NamedTuple):
    respond: Partial
    """From λ to x, g(x), and whether x was found."""
    slope: jax.Array
    weight: jax.Array
    anchor: jax.Array
    prices: jax.Array
    steepness: jax.Array
    """Of each constraint. Steps are measured by it, so that their units do not matter."""
    rounding: jax.Array
    size: jax.Array


class _Iterate(NamedTuple):
    multipliers: jax.Array
    point: jax.Array
    excess: jax.Array
    step: jax.Array
    credit: jax.Array
    iterations: jax.Array


def solve_kinked(
    problem: Problem,
    slot: Any,
    slope: jax.Array,
    weight: jax.Array,
    prices: jax.Array,
    start: tuple[jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The minimiser, its λ, and whether they meet the tolerance. `start` is the anchor and a λ."""
    anchor, dtype = start[0], start[0].dtype
    if not problem.constraint_count:
        return problem.project(anchor - slope * (0.5 / weight)), start[1], jnp.asarray(True)

    def constraint(x: jax.Array) -> jax.Array:
        return problem.constraint(x, slot).astype(dtype)  # type: ignore[no-any-return]

    def respond(multipliers: jax.Array, project: Any = problem.region.project) -> Any:
        def penalty(x: jax.Array) -> jax.Array:
            return jnp.sum(multipliers * constraint(x))

        if problem.affine:
            point = project(anchor - (slope + jax.grad(penalty)(anchor)) * (0.5 / weight))
            return point, constraint(point), jnp.asarray(True)
        pull = weight * anchor - slope / 2
        point, found = solve_p2(weight, pull, penalty, problem.region, anchor)
        return point, constraint(point), found

    steepness = _row_norms(constraint, anchor)
    if not problem.affine:
        steepness = jnp.maximum(steepness, _row_norms(constraint, problem.inner_point()))
    rounding = jnp.asarray(jnp.finfo(dtype).eps * (4 if problem.affine else 32), dtype)
    size = jnp.abs(constraint(anchor)) + steepness * jnp.linalg.norm(anchor)
    scales = lax.stop_gradient((jnp.maximum(steepness, 1e-12), rounding, size))
    dual = _Dual(hoist(respond, prices), slope, jnp.asarray(weight), anchor, prices, *scales)
    multipliers, solved = _maximise(dual, start[1])
    point, _, found = respond(multipliers, problem.project)
    return point, multipliers, found & (solved > 0)


def _row_norms(constraint: Callable[[jax.Array], jax.Array], point: jax.Array) -> jax.Array:
    return jnp.linalg.norm(jax.jacrev(constraint)(lax.stop_gradient(point)), axis=1)


def _pinned(dual: _Dual, multipliers: jax.Array, excess: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (multipliers <= 0) & (excess <= 0), (multipliers >= dual.prices) & (excess >= 0)


def _tolerance(dual: _Dual, at: _Iterate) -> jax.Array:
    force = jnp.max(jnp.abs(dual.slope)) + jnp.max(dual.steepness * at.multipliers)
    reach = jnp.linalg.norm(at.point) + force * (0.5 / dual.weight)
    return dual.rounding * (dual.size + dual.steepness * reach)


def _is_open(dual: _Dual, at: _Iterate) -> jax.Array:
    """False for NaN too, which the decision then shows."""
    slack, bought = _pinned(dual, at.multipliers, at.excess)
    return jnp.any((jnp.abs(at.excess) > _tolerance(dual, at)) & ~slack & ~bought)


def _iterate(dual: _Dual, at: _Iterate) -> _Iterate:
    """A projected Barzilai-Borwein step, which is taken back if the dual falls too far."""
    unit = 2 * dual.weight / dual.steepness**2
    trial = Box(0, dual.prices).project(at.multipliers + at.step * unit * at.excess)
    point, excess, _ = dual.respond(trial)
    move, shift = trial - at.multipliers, point - at.point
    turn = jnp.where(move == 0, 0, at.excess - excess)
    # The difference of the two values, written so that the large terms never appear.
    pressed = dual.slope + dual.weight * (point + at.point - 2 * dual.anchor)
    rise = jnp.sum(shift * pressed) + jnp.sum(at.multipliers * (excess - at.excess))
    rise = jnp.sum(move * excess) + jnp.maximum(rise, 0)
    accepted = rise >= -at.credit - jnp.sum(at.multipliers * _tolerance(dual, at))
    bend = jnp.sum(move * turn)
    long, short = jnp.sum(move * move / unit) / bend, bend / jnp.sum(turn * turn * unit)
    # Where the decision is pinned the dual is flat, and only a longer step finds its edge.
    proposed = jnp.where(bend > 0, jnp.where(2 * short < long, short, long), 8 * at.step)
    shortened = jnp.minimum(jnp.where(bend > 0, long, at.step), at.step / 2)
    return _Iterate(
        jnp.where(accepted, trial, at.multipliers),
        jnp.where(accepted, point, at.point),
        jnp.where(accepted, excess, at.excess),
        jnp.minimum(jnp.where(accepted, proposed, shortened), 1e12),
        jnp.where(accepted, _MEMORY * jnp.maximum(at.credit + rise, 0), at.credit),
        at.iterations + 1,
    )


@jax.custom_jvp
def _maximise(dual: _Dual, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    start, one = Box(0, dual.prices).project(start), jnp.ones((), start.dtype)
    point, excess, _ = dual.respond(start)
    last = lax.while_loop(
        lambda at: _is_open(dual, at) & (at.iterations < _MAX_ITERATIONS),
        partial(_iterate, dual),
        _Iterate(start, point, excess, one, 0 * one, jnp.int32(0)),
    )
    return last.multipliers, (last.iterations < _MAX_ITERATIONS).astype(start.dtype)


@_maximise.defjvp
def _maximise_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """A pinned λ follows its bound, and the other constraints stay at 0."""
    (dual, start), (dual_dot, _) = primals, tangents
    multipliers, solved = _maximise(dual, start)

    def excess(respond: Partial, multipliers: jax.Array) -> jax.Array:
        return respond(multipliers)[1]  # type: ignore[no-any-return]

    slack, bought = _pinned(dual, multipliers, excess(dual.respond, multipliers))
    free, follow = ~slack & ~bought, jnp.where(bought, dual_dot.prices, 0)
    _, drift = jax.jvp(excess, (dual.respond, multipliers), (dual_dot.respond, follow))
    curvature = -jax.jacfwd(excess, 1)(dual.respond, multipliers)
    # Where λ is not unique, the ridge picks one.
    ridge = jnp.where(free, dual.rounding * dual.steepness**2 / dual.weight, 1)
    matrix = jnp.where(free & free[:, None], curvature, 0) + jnp.diag(ridge)
    shift = jnp.linalg.solve(matrix, jnp.where(free, drift, 0))
    return (multipliers, solved), (follow + shift, jnp.zeros_like(solved))
