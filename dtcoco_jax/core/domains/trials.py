"""Trying a user's projection at fixed random points. A pass is evidence, and no proof."""

from collections.abc import Callable
from enum import Enum

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from .box import Box
from .domain import Array, roundings

Function = Callable[[jax.Array], jax.Array]
_POINTS = 32
"""At each distance."""


class _Fault(Enum):
    """In the order in which they are reported."""

    NOT_FINITE = "gives NaN or infinity. It must give a point for every x"
    LEAVES_BOX = "gives a point outside the box. Widen lower and upper, or mend project"
    MOVES_AGAIN = (
        "gives a point that it moves again, so it is no projection. If it iterates, take more steps"
    )
    NOT_NEAREST = (
        "does not give the nearest point of a convex set: another of its points lies at an acute "
        "angle to the move. Rescaling, or one projection after another, is seldom the nearest point"
    )
    ABOVE_EXCESS = "gives a point where excess is above 0. The two must describe one set"
    BELOW_EXCESS = (
        "moves a point of the box where excess is at most 0. The two must describe one set"
    )


@jax.jit
def landmarks(box: Box, project: Function, excess: Function | None) -> tuple[jax.Array, jax.Array]:
    """A point well inside the set; and for each entry of `excess`, its range over the box."""
    points = _around(box, 1)
    middle = jax.vmap(project)(points).mean(axis=0)
    spans = jnp.ones(0)
    if excess is not None:
        values = jax.vmap(excess)(jnp.concatenate([points, middle[None]]))
        finite = jnp.where(jnp.isfinite(values), values, values[-1])
        spans = jnp.ldexp(jnp.ones_like(values[0]), jnp.frexp(jnp.ptp(finite, axis=0))[1])
    return jax.lax.stop_gradient((middle, spans))


def check_projection(box: Box, project: Function, excess: Function | None, spans: Array) -> None:
    points, faults = map(np.asarray, _faults(box, project, excess, spans))
    for fault, where in zip(_Fault, faults, strict=True):
        if where.any():
            shown = np.array2string(
                points[where.argmax()], precision=4, threshold=8, separator=", "
            )
            raise InputError(f"At x = {shown}, the ConvexSet's project {fault.value}.")


def is_projection(box: Box, project: Function, excess: Function | None, spans: Array) -> jax.Array:
    return ~jnp.any(_faults(box, project, excess, spans)[1])


def has_true_derivative(box: Box, project: Function) -> jax.Array | bool:
    try:
        return jnp.less_equal(_share_of_false_slopes(box, project), 0.1)
    except (TypeError, ValueError, NotImplementedError):
        return True  # it has no forward mode, and JAX says so if one is asked for


def _around(box: Box, *distances: float) -> jax.Array:
    """Points of the box, and of the box grown about its centre."""
    signed = np.random.default_rng(0).uniform(-1, 1, (len(distances), _POINTS, len(box.lower)))
    signed = (signed * np.array(distances)[:, None, None]).reshape(-1, len(box.lower))
    sides = box.upper - box.lower
    # Off a pinned side too, except within the box.
    sides = jnp.where((sides > 0) | (max(distances) <= 1), sides, jnp.max(sides))
    return jnp.asarray((box.lower + box.upper + signed * sides) / 2, float)


def _directions(points: jax.Array) -> jax.Array:
    ways = np.random.default_rng(1).normal(size=points.shape)
    return jnp.asarray(ways / np.linalg.norm(ways, axis=1, keepdims=True), points.dtype)


def _norms(rows: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=-1))


def _trial_points(box: Box, project: Function) -> tuple[jax.Array, jax.Array]:
    """Points far from the set and near it, however loose the box is; and the set's extent."""
    far = _around(box, 0.3, 1, 3)
    edges = jax.vmap(project)(far)
    middle = edges.mean(axis=0)
    extent = jnp.max(_norms(edges - middle))
    near = edges + extent * _directions(far) * np.resize([0.1, 0.5, 2], len(far))[:, None]
    return jnp.concatenate([far, jnp.where(jnp.isfinite(near), near, far)]), extent


@jax.jit
def _faults(
    box: Box, project: Function, excess: Function | None, spans: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The points, and for each `_Fault` those that show it."""
    each = jax.vmap(project)
    points, extent = _trial_points(box, project)
    nearest = each(points)
    moves = points - nearest
    lengths = _norms(moves)
    drift, last_digits = roundings(points)
    doubt = drift * extent + 4 * last_digits * (_norms(points) + _norms(nearest))

    # Points nearby show a slightly wrong angle, and points far off a set that is not convex.
    others = [nearest[::-1], jnp.roll(nearest, 1, axis=0), jnp.roll(nearest, 2, axis=0)]
    others += [each(points + h * extent * _directions(points)) for h in (0.3, -0.1, 0.03, -0.01)]
    ways = jnp.stack(others) - nearest
    doubts = doubt + jnp.stack([doubt[::-1], jnp.roll(doubt, 1), jnp.roll(doubt, 2), *[doubt] * 4])
    acute = jnp.sum(moves * ways, axis=-1) > doubts * (lengths + _norms(ways))

    above = below = jnp.zeros(len(points), bool)
    if excess is not None:
        side = jnp.max(box.upper - box.lower)
        allowed = drift + doubt * len(box.lower) ** 0.5 / side
        above = ~jnp.all(jax.vmap(excess)(nearest) / spans <= allowed[:, None], axis=1)
        step = 16 * doubt
        beyond = nearest + moves * (step / lengths)[:, None]
        in_box = jnp.all((box.lower < beyond) | (box.lower == beyond) & (moves == 0), axis=1)
        in_box &= jnp.all((beyond < box.upper) | (box.upper == beyond) & (moves == 0), axis=1)
        below = (lengths > step) & in_box & jnp.all(jax.vmap(excess)(beyond) <= 0, axis=1)
    found = {
        _Fault.NOT_FINITE: ~jnp.all(jnp.isfinite(nearest), axis=1),
        _Fault.LEAVES_BOX: _norms(jax.vmap(box.project)(nearest) - nearest) > doubt,
        _Fault.MOVES_AGAIN: ~(_norms(each(nearest) - nearest) <= doubt),
        _Fault.NOT_NEAREST: jnp.any(acute, axis=0),
        _Fault.ABOVE_EXCESS: above,
        _Fault.BELOW_EXCESS: below,
    }
    return points, jnp.stack([found[fault] for fault in _Fault])


@jax.jit
def _share_of_false_slopes(box: Box, project: Function) -> jax.Array:
    """Among the points where finite differences to both sides agree, and so meet no kink."""
    each = jax.vmap(project)
    points, extent = _trial_points(box, project)
    step = extent * float(jnp.finfo(points.dtype).eps) ** 0.35
    ways = step * _directions(points)[::-1]
    nearest, slopes = jax.jvp(each, (points,), (ways,))
    ahead = each(points + ways) - nearest
    behind = nearest - each(points - ways)
    doubt = 0.005 * step + roundings(points)[1] * _norms(points)
    smooth = _norms(ahead - behind) <= doubt
    false = smooth & ~(_norms((ahead + behind) / 2 - slopes) <= 2 * doubt)
    return jnp.sum(false) / jnp.maximum(jnp.sum(smooth), 1)
