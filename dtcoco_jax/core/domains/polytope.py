"""Linear inequalities and equalities, within a box."""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...errors import InputError
from ...tracing import Memory, is_traced, plain_numerics
from .active_set import Faces, Held, nearest
from .box import Box, given_box
from .domain import Array, Domain, at_once, finite_floats, roundings
from .interior import Empty, Interior, interior_of, widths

_MOST_NAMED = 6
# A scenario makes its polytope again for each seed and horizon.
_INTERIORS: Memory[tuple[object, ...], Interior] = Memory(64)
_WIDTHS: Memory[tuple[object, ...], np.ndarray] = Memory(64)


class Polytope(Domain):
    """The points x of a box with `A @ x <= b` and, if `equal=(E, e)` is given, `E @ x == e`.

    The projection is exact, and has derivatives in the point and in all of these arrays. Rows may
    repeat or depend on each other. An empty polytope is refused. Under a JAX transformation, where
    that cannot be done, its runs get status 2.

    Args:
        A: of shape (m, n); or None, with b, for equalities alone.
        b: of shape (m,).
        equal: the pair (E, e), of shapes (k, n) and (k,).
        lower, upper: the box, each a number or of shape (n,). With trees of arrays, the columns
            of A follow the order of `jax.flatten_util.ravel_pytree`. The constants D and G of the
            bounds are taken over this box, so give a tight one.

    Examples:
        >>> triangle = dtc.Polytope(jnp.array([[1.0, 1.0]]), jnp.array([1.0]), lower=0, upper=1)
        >>> triangle.project(jnp.array([1.0, 0.5])).tolist()
        [0.75, 0.25]
    """

    leaves = ("faces", "interior", "slopes")
    static = ("equality_count",)
    noise = 8

    @plain_numerics()
    def __init__(
        self,
        A: ArrayLike | None,
        b: ArrayLike | None,
        equal: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        lower: object = None,
        upper: object = None,
    ) -> None:
        if equal is not None and not (isinstance(equal, tuple | list) and len(equal) == 2):
            raise InputError("equal must be the pair (E, e), which stands for E @ x == e.")
        systems = [_system(A, b, "A", "b")] if A is not None or equal is None else []
        systems += [] if equal is None else [_system(*equal, "E", "e")]
        size = systems[0][0].shape[1]
        self.layout, box = given_box("Polytope", lower, upper, size)
        if any(rows.shape[1] != len(box.lower) for rows, _ in systems):
            raise InputError(
                f"The box has {len(box.lower)} variables, so each row needs as many entries. The "
                f"matrices have the shapes {[rows.shape for rows, _ in systems]}."
            )
        self.equality_count = 0 if equal is None else len(systems[-1][1])
        self.faces = _scaled_faces(systems, box)
        eps = float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
        find = _traced_interior if is_traced(self.faces) else _known_interior
        self.interior = find(self.faces, self.equality_count, eps)
        self.slopes = _slopes(self.faces, self.interior)

    def project(self, point: jax.Array) -> jax.Array:
        point = jnp.asarray(point, jnp.result_type(point, 1.0))
        parts = (self.faces, self.interior.equalities, self.interior.level)
        with plain_numerics():
            return nearest(point, *jax.tree.map(lambda x: jnp.asarray(x, point.dtype), parts))  # type: ignore[no-any-return]

    def failed(self, point: jax.Array) -> jax.Array:
        return jnp.all(point == jnp.inf)

    def enclosure(self) -> Box:
        return Box(self.faces.lower, self.faces.upper)

    def excess(self, point: Array) -> Array:
        """Each row as a share of about its range over the polytope; each equality both ways."""
        rows, limits = self.faces[:2]
        xp = jnp if is_traced(self) else np
        middle = self.interior.middle
        reach = xp.abs(self.interior.axes).sum(axis=1)
        ranges = xp.abs(rows) @ reach + xp.abs(limits - rows @ middle)
        # A row that every point meets exactly has no range, so its terms stand in.
        # They may all be 0 but for the middle's rounding.
        size = xp.abs(middle) + 1e-2 * xp.max(xp.abs(middle) + reach)
        terms = xp.abs(rows) @ size + xp.abs(limits)
        spans = xp.where(self.interior.level[: len(limits)] > 0, ranges + terms, ranges)
        spans = spans + (spans == 0)
        shares = (rows @ point - limits) / spans
        join = jnp.concatenate if isinstance(shares, jax.Array) else np.concatenate
        return join([shares, -shares[len(limits) - self.equality_count :]])  # type: ignore[operator]

    def is_left(self, point: jax.Array) -> jax.Array:
        drift, last_digits = roundings(point)
        overshoot = self.faces.overshoot(point)
        overshoot = jnp.where(self.interior.level > 0, jnp.abs(overshoot), overshoot)
        size = jnp.max(jnp.abs(point) + jnp.abs(self.interior.middle))
        slack = drift * self.faces.magnitude(point) + 4 * last_digits * size
        return jnp.any(overshoot > slack) & ~self.failed(point)

    def nearest_to_zero(self) -> Array:
        zero = np.zeros(len(self.faces.lower))
        if is_traced(self):
            return self.project(jnp.asarray(zero))
        with at_once():
            start = np.asarray(self.project(jnp.asarray(zero)))
        if not np.isfinite(start).all():
            raise InputError("The Polytope's point nearest to 0 was not found. Give initial=.")
        return start

    def inside(self, shares: Array) -> Array:
        """From the middle towards the edge, as far as the shares are from 0.5 towards 0 or 1."""
        xp = jnp if is_traced((self, shares)) or isinstance(shares, jax.Array) else np
        rows, limits, lower, upper = self.faces
        middle = self.interior.middle
        signed = 2 * shares - 1
        way = len(self.interior.level) * signed @ self.interior.axes.T
        slack = xp.concatenate([limits - rows @ middle, middle - lower, upper - middle])
        slack = xp.where((self.interior.level > 0) | (slack <= 0), np.inf, slack)
        load = (xp.concatenate([way @ rows.T, -way, way], -1) / slack).max(-1, keepdims=True)
        wanted = abs(signed).max(-1, keepdims=True)
        point = middle + way * wanted / xp.maximum(xp.maximum(load, wanted), 1e-30)
        return xp.clip(point, lower, upper)  # type: ignore[no-any-return]

    def check_holds(self, initial: Array) -> None:
        if np.isnan(np.asarray(self.interior.room)):  # it was made under a transformation
            _known_interior(self.faces, self.equality_count, float(np.finfo(initial.dtype).eps))
        rows, limits, lower, upper = jax.tree.map(np.asarray, self.faces)
        point = np.asarray(initial, float)
        overshoot = np.concatenate([rows @ point - limits, lower - point, point - upper])
        overshoot = np.where(np.asarray(self.interior.level) > 0, np.abs(overshoot), overshoot)
        # A point that was projected in float32 is off by its rounding.
        size = np.abs(point) + np.abs(np.asarray(self.interior.middle))
        size += 1e-2 * size.max()
        if not np.all(overshoot <= 1e-5 * np.concatenate([np.abs(rows) @ size, size, size])):
            raise self._outside()

    def diameter_bound(self) -> tuple[float, bool]:
        """That of the smallest box around it."""
        faces, interior = jax.tree.map(np.float64, (self.faces, self.interior))
        key = (*(part.tobytes() for part in faces), self.equality_count)
        return float(np.linalg.norm(_WIDTHS.get(key, lambda: widths(faces, interior)))), False

    def inner_ball(self) -> tuple[Array, Array]:
        return self.interior.ball_center, self.interior.room

    def shrunk(self, radius: ArrayLike) -> "Polytope":
        rows, limits, lower, upper = self.faces
        margins = jnp.where(jnp.less(radius, self.room()), radius, np.nan) * self.slopes
        of_rows, of_lower, of_upper = jnp.split(margins, [len(limits), len(limits) + len(lower)])
        return self._with(
            faces=Faces(rows, limits - of_rows, lower + of_lower, upper - of_upper),
            interior=self.interior._replace(
                middle=self.interior.ball_center, room=self.room() - radius
            ),
        )

    def shrunk_point(self, point: Array, radius: ArrayLike) -> jax.Array:
        return self.shrunk(radius).project(jnp.asarray(point))

    def along(self, direction: jax.Array) -> jax.Array:
        null = jnp.asarray(self.interior.equalities.null, direction.dtype)
        return jnp.matmul(null, direction, precision="highest")

    def freedom(self) -> Array:
        return (self.interior.equalities.faces < 0).sum()  # type: ignore[return-value]


