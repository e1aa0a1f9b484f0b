"""A step with a price on each constraint's positive part, solved through its dual.

    min over the domain of   slope·x + weight |x - anchor|² + prices·[g(x)]₊

prices·[g]₊ is the maximum of λ·g over 0 ≤ λ ≤ prices. So the dual is smooth and concave on that
box, and its gradient is g at the x that λ chooses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from ..tracing import hoist
from .domains import Box
from .problem import Problem
from .subproblem import solve_p2

_MAX_ITERATIONS, _MAX_TRIALS = 500, 60
_LEVEL = 0.01
"""A line search ends where the slope has fallen to this share of its first value."""


class _Dual(NamedTuple):
    respond: Partial
    """From λ to x, g(x), and whether x was found."""
    slope: jax.Array
    weight: jax.Array
    prices: jax.Array
    steepness: jax.Array
    """Of each constraint. Steps are measured by it, so that their units do not matter."""
    rounding: jax.Array
    size: jax.Array


class _Point(NamedTuple):
    multipliers: jax.Array
    excess: jax.Array
    tolerance: jax.Array
    """The rounding error of `excess`."""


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
    dual = _Dual(hoist(respond, prices), slope, jnp.asarray(weight), prices, *scales)
    multipliers, solved = _maximise(dual, start[1])
    point, _, found = respond(multipliers, problem.project)
    return point, multipliers, found & (solved > 0)


def _row_norms(constraint: Callable[[jax.Array], jax.Array], point: jax.Array) -> jax.Array:
    return jnp.linalg.norm(jax.jacrev(constraint)(lax.stop_gradient(point)), axis=1)


def _pinned(dual: _Dual, multipliers: jax.Array, excess: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (multipliers <= 0) & (excess <= 0), (multipliers >= dual.prices) & (excess >= 0)


def _point(dual: _Dual, multipliers: jax.Array) -> _Point:
    multipliers = Box(jnp.zeros(()), dual.prices).project(multipliers)
    x, excess, _ = dual.respond(multipliers)
    force = jnp.max(jnp.abs(dual.slope)) + jnp.max(dual.steepness * multipliers)
    reach = jnp.linalg.norm(x) + force * (0.5 / dual.weight)
    return _Point(multipliers, excess, dual.rounding * (dual.size + dual.steepness * reach))


def _residual(dual: _Dual, at: _Point) -> jax.Array:
    slack, bought = _pinned(dual, at.multipliers, at.excess)
    return jnp.where(slack | bought, 0, at.excess)


def _is_open(dual: _Dual, at: _Point) -> jax.Array:
    """False for NaN too, which the decision then shows."""
    return jnp.any(jnp.abs(_residual(dual, at)) > at.tolerance)


def _search(dual: _Dual, start: _Point, way: jax.Array) -> _Point:
    """The top of the dual along `way`, from its slopes alone, since its values would cancel.

    It is flat wherever the decision is pinned, so the bracket may have to grow a long way.
    """
    first, zero = jnp.sum(way * start.excess), jnp.zeros((), way.dtype)
    room = jnp.where(way > 0, dual.prices - start.multipliers, start.multipliers)
    longest = jnp.min(jnp.where(way == 0, jnp.inf, room / jnp.abs(way))) * (1 + dual.rounding)

    def attempt(state: Any) -> Any:
        _, _, count, length, low, high = state
        at = _point(dual, start.multipliers + length * way)
        slope = jnp.sum(way * at.excess)
        rising, here = slope > 0, jnp.stack([length, slope])
        level = ~(jnp.abs(slope) > _LEVEL * first) | (rising & (length >= longest))
        # The secant through the bracket's ends; or, with no far end yet, through the last two.
        other = jnp.where(rising & (high[0] < jnp.inf), high, low)
        root = length - slope * (length - other[0]) / (slope - other[1])
        low, high = jnp.where(rising, here, low), jnp.where(rising, high, here)
        grown = jnp.minimum(jnp.where(root > length, root, jnp.inf), 64 * length)
        inside = (root > low[0]) & (root < high[0]) & ((count < 3) | (count % 2 == 0))
        narrowed = jnp.where(inside, root, (low[0] + high[0]) / 2)
        length = jnp.minimum(jnp.where(high[0] < jnp.inf, narrowed, grown), longest)
        wide = high[0] - low[0] > dual.rounding * low[0]
        going = ~level & _is_open(dual, at) & wide & (count < _MAX_TRIALS)
        return going, at, count + 1, length, low, high

    ends = jnp.stack([zero, first]), jnp.stack([zero + jnp.inf, zero])
    state = (True, start, jnp.int32(0), jnp.minimum(1, longest), *ends)
    return lax.while_loop(lambda state: state[0], attempt, state)[1]  # type: ignore[no-any-return]


@jax.custom_jvp
def _maximise(dual: _Dual, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By conjugate gradients, which start afresh whenever a bound is in the way."""
    unit = 2 * dual.weight / dual.steepness**2

    def climb(state: Any) -> Any:
        at, last, last_way, count = state
        residual = _residual(dual, at)
        steepest = unit * residual
        memory = jnp.sum(steepest * (residual - last)) / jnp.sum(unit * last**2)
        way = steepest + memory * last_way
        blocked = jnp.where(
            way > 0, at.multipliers >= dual.prices, (way < 0) & (at.multipliers <= 0)
        )
        usable = (memory > 0) & (jnp.sum(way * at.excess) > 0) & (count > 0) & ~jnp.any(blocked)
        way = jnp.where(usable, way, steepest)
        return _search(dual, at, way), residual, way, count + 1

    at, *_ = lax.while_loop(
        lambda state: _is_open(dual, state[0]) & (state[3] < _MAX_ITERATIONS),
        climb,
        (_point(dual, start), jnp.ones_like(start), jnp.zeros_like(start), jnp.int32(0)),
    )
    return at.multipliers, (~_is_open(dual, at)).astype(start.dtype)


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
