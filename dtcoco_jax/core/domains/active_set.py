"""The nearest point of a polytope, by the dual active-set method of Goldfarb and Idnani (1983).

The search starts at the point itself and holds no face. It takes up the face that is crossed the
most, and lets go of any whose multiplier would turn negative. The faces held are independent, so
there are n places for them. Every move is a change of rank one to two n × n matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .domain import Array, roundings

_PATIENCE = 4
"""Moves for each variable. After so many the tolerance doubles, since rounding can make a cycle."""
_DOUBLINGS = 8
_ROUNDS = 8
_NONE = np.int32(-1)
_MENDING = np.int32(-2)


class Faces(NamedTuple):
    """rows @ x ≤ limits, x ≥ lower and x ≤ upper, numbered in that order."""

    rows: Array
    limits: Array
    lower: Array
    upper: Array

    def overshoot(self, point: Array) -> jax.Array:
        parts = [self.rows @ point - self.limits, self.lower - point, point - self.upper]
        return jnp.concatenate(parts)

    def magnitude(self, point: jax.Array) -> jax.Array:
        """The size of the terms in `overshoot`, which sets its rounding."""
        eps = jnp.finfo(point.dtype).eps
        # An entry that should be 0 keeps a trace of the others, or of the box.
        box = jnp.max(self.upper - self.lower)
        size = jnp.abs(point) + 16 * eps * (jnp.max(jnp.abs(point)) + eps * box)
        return jnp.concatenate([jnp.abs(self.rows) @ size + jnp.abs(self.limits), size, size])

    def normal(self, face: jax.Array) -> jax.Array:
        count, size = self.rows.shape
        entries = count + jnp.arange(size, dtype=face.dtype)
        row = jnp.asarray(self.rows)[jnp.clip(face, 0, count - 1)]
        return jnp.where(face < count, row, 0) - (entries == face) + (entries + size == face)

    def combined(self, held: Array, weights: jax.Array, down: int = -1) -> jax.Array:
        """The weighted sum of some faces' normals. A lower bound's has the entry `down`."""
        count, size = self.rows.shape
        spread = jnp.zeros(count + 2 * size, weights.dtype).at[jnp.maximum(held, 0)].add(weights)
        of_rows, of_lower, of_upper = jnp.split(spread, [count, count + size])
        return of_rows @ self.rows + down * of_lower + of_upper


class Held(NamedTuple):
    """Independent faces, with B as the matrix of their normals."""

    faces: Array
    """The number of the face in each of n places, or -1."""
    duals: Array
    """The columns of B⁺, as rows. An empty place has zeros."""
    null: Array
    """I - B⁺B, which projects on the directions that keep to all of them."""

    def of(self, values: jax.Array) -> jax.Array:
        """From a value for each face to one for each place."""
        return jnp.where(self.faces >= 0, values[jnp.maximum(self.faces, 0)], 0)


class _Search(NamedTuple):
    point: jax.Array
    held: Held
    multipliers: jax.Array
    entering: jax.Array
    """The face that is being taken up; or `_NONE`; or `_MENDING`, for the last round's rest."""
    gathered: jax.Array
    """Its multiplier so far."""
    moves: jax.Array


class _Round(NamedTuple):
    search: _Search
    rest: jax.Array
    solved: jax.Array
    number: jax.Array


class _Reading(NamedTuple):
    """How the point lies, to the faces held and to the one that is next."""

    face: jax.Array
    overshoot: jax.Array
    tolerance: jax.Array
    drifts: jax.Array
    """How far rounding has carried the point off each face that is held."""
    drift_tolerances: jax.Array
    unfinished: jax.Array


@jax.jit
def nearest(point: jax.Array, faces: Faces, equalities: Held, level: jax.Array) -> jax.Array:
    """The projection; +inf if it was not found, and NaN for input that is not finite.

    `equalities` are held throughout. `level` marks them, and the faces that they imply.
    """
    equalities = equalities._replace(faces=equalities.faces.astype(jnp.int32))
    found = _search(*lax.stop_gradient((point, faces, equalities, level > 0)))
    return _with_derivative(found, point, faces)