def _system(matrix: object, side: object, name: str, side_name: str) -> tuple[Array, Array]:
    rows = finite_floats(matrix, name)
    limits = finite_floats(side, side_name)
    if rows.ndim != 2 or limits.shape != rows.shape[:1] or not rows.shape[1]:
        raise InputError(
            f"A Polytope needs {name} of shape (m, n) and {side_name} of shape (m,), not "
            f"{rows.shape} and {limits.shape}."
        )
    return rows, limits


def _scaled_faces(systems: list[tuple[Array, Array]], box: Box) -> Faces:
    """Each row gets a length near 1 by a power of two, which loses no digit."""
    xp = jnp if is_traced((systems, box)) else np
    rows, limits = (xp.concatenate(part) for part in zip(*systems, strict=True))
    if not len(rows):
        rows = xp.zeros((1, rows.shape[1]))
        limits = xp.ones(1)
    fixed = jax.lax.stop_gradient(rows) if xp is jnp else rows
    scales = xp.ldexp(xp.ones_like(limits), -xp.frexp(xp.linalg.norm(fixed, axis=1))[1])
    return Faces(rows * scales[:, None], limits * scales, box.lower, box.upper)


def _slopes(faces: Faces, interior: Interior) -> Array:
    """How fast a move that keeps to the equalities, as a bandit's does, can near each face."""
    xp = jnp if is_traced(faces) else np
    null = interior.equalities.null
    squares = xp.sum(xp.concatenate([faces.rows @ null, null, null]) ** 2, axis=1)
    sloping = (interior.level == 0) & (squares > 0)
    return xp.where(sloping, xp.sqrt(xp.where(sloping, squares, 1)), 0)  # type: ignore[no-any-return]


