"""The convex sets in which decisions lie. `Box` says what each of them offers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, require_count
from ..tracing import is_traced
from .layouts import Layout, layout_of


class Box(NamedTuple):
    lower: Any
    upper: Any

    def project(self, point: jax.Array) -> jax.Array:
        """The nearest point. Unlike `clip`, it has derivative 1, not 0.5, exactly on a bound."""
        lower, upper = (jnp.asarray(bound, point.dtype) for bound in self)
        point = jnp.where(point > upper, upper, point)
        return jnp.where(point < lower, lower, point)

    def is_left(self, point: jax.Array) -> jax.Array:
        """Whether the point lies outside by more than rounding. NaN does not."""
        (drift, last_digits), (lower, upper) = _roundings(point), self
        slack = last_digits * (upper - lower)
        below = point < lower - drift * abs(lower) - slack
        return jnp.any(below | (point > upper + drift * abs(upper) + slack))

    def inside(self, shares: Any) -> Any:
        """A point for each row of `shares`, whose entries lie in [0, 1]."""
        return self.lower + shares * (self.upper - self.lower)

    def farthest(self, direction: jax.Array, point: jax.Array) -> jax.Array:
        """A point that goes farthest in `direction`; `point` settles ties."""
        lower, upper = (jnp.asarray(bound, point.dtype) for bound in self)
        return jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, point))

    def largest_norm(self, middle: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A bound on |middle + slope (x - inside(0.5))|, and whether some x attains it."""
        reach = jnp.asarray((self.upper - self.lower) / 2, slope.dtype)
        bound = jnp.linalg.norm(jnp.abs(middle) + jnp.sum(jnp.abs(slope) * reach, axis=1))
        # Rows that share no variable can all be at their extremes together.
        return bound, jnp.all(jnp.sum(slope != 0, axis=0) <= 1)

    def excess(self, point: Any) -> Any:
        """Convex functions without a unit, which with the enclosing box describe the set."""
        return point[:0]

    def inner_ball(self) -> tuple[Any, Any]:
        """The centre and the radius of the largest ball inside."""
        return (self.lower + self.upper) / 2, (self.upper - self.lower).min() / 2

    def diameter(self) -> float:
        return float(np.linalg.norm(np.subtract(self.upper, self.lower, dtype=np.float64)))


@jax.tree_util.register_pytree_node_class
class Ball:
    """The points within `radius` of `center`, which has shape (n,) or is a tree of arrays.

    Args:
        center: the middle.
        radius: above 0.
    """

    layout: Layout | None = None

    def __init__(self, center: Any, radius: Any) -> None:
        if layout := layout_of(center):
            self.layout, center = layout, layout.flatten(center, "center")
        self.center, self.radius = _floats(center, "center"), _size(radius, "radius")
        if self.center.ndim != 1 or not self.center.size:
            raise InputError(
                f"A ball's center needs shape (n,), not {self.center.shape}. Use jnp.zeros(n)."
            )

    def enclosure(self) -> Box:
        return Box(self.center - self.radius, self.center + self.radius)

    def nearest_to_zero(self) -> Any:
        xp: Any = jnp if is_traced(self) else np
        length = xp.sqrt(xp.maximum(xp.sum(self.center**2), self.radius**2))
        return self.center * xp.maximum(1 - self.radius / length, 0)

    def project(self, point: jax.Array) -> jax.Array:
        center, radius = (jnp.asarray(part, point.dtype) for part in (self.center, self.radius))
        # Scaled first, since the square of a long step would overflow.
        scale = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(point - center)), radius))
        way = (point - center) / scale
        squared = jnp.sum(way**2)
        outside = squared > (radius / scale) ** 2
        stretch = radius / jnp.sqrt(jnp.maximum(squared, 0.25))  # outside, it is at least 1
        return jnp.where(outside, center + way * stretch, point)

    def is_left(self, point: jax.Array) -> jax.Array:
        drift, last_digits = _roundings(point)
        slack = drift + last_digits * jnp.linalg.norm(self.center / self.radius)
        return jnp.linalg.norm((point - self.center) / self.radius) > 1 + slack

    def inside(self, shares: Any) -> Any:
        return self.center + (2 * shares - 1) * (self.radius / self.center.size**0.5)

    def farthest(self, direction: jax.Array, point: jax.Array) -> jax.Array:
        length = jnp.linalg.norm(direction)
        edge = self.center + self.radius * direction / length
        return jnp.where(length > 0, edge, point).astype(point.dtype)

    def largest_norm(self, middle: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        size, reach = jnp.linalg.norm(middle), self.radius * jnp.linalg.norm(slope, 2)
        return size + reach, (size == 0) | (reach == 0) | (len(middle) == 1)

    def excess(self, point: Any) -> Any:
        return (((point - self.center) / self.radius) ** 2).sum(keepdims=True) - 1

    def inner_ball(self) -> tuple[Any, Any]:
        return self.center, self.radius

    def diameter(self) -> float:
        return 2 * float(self.radius)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.center, self.radius), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Ball":
        ball = object.__new__(cls)
        ball.center, ball.radius = parts
        return ball