def _search(point: jax.Array, faces: Faces, equalities: Held, level: jax.Array) -> _Search:
    """In rounds. One is enough, unless faces at sharp angles have cost the search its digits."""
    most_moves = _PATIENCE * _DOUBLINGS * (len(point) + 4)

    def play(last: _Round) -> _Round:
        def advance(state: tuple[_Search, _Reading]) -> tuple[_Search, _Reading]:
            search = _move(faces, equalities.faces < 0, last.rest, *state)
            return search, _read(faces, level, search)

        search = last.search._replace(entering=jnp.where(last.number > 0, _MENDING, _NONE))
        search, reading = lax.while_loop(
            lambda state: state[1].unfinished & (state[0].moves < most_moves),
            advance,
            (search, _read(faces, level, search)),
        )
        rest, is_small = _rest(point, faces, search, last.number)
        return _Round(search, rest, is_small & ~reading.unfinished, last.number + 1)

    def is_open(last: _Round) -> jax.Array:
        return ~last.solved & (last.number < _ROUNDS) & (last.search.moves < most_moves)

    shift = equalities.of(faces.overshoot(point)) @ equalities.duals
    first = _Search(
        point=point - shift,
        held=equalities,
        multipliers=jnp.matmul(equalities.duals, shift),
        entering=jnp.asarray(_NONE),
        gathered=jnp.zeros((), point.dtype),
        moves=jnp.int32(0),
    )
    posed = jnp.all(jnp.isfinite(point)) & ~jnp.any(jnp.isnan(faces.lower))
    last = lax.while_loop(is_open, play, _Round(first, 0 * point, ~posed, jnp.int32(0)))
    inside = jnp.clip(last.search.point, faces.lower, faces.upper)
    found = jnp.where(posed, jnp.where(last.solved, inside, jnp.inf), jnp.nan)
    return last.search._replace(point=found)


def _read(faces: Faces, level: jax.Array, search: _Search) -> _Reading:
    point = search.point
    doublings = search.moves // (_PATIENCE * (len(point) + 4))
    share = 2 * jnp.finfo(point.dtype).eps * (1 << doublings).astype(point.dtype)
    overshoots = faces.overshoot(point)
    tolerances = share * faces.magnitude(point)
    crossed = jnp.where((overshoots > tolerances) & ~level, overshoots, 0)
    worst = jnp.argmax(crossed).astype(jnp.int32)
    face = jnp.where(search.entering >= 0, search.entering, worst)
    drifts = search.held.of(overshoots)
    drift_tolerances = search.held.of(tolerances)
    adrift = jnp.any(jnp.abs(drifts) > drift_tolerances)
    return _Reading(
        face=face,
        overshoot=jnp.where(search.entering >= 0, overshoots[face], crossed[face]),
        tolerance=tolerances[face],
        drifts=drifts,
        drift_tolerances=drift_tolerances,
        unfinished=(search.entering != _NONE) | (crossed[worst] > 0) | adrift,
    )