def _known_interior(faces: Faces, equality_count: int, eps: float) -> Interior:
    faces = Faces(*(np.asarray(part, float) for part in faces))
    key = (*(part.tobytes() for part in faces), equality_count, eps)
    try:
        return _INTERIORS.get(key, lambda: interior_of(faces, equality_count, eps))  # type: ignore[no-any-return]
    except Empty as empty:
        names = [_face_name(faces, equality_count, face) for face in sorted(empty.faces)]
        more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        raise InputError(
            f"The Polytope is empty: no point meets all of {', '.join(names[:_MOST_NAMED])}{more}. "
            "Check their signs, or loosen one."
        ) from None


def _face_name(faces: Faces, equality_count: int, face: int) -> str:
    count, size = faces.rows.shape
    if face < count - equality_count:
        return f"row {face} of A"
    if face < count:
        return f"row {face - count + equality_count} of E"
    side, index = divmod(face - count, size)
    return f"{('lower', 'upper')[side]}[{index}]"


def _traced_interior(faces: Faces, equality_count: int, eps: float) -> Interior:
    """The programmes run on the host, when the values are known. An empty polytope gives NaN."""
    count, size = faces.rows.shape
    dtype = faces.rows.dtype
    vector = np.full(size, np.nan, dtype)
    matrix = np.full((size, size), np.nan, dtype)
    held = Held(np.full(size, -1, dtype), matrix, matrix)
    level = np.zeros(count + 2 * size, dtype)
    none = Interior(held, level, vector, matrix, vector, np.asarray(np.nan, dtype))

    # Floats travel as bytes, since a callback's thread may not be in float64 mode.
    def as_bytes(array: Array) -> np.ndarray:
        return np.array(array, dtype)[..., None].view(np.uint8)

    def find(packed: Faces) -> Interior:
        faces = Faces(*(np.array(part).view(dtype)[..., 0] for part in packed))
        found = none
        if all(np.isfinite(np.asarray(part)).all() for part in faces):
            with suppress(InputError):
                found = _known_interior(faces, equality_count, eps)
        return jax.tree.map(as_bytes, found)  # type: ignore[no-any-return]

    fixed = jax.lax.stop_gradient(jax.tree.map(partial(jnp.asarray, dtype=dtype), faces))
    packed = jax.tree.map(partial(jax.lax.bitcast_convert_type, new_dtype=np.uint8), fixed)
    found = jax.pure_callback(find, jax.tree.map(as_bytes, none), packed, vmap_method="sequential")
    interior: Interior = jax.tree.map(partial(jax.lax.bitcast_convert_type, new_dtype=dtype), found)
    # This is 0. It gives `null` its derivative in the equalities, for a bandit's directions.
    held = interior.equalities
    changes = jnp.pad(faces.rows - fixed.rows, ((0, 2 * size), (0, 0)))
    turn = held.duals.T @ changes[held.faces.astype(int)] @ held.null
    return interior._replace(equalities=held._replace(null=held.null - turn - turn.T))