@jax.tree_util.register_pytree_node_class
class Simplex:
    """The points with `n` entries that are not negative and add up to `total`.

    Args:
        n: the number of entries.
        total: their sum, above 0.
    """

    def __init__(self, n: int, total: Any = 1.0) -> None:
        require_count("A simplex's n", n, 1)
        self.n, self.total = int(n), _size(total, "total")

    def enclosure(self) -> Box:
        return Box(np.zeros(self.n), self.total * np.ones(self.n))

    def nearest_to_zero(self) -> Any:
        return self.total * np.full(self.n, 1 / self.n)

    def project(self, point: jax.Array) -> jax.Array:
        # With the largest entry at 0, those that stay keep all their digits.
        point = point - jax.lax.stop_gradient(jnp.max(point))
        sums = jnp.cumsum(jnp.sort(point)[::-1]) - jnp.asarray(self.total, point.dtype)
        lowered = point - jnp.max(sums / jnp.arange(1, self.n + 1, dtype=point.dtype))
        return jnp.where(lowered <= 0, 0, lowered)

    def is_left(self, point: jax.Array) -> jax.Array:
        shares, (drift, _) = point / self.total, _roundings(point)
        return (abs(shares.sum() - 1) > drift) | (jnp.minimum(shares, 0).sum() < -drift)

    def inside(self, shares: Any) -> Any:
        weights = shares**4 + 1e-3
        return self.total * weights / weights.sum(axis=-1, keepdims=True)

    def farthest(self, direction: jax.Array, point: jax.Array) -> jax.Array:
        return (self.total * (jnp.arange(self.n) == jnp.argmax(direction))).astype(point.dtype)

    def largest_norm(self, middle: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_corners = middle[:, None] + self.total * (slope - slope.mean(axis=1, keepdims=True))
        return jnp.max(jnp.linalg.norm(at_corners, axis=0)), jnp.asarray(True)

    def excess(self, point: Any) -> Any:
        return (point.sum() / self.total - 1) * np.array([1.0, -1.0])

    def inner_ball(self) -> tuple[Any, Any]:
        """Within the plane of its points."""
        return self.nearest_to_zero(), self.total * (self.n > 1) / max(self.n**2 - self.n, 1) ** 0.5

    def diameter(self) -> float:
        return float(self.total) * 2**0.5 * (self.n > 1)

    def tree_flatten(self) -> tuple[tuple[Any], int]:
        return (self.total,), self.n

    @classmethod
    def tree_unflatten(cls, n: int, parts: Any) -> "Simplex":
        simplex = object.__new__(cls)
        simplex.n, (simplex.total,) = n, parts
        return simplex


Domain = Box | Ball | Simplex


def _roundings(point: jax.Array) -> tuple[float, float]:
    """As shares: what many steps can add up to, and what one operation leaves."""
    eps = float(jnp.finfo(point.dtype).eps)
    return eps**0.6, 4 * eps


def _floats(value: Any, name: str) -> Any:
    if is_traced(value):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers, not {value!r}.")
    return array.astype(float)


def _size(value: Any, name: str) -> Any:
    size = _floats(value, name)
    if size.ndim or not (is_traced(size) or size > 0):
        raise InputError(f"{name} must be one number above 0, not {value!r}.")
    return size