def _move(
    faces: Faces, droppable: Array, rest: jax.Array, search: _Search, reading: _Reading
) -> _Search:
    """Go back onto the faces held, then along them to the next face or until one must be let go."""
    held = search.held
    _, last_digits = roundings(search.point)
    places = jnp.arange(len(held.faces), dtype=jnp.int32)

    # The next face's normal is  way + Σ shares · the normals held.
    mending = search.entering == _MENDING
    normal = jnp.where(mending, -rest, faces.normal(reading.face))
    shares = held.duals @ normal
    way = held.null @ normal
    squared = way @ way
    overshoot = reading.overshoot - shares @ reading.drifts
    crossed = (reading.overshoot > 0) & (overshoot > reading.tolerance / 2)
    moving = (search.entering != _NONE) | (crossed & ~jnp.any(held.faces == reading.face))

    # At a degenerate corner both the way and the overshoot are rounding, and their ratio is noise.
    noise = 4 * last_digits * (1 + jnp.sum(jnp.abs(shares)))
    doubt = reading.tolerance + jnp.abs(shares) @ reading.drift_tolerances
    dependent = (squared <= noise**2) & (overshoot <= 4 * doubt) & ~mending
    blocked = dependent | (squared == 0) | jnp.all(held.faces >= 0)
    to_face = jnp.where(blocked, jnp.inf, jnp.maximum(overshoot, 0) / squared)
    to_face = jnp.where(mending, 1 - search.gathered, to_face)
    falling = droppable & (shares > jnp.where(dependent, noise, 0))
    to_zero = jnp.where(falling, jnp.maximum(search.multipliers, 0) / shares, jnp.inf)
    leaving = jnp.argmin(to_zero).astype(jnp.int32)
    length = jnp.minimum(to_face, jnp.min(to_zero))
    moving &= length < jnp.inf
    length = jnp.where(moving, length, 0)
    drops = moving & (length < to_face)
    takes = moving & ~drops & ~mending

    # One direction leaves the null space or joins it. Projecting it again keeps `null` a projector.
    rough = jnp.where(takes, way, jnp.asarray(held.duals)[leaving])
    again = held.null @ rough
    pivot = jnp.where(takes, again, rough - again)
    scaled = jnp.where(takes | drops, pivot / (pivot @ pivot), 0)
    place = jnp.where(takes, jnp.argmin(held.faces).astype(jnp.int32), leaving)
    changed = (takes | drops) & (places == place)
    parts = jnp.where(takes, shares - changed, held.duals @ pivot)
    duals = jnp.where((changed & drops)[:, None], 0, held.duals - parts[:, None] * scaled)
    null = held.null + jnp.where(takes, -pivot, pivot)[:, None] * scaled

    gathered = search.gathered + length
    multipliers = search.multipliers - length * shares
    step = jnp.where(blocked, 0, length * jnp.where(takes, again, way))
    return _Search(
        point=search.point - (reading.drifts @ held.duals + step),
        held=Held(jnp.where(changed, jnp.where(takes, reading.face, -1), held.faces), duals, null),
        multipliers=jnp.where(changed, jnp.where(takes, gathered, 0), multipliers),
        entering=jnp.where(drops, jnp.where(mending, _MENDING, reading.face), _NONE),
        gathered=jnp.where(drops, gathered, 0),
        moves=search.moves + 1,
    )


def _rest(
    point: jax.Array, faces: Faces, search: _Search, rounds: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The part of the move that the multipliers do not explain, and whether it is only rounding.

    The search keeps the other conditions of optimality, so this one proves its result.
    """
    _, last_digits = roundings(point)
    held = search.held.faces
    rest = point - search.point - faces.combined(held, search.multipliers)
    terms = faces._replace(rows=jnp.abs(faces.rows)).combined(held, jnp.abs(search.multipliers), 1)
    # Going back onto faces at a sharp angle magnifies rounding, so each round allows more.
    size = jnp.max(jnp.abs(point) + jnp.abs(search.point)) * (1 << rounds).astype(point.dtype)
    allowed = 2 * last_digits * (size + terms)
    return rest, jnp.all((jnp.abs(rest) <= allowed) & (allowed < jnp.inf))


@jax.custom_jvp
def _with_derivative(found: _Search, point: jax.Array, faces: Faces) -> jax.Array:
    return found.point


@_with_derivative.defjvp
def _with_derivative_jvp(
    primals: tuple[_Search, jax.Array, Faces], tangents: tuple[_Search, jax.Array, Faces]
) -> tuple[jax.Array, jax.Array]:
    """The projection follows the point along the faces held, and follows those faces."""
    found = primals[0]
    _, point_dot, faces_dot = tangents

    def forces(faces: Faces) -> tuple[jax.Array, jax.Array]:
        return faces.combined(found.held.faces, found.multipliers), faces.overshoot(found.point)

    _, (turn, overshoot) = jax.jvp(forces, (primals[2],), (faces_dot,))
    shift = found.held.null @ (point_dot - turn) - found.held.of(overshoot) @ found.held.duals
    return _with_derivative(*primals), shift
