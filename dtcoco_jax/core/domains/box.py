"""A lower and an upper bound on each variable. Where the two are equal, it is pinned."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...errors import InputError
from ...tracing import is_traced
from ..layouts import Layout, layout_of
from .domain import Array, Domain, finite_floats, roundings


class Box(Domain):
    """It unpacks as `lower, upper`."""

    separable = True
    leaves = ("lower", "upper")

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower = lower
        self.upper = upper

    def __getitem__(self, side: int) -> Array:
        return (self.lower, self.upper)[side]

    def __iter__(self) -> Iterator[Array]:
        return iter((self.lower, self.upper))

    def project(self, point: jax.Array) -> jax.Array:
        """Unlike `clip`, it has derivative 1, not 0.5, exactly on a bound."""
        lower, upper = (jnp.asarray(bound, point.dtype) for bound in self)
        point = jnp.where(point > upper, upper, point)
        return jnp.where(point < lower, lower, point)

    def enclosure(self) -> "Box":
        return self

    def excess(self, point: Array) -> Array:
        return point[:0]

    def is_left(self, point: jax.Array) -> jax.Array:
        drift, last_digits = roundings(point)
        lower, upper = map(jnp.asarray, self)
        slack = last_digits * (upper - lower)
        below = point < lower - drift * abs(lower) - slack
        return jnp.any(below | (point > upper + drift * abs(upper) + slack))

    def nearest_to_zero(self) -> Array:
        if is_traced(self):
            return jnp.clip(0, self.lower, self.upper)
        return np.asarray(np.clip(0, self.lower, self.upper))

    def inside(self, shares: Array) -> Array:
        return self.lower + shares * (self.upper - self.lower)

    def farthest(self, direction: jax.Array, point: jax.Array) -> jax.Array:
        lower, upper = (jnp.asarray(bound, point.dtype) for bound in self)
        return jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, point))

    def check_holds(self, initial: Array) -> None:
        """Also refuses bounds that make no box. The arrays may have an axis of seeds first."""
        lower, upper, point = np.broadcast_arrays(self.lower, self.upper, initial)
        held = (lower <= point) & (point <= upper)
        faults = {
            "is not finite; give finite bounds": ~(np.isfinite(lower) & np.isfinite(upper)),
            "is reversed; lower must not exceed upper": lower > upper,
            "does not hold the initial point; move it inside": ~held,
        }
        for fault, where in faults.items():
            if where.any():
                i = np.unravel_index(where.argmax(), where.shape)
                raise InputError(f"At index {i[-1]} the box [{lower[i]:g}, {upper[i]:g}] {fault}.")

    def largest_norm(self, middle: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        reach = jnp.asarray((self.upper - self.lower) / 2, slope.dtype)
        bound = jnp.linalg.norm(jnp.abs(middle) + jnp.sum(jnp.abs(slope) * reach, axis=1))
        # Rows that share no variable can all be at their extremes together.
        return bound, jnp.all(jnp.sum(slope != 0, axis=0) <= 1)

    def diameter_bound(self) -> tuple[float, bool]:
        return float(np.linalg.norm(np.subtract(self.upper, self.lower, dtype=np.float64))), True

    def inner_ball(self) -> tuple[Array, Array]:
        sides = self.upper - self.lower
        # The longest side stands in for a pinned one, and is 0 only for a single point.
        return (self.lower + self.upper) / 2, (sides + (sides == 0) * sides.max()).min() / 2

    def shrunk(self, radius: ArrayLike) -> "Box":
        margin = self._margin(radius)
        return Box(self.lower + margin, self.upper - margin)

    def shrunk_point(self, point: Array, radius: ArrayLike) -> jax.Array:
        """Each side is scaled by itself, so that no entry moves by more than `radius`."""
        half = jnp.where(self._free(), (self.upper - self.lower) / 2, 1)
        moved = point - self._margin(radius) * (point - (self.lower + self.upper) / 2) / half
        return self.shrunk(radius).clipped(jnp.asarray(moved))

    def along(self, direction: jax.Array) -> jax.Array:
        return jnp.where(self._free(), direction, 0)

    def freedom(self) -> Array:
        return self._free().sum()

    def _free(self) -> Array:
        return self.lower < self.upper

    def _margin(self, radius: ArrayLike) -> jax.Array:
        return jnp.where(jnp.less(radius, self.room()), jnp.where(self._free(), radius, 0), np.nan)


def given_box(
    kind: str, lower: object, upper: object, size: int | None = None
) -> tuple[Layout | None, Box]:
    """The box that a user gives around another domain. Two plain numbers need a `size`."""
    if lower is None or upper is None:
        raise InputError(f"A {kind} needs a box that holds it. Give lower= and upper=.")
    layout = layout_of(lower, upper)
    bounds = [
        finite_floats(layout.flatten(bound, name) if layout else bound, name)
        for name, bound in (("lower", lower), ("upper", upper))
    ]
    shapes = {bound.shape for bound in bounds} - {()} or {(size or 0,)}
    shape = shapes.pop()
    if shapes or len(shape) != 1 or shape == (0,):
        raise InputError(
            f"A {kind} needs lower and upper of one shape (n,), not {bounds[0].shape} and "
            f"{bounds[1].shape}. One of them may be a scalar."
        )
    xp = jnp if is_traced(bounds) else np
    box = Box(*(xp.broadcast_to(bound, shape) for bound in bounds))
    if xp is np:
        box.check_holds(box.lower)
    return layout, box
