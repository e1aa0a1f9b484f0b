"""What linear programmes tell about a polytope, once: whether it is empty or flat, and its middle.

All is NumPy in float64. Each verdict rests on a point or on multipliers that are checked here,
and not on the solver's own tolerances, which know nothing of the problem's units.
"""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .active_set import Faces, Held
from .domain import Array

_ZOOMS = 8
_NEWTON_STEPS = 60
_FAR = 1e9
"""A face that is more units away is brought this near, since HiGHS would take it for none."""
_HIGHS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Interior(NamedTuple):
    equalities: Held
    """Independent faces that every point lies on, whether they were given as equalities or not."""
    level: Array
    """For each face, 1 if every point lies on it, else 0."""
    middle: Array
    """The analytic centre, which no choice of units changes."""
    axes: Array
    """Its columns span the polytope around `middle`, each about as long as there is room."""
    ball_center: Array
    room: Array


class Empty(Exception):
    """No point meets these faces together."""

    def __init__(self, faces: np.ndarray) -> None:
        self.faces = faces


class _Plane(NamedTuple):
    """The points that meet some faces exactly."""

    faces: np.ndarray
    """An independent choice among them."""
    point: np.ndarray
    blur: float
    """The rounding of `point` in any entry, in the variables' units."""
    basis: np.ndarray


def interior_of(faces: Faces, equality_count: int, eps: float) -> Interior:
    """The last rows are equalities. A gap that is rounding in a precision of `eps` counts as 0."""
    normals, limits = _stacked(faces)
    count, size = faces.rows.shape
    level = np.zeros(len(limits), bool)
    level[count - equality_count : count] = True
    level[count:] = np.tile(faces.lower == faces.upper, 2)
    rounding = max(4 * eps, 1e-13)
    units = _units(np.asarray(faces.rows))
    near = np.clip(0, faces.lower, faces.upper)
    while True:
        plane = _plane(normals, limits, level, units, near, rounding)
        level, doubts = _implied(normals, limits, level, units, plane, rounding)
        point, tight = _deep_point(normals, limits, level, plane, doubts)
        if not tight.any():
            break
        level |= tight

    held = _held(normals, plane.faces)
    held.null[faces.lower == faces.upper] = 0
    middle, axes = _analytic_centre(normals[~level], limits[~level], point, plane.basis)
    center, room = _inner_ball(normals[~level], limits[~level], middle, axes, held.null)
    padded = np.pad(axes, ((0, 0), (0, size - axes.shape[1])))
    return Interior(held, level.astype(float), middle, padded, center, np.asarray(room))


def widths(faces: Faces, interior: Interior) -> np.ndarray:
    """For each variable, a bound from above on its range over the polytope."""
    normals, limits = _stacked(faces)
    sides = np.asarray(faces.upper - faces.lower)
    loose = interior.level == 0
    if not interior.room:
        return 0 * sides
    axes = np.asarray(interior.axes)[:, np.any(interior.axes, axis=0)]
    slack = (limits - normals @ interior.middle)[loose]
    rows = normals[loose] @ axes / slack[:, None]

    def reach(aim: np.ndarray) -> float:
        length = float(np.linalg.norm(aim))
        if not length:
            return 0.0
        _, weights = _maximise(aim / length, rows, np.ones(len(rows)))
        return length * float(weights.sum()) * (1 + 1e-7)  # the solver's tolerance, with room

    return np.minimum(sides, [reach(aim) + reach(-aim) for aim in axes])


def _stacked(faces: Faces) -> tuple[np.ndarray, np.ndarray]:
    identity = np.eye(len(faces.lower))
    normals = np.concatenate([faces.rows, -identity, identity])
    return normals, np.concatenate([faces.limits, -faces.lower, faces.upper])


def _units(rows: np.ndarray) -> np.ndarray:
    """For each variable, a unit in which the entries of the rows are alike in size."""
    used = rows != 0
    logs = np.log(np.abs(rows), where=used, out=np.zeros(rows.shape))
    of_columns = np.zeros(rows.shape[1])
    for _ in range(8):
        of_rows = (used * (logs - of_columns)).sum(1) / np.maximum(used.sum(1), 1)
        of_columns = (used * (logs - of_rows[:, None])).sum(0) / np.maximum(used.sum(0), 1)
    # A stray tiny entry, such as cos(π/2), should not set a unit. So means give way to maxima.
    for _ in range(8):
        scaled = np.where(used, logs - of_columns, -np.inf)
        scaled -= np.nan_to_num(scaled.max(1, keepdims=True), neginf=0)
        of_columns += np.nan_to_num(scaled.max(0), neginf=0)
    return np.exp(-of_columns)


def _lengths(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1)


def _plane(
    normals: np.ndarray,
    limits: np.ndarray,
    level: np.ndarray,
    units: np.ndarray,
    near: np.ndarray,
    rounding: float,
) -> _Plane:
    from scipy.linalg import qr, solve_triangular

    if not level.any():
        return _Plane(np.zeros(0, int), near, 0.0, np.diag(units))
    lengths = _lengths(normals * units)
    q, r, order = qr((normals * units / lengths[:, None])[level].T, pivoting=True)
    rank = int(np.sum(np.abs(np.diag(r)) > 4 * rounding))
    chosen = np.flatnonzero(level)[order[:rank]]
    point = near
    for _ in range(2):  # the second mends the first one's rounding
        gaps = ((limits - normals @ point) / lengths)[chosen]
        point = point + units * (q[:, :rank] @ solve_triangular(r[:rank, :rank], gaps, trans="T"))
    blur = 1e-14 * np.linalg.norm((point - near) / units)
    return _Plane(chosen, point, float(blur), units[:, None] * q[:, rank:])


