"""A Euclidean ball."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...errors import InputError
from ...tracing import is_traced
from ..layouts import layout_of
from .box import Box
from .domain import Array, Domain, finite_floats, positive_number, roundings, share_left


class Ball(Domain):
    """The points within `radius` of `center`, which has shape (n,) or is a tree of arrays.

    Args:
        center: the middle.
        radius: above 0.
    """

    leaves = ("center", "radius")

    def __init__(self, center: object, radius: ArrayLike) -> None:
        if layout := layout_of(center):
            self.layout = layout
            center = layout.flatten(center, "center")
        self.center = finite_floats(center, "center")
        self.radius = positive_number(radius, "radius")
        if self.center.ndim != 1 or not self.center.size:
            raise InputError(
                f"A ball's center needs shape (n,), not {self.center.shape}. Use jnp.zeros(n)."
            )

    def project(self, point: jax.Array) -> jax.Array:
        center = jnp.asarray(self.center, point.dtype)
        radius = jnp.asarray(self.radius, point.dtype)
        # Scaled first, since the square of a long step would overflow.
        scale = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(point - center)), radius))
        way = (point - center) / scale
        squared = jnp.sum(way**2)
        outside = ~(squared <= (radius / scale) ** 2)  # also for NaN, which is passed on
        stretch = radius / jnp.sqrt(jnp.maximum(squared, 0.25))  # outside, it is at least 1
        return jnp.where(outside, center + way * stretch, point)

    def enclosure(self) -> Box:
        return Box(self.center - self.radius, self.center + self.radius)

    def excess(self, point: Array) -> Array:
        return (((point - self.center) / self.radius) ** 2).sum(keepdims=True) - 1

    def is_left(self, point: jax.Array) -> jax.Array:
        drift, last_digits = roundings(point)
        slack = drift + last_digits * jnp.linalg.norm(self.center / self.radius)
        return jnp.linalg.norm((point - self.center) / self.radius) > 1 + slack

    def nearest_to_zero(self) -> Array:
        xp = jnp if is_traced(self) else np
        length = xp.sqrt(xp.maximum(xp.sum(self.center**2), self.radius**2))
        return self.center * xp.maximum(1 - self.radius / length, 0)

    def inside(self, shares: Array) -> Array:
        return self.center + (2 * shares - 1) * (self.radius / self.center.size**0.5)

    def farthest(self, direction: jax.Array, point: jax.Array) -> jax.Array:
        length = jnp.linalg.norm(direction)
        edge = self.center + self.radius * direction / length
        return jnp.where(length > 0, edge, point).astype(point.dtype)

    def largest_norm(self, middle: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        size = jnp.linalg.norm(middle)
        reach = self.radius * jnp.linalg.norm(slope, 2)
        return size + reach, (size == 0) | (reach == 0) | (len(middle) == 1)

    def diameter_bound(self) -> tuple[float, bool]:
        return 2 * float(self.radius), True

    def inner_ball(self) -> tuple[Array, Array]:
        return self.center, self.radius

    def shrunk(self, radius: ArrayLike) -> "Ball":
        return self._with(radius=share_left(radius, self.radius) * self.radius)

    def freedom(self) -> int:
        return self.center.size
