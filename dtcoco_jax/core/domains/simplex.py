"""Shares of a fixed total."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...errors import require_count
from .box import Box
from .domain import Array, Domain, positive_number, roundings, share_left


class Simplex(Domain):
    """The points with `n` entries that are not negative and add up to `total`.

    Args:
        n: the number of entries.
        total: their sum, above 0.
    """

    leaves = ("total", "floor")
    static = ("n",)

    def __init__(self, n: int, total: ArrayLike = 1.0) -> None:
        require_count("A simplex's n", n, 1)
        self.n = int(n)
        self.total = positive_number(total, "total")
        self.floor: Array | None = None
        """A shrunk simplex adds this to each entry, and its `total` is what lies above."""

    def project(self, point: jax.Array) -> jax.Array:
        # It sorts, since XLA may compute one value twice, and the two copies need not be equal.
        # With the largest entry at 0, those that stay keep all their digits.
        point = point - jax.lax.stop_gradient(jnp.max(point))
        sums = jnp.cumsum(jnp.sort(point)[::-1]) - jnp.asarray(self.total, point.dtype)
        lowered = point - jnp.max(sums / jnp.arange(1, self.n + 1, dtype=point.dtype))
        return jnp.asarray(self._raised(jnp.where(lowered <= 0, 0, lowered)), point.dtype)

    def enclosure(self) -> Box:
        return Box(self._raised(np.zeros(self.n)), self._raised(self.total * np.ones(self.n)))

    def excess(self, point: Array) -> Array:
        return (self._lowered(point).sum() / self.total - 1) * np.array([1.0, -1.0])

    def is_left(self, point: jax.Array) -> jax.Array:
        shares = jnp.asarray(self._lowered(point) / self.total)
        drift, _ = roundings(point)
        return (abs(shares.sum() - 1) > drift) | (jnp.minimum(shares, 0).sum() < -drift)

    def nearest_to_zero(self) -> Array:
        return self._raised(self.total * np.full(self.n, 1 / self.n))

    def inside(self, shares: Array) -> Array:
        weights = shares**4 + 1e-3
        return self._raised(self.total * weights / weights.sum(axis=-1, keepdims=True))

    def farthest(self, direction: jax.Array, point: jax.Array) -> jax.Array:
        corner = self.total * (jnp.arange(self.n) == jnp.argmax(direction))
        return jnp.asarray(self._raised(corner), point.dtype)

    def largest_norm(self, middle: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_corners = middle[:, None] + self.total * (slope - slope.mean(axis=1, keepdims=True))
        return jnp.max(jnp.linalg.norm(at_corners, axis=0)), jnp.asarray(True)

    def diameter_bound(self) -> tuple[float, bool]:
        return float(self.total) * 2**0.5 * (self.n > 1), True

    def inner_ball(self) -> tuple[Array, Array]:
        return self.nearest_to_zero(), self.total * (self.n > 1) / max(self.n**2 - self.n, 1) ** 0.5

    def shrunk(self, radius: ArrayLike) -> "Simplex":
        share = share_left(radius, self.room())
        floor = self._raised((1 - share) * self.total / self.n)
        return self._with(total=share * self.total, floor=floor)

    def along(self, direction: jax.Array) -> jax.Array:
        return direction - direction.mean()

    def freedom(self) -> int:
        return self.n - 1

    def _raised(self, point: Array) -> Array:
        return point if self.floor is None else point + self.floor

    def _lowered(self, point: Array) -> Array:
        return point if self.floor is None else point - self.floor