def _implied(
    normals: np.ndarray,
    limits: np.ndarray,
    level: np.ndarray,
    units: np.ndarray,
    plane: _Plane,
    rounding: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The faces that hold the whole plane, and the rounding of each face's slack at its point."""
    lengths = _lengths(normals * units)
    scaled = normals * units / lengths[:, None]
    tilts = np.linalg.norm(normals @ plane.basis, axis=1) / lengths
    slack = (limits - normals @ plane.point) / lengths
    terms = (np.abs(normals) @ np.abs(plane.point) + np.abs(limits)) / lengths
    shares = np.linalg.lstsq(scaled[plane.faces].T, scaled.T)[0].T
    doubt = rounding * (terms + np.abs(shares) @ terms[plane.faces])
    doubt += plane.blur * (1 + np.abs(shares).sum(axis=1))
    missed = np.where(level, np.abs(slack) > 4 * doubt, (slack < -doubt) & (tilts <= 1e-13))
    for face in np.flatnonzero(missed)[:1]:
        raise Empty(np.append(plane.faces[np.abs(shares[face]) > 1e-9], [face]))
    return level | ((tilts <= 4 * rounding) & (np.abs(slack) <= doubt)), doubt * lengths


def _deep_point(
    normals: np.ndarray, limits: np.ndarray, level: np.ndarray, plane: _Plane, doubts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A point well inside all the other faces; or, failing that, faces that leave no room."""
    point = plane.point
    tight = np.zeros(len(level), bool)
    if not plane.basis.size:
        return point, tight
    loose = np.flatnonzero(~level)
    lengths = _lengths(normals[loose] @ plane.basis)
    normals = normals[loose] / lengths[:, None]
    limits = limits[loose] / lengths
    rows = np.column_stack([normals @ plane.basis, np.ones(len(loose))])
    rows[~rows[:, :-1].any(axis=1), -1] = 0
    first_slack = slack = limits - normals @ point
    doubts = doubts[loose] / lengths
    clear = slack[np.abs(slack) > doubts]
    zoom = abs(clear.min()) if clear.size else 1.0
    for _ in range(_ZOOMS):
        move, weights = _maximise(np.eye(rows.shape[1])[-1], rows, np.minimum(slack / zoom, _FAR))
        weights[weights < 1e-10] = 0
        point = point + zoom * (plane.basis @ move[:-1])
        slack = limits - normals @ point
        # By duality no point is deeper than this, wherever the solver stopped.
        depth = weights @ first_slack
        doubt = weights @ (doubts + 1e-14 * np.abs(normals) @ np.abs(point))
        doubt += 1e-13 * zoom
        if depth < -doubt:
            raise Empty(np.append(loose[weights > 0], plane.faces))
        if depth <= doubt:
            tight[loose[weights > 0]] = True
            return point, tight
        if np.all(slack > rows[:, -1] * depth / 4):
            return point, tight
        zoom = max(depth, -slack.min())
    raise _unsettled()


def _held(normals: np.ndarray, faces: np.ndarray) -> Held:
    size = normals.shape[1]
    q, r = np.linalg.qr(normals[faces].T, mode="complete")
    duals = np.zeros((size, size))
    duals[: len(faces)] = np.linalg.solve(r[: len(faces)], q[:, : len(faces)].T)
    numbers = np.pad(faces.astype(float), (0, size - len(faces)), constant_values=-1)
    return Held(numbers, duals, q[:, len(faces) :] @ q[:, len(faces) :].T)


def _analytic_centre(
    normals: np.ndarray, limits: np.ndarray, point: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By damped Newton steps; and the axes of Dikin's ellipsoid, which lies inside."""
    for _ in range(_NEWTON_STEPS if axes.size else 0):
        slack = limits - normals @ point
        q, r = np.linalg.qr(normals @ axes / slack[:, None])
        axes = axes @ np.linalg.inv(r)
        way = -q.sum(axis=0)
        if way @ way < 1e-2:
            break
        point = point + axes @ way / (1 + max(np.max(q @ way), 0))
    return point, axes


def _inner_ball(
    normals: np.ndarray, limits: np.ndarray, middle: np.ndarray, axes: np.ndarray, null: Array
) -> tuple[np.ndarray, float]:
    if not axes.size:
        return middle, 0.0
    slack = limits - normals @ middle
    pushes = np.linalg.norm(normals @ null, axis=1) / slack
    rows = np.column_stack([normals @ axes / slack[:, None], pushes / pushes.max()])
    move, _ = _maximise(np.eye(rows.shape[1])[-1], rows, np.ones(len(rows)))
    move = move[:-1] * (1 - 1e-8)  # clear of any face that the solver took for no limit
    return middle + axes @ move, float(1 / np.max(pushes / (1 - rows[:, :-1] @ move)))


def _maximise(
    aim: np.ndarray, rows: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best x with rows @ x ≤ limits, and the rows' multipliers."""
    from scipy.optimize import linprog  # slow to load, and only a polytope needs it

    result = linprog(-aim, rows, limits, bounds=(None, None), method="highs-ds", options=_HIGHS)
    if not result.success:
        raise _unsettled()
    return result.x, np.maximum(-result.ineqlin.marginals, 0)


def _unsettled() -> InputError:
    return InputError(
        "The Polytope's scales lie too far apart to tell whether it is empty. Give the variables "
        "units of like size, and a box that is not much larger than the polytope."
    )
