"""What every set of decisions offers, so that no other file asks which kind it has."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...errors import InputError
from ...tracing import is_traced
from ..layouts import Layout

if TYPE_CHECKING:
    from .box import Box

Array = jax.Array | np.ndarray
"""NumPy input stays NumPy, so that its float64 digits survive for the benchmarks."""


class Domain(ABC):
    """A closed, bounded, convex set. It is a pytree, and any of its arrays may be traced."""

    separable: ClassVar[bool] = False
    """Whether the projection works entry by entry, and so is the same in any weighted norm."""
    trusted: ClassVar[bool] = True
    """Whether the projection is ours. If not, each slot checks `is_left`."""
    noise: ClassVar[int] = 1
    """How much more rounding its projection leaves than a formula would."""
    leaves: ClassVar[tuple[str, ...]]
    """The attributes that hold arrays. Folders hold a hash of them in this order."""
    static: ClassVar[tuple[str, ...]] = ()
    layout: Layout | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls.tree_flatten, cls.tree_unflatten)

    # The set itself.

    @abstractmethod
    def project(self, point: jax.Array) -> jax.Array:
        """The nearest point. A projection that gives up returns +inf in every entry."""

    def failed(self, point: jax.Array) -> jax.Array | bool:
        """Whether `point` comes from a projection that gave up. Plain False if none can."""
        return False

    @abstractmethod
    def enclosure(self) -> "Box":
        """A box that holds the set."""

    @abstractmethod
    def excess(self, point: Array) -> Array:
        """Convex functions without a unit, which with the enclosing box describe the set."""

    @property
    def undescribed(self) -> str:
        """Why `excess` does not describe the set, if it does not. No benchmark applies then."""
        return ""

    @abstractmethod
    def is_left(self, point: jax.Array) -> jax.Array:
        """Whether the point lies outside by more than rounding. NaN does not."""

    def clipped(self, point: jax.Array) -> jax.Array:
        """The point, with any rounding out of the enclosing box undone. Its derivative is 1."""
        nearest = self.enclosure().project(point)
        return jax.lax.stop_gradient(nearest) + (point - jax.lax.stop_gradient(point))

    # Points of it.

    @abstractmethod
    def nearest_to_zero(self) -> Array:
        """The start, where a problem gives none."""

    @abstractmethod
    def inside(self, shares: Array) -> Array:
        """A point for each row of `shares`, whose entries lie in [0, 1]."""

    def farthest(self, direction: jax.Array, point: jax.Array) -> jax.Array:
        """A point that goes farthest in `direction`, or nearly so; `point` settles ties."""
        lower, upper = self.enclosure()
        far = 100 * jnp.linalg.norm(upper - lower) * direction / jnp.linalg.norm(direction)
        edge = self.project((point + far).astype(point.dtype))
        return jnp.where(jnp.all(jnp.isfinite(edge)), edge, point)

    def check_holds(self, initial: Array) -> None:
        """Refuses a start outside. Neither it nor the domain may be traced."""
        domain, point = jax.tree.map(lambda leaf: np.asarray(leaf, float), (self, initial))
        lower, upper = domain.enclosure()
        # A point that was projected in float32 is off by its rounding.
        slack = 1e-6 * (1 + np.max(np.abs(point) / (upper - lower)))
        if not (np.all(domain.excess(point) <= 4 * slack) and np.all(point >= lower - slack)):
            raise self._outside()

    def _outside(self) -> InputError:
        return InputError(
            f"The {type(self).__name__} does not hold the initial point; move it inside."
        )

    # Its size, for the bounds.

    def largest_norm(self, middle: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A bound on |middle + slope (x - inside(0.5))|, and whether some x attains it."""
        box = self.enclosure()
        half = np.full(len(box.lower), 0.5)
        shift = jnp.asarray(box.inside(half) - self.inside(half), slope.dtype)
        return box.largest_norm(middle + slope @ shift, slope)[0], jnp.all(slope == 0)

    @abstractmethod
    def diameter_bound(self) -> tuple[float, bool]:
        """A bound on the distance between two points, and whether some pair attains it."""

    def diameter(self) -> float:
        return self.diameter_bound()[0]

    def is_solid(self) -> bool:
        """Whether it is known to reach in every direction that its enclosing box does."""
        lower, upper = self.enclosure()
        return int(self.freedom()) == int((np.asarray(lower) < np.asarray(upper)).sum())

    # Room for a bandit's moves.

    @abstractmethod
    def inner_ball(self) -> tuple[Array, Array]:
        """The centre and the radius of the largest ball inside, in the directions of `along`."""

    def room(self) -> Array:
        """`shrunk` needs a radius below this. It is 0 for a single point."""
        return self.inner_ball()[1]

    @abstractmethod
    def shrunk(self, radius: ArrayLike) -> "Domain":
        """The points that keep `radius` from every face. With too large a radius it is NaN."""

    def shrunk_point(self, point: Array, radius: ArrayLike) -> jax.Array:
        """Where a start goes in `shrunk(radius)`."""
        center, room = self.inner_ball()
        return jnp.asarray(center + share_left(radius, room) * (point - center))

    def along(self, direction: jax.Array) -> jax.Array:
        """The part of `direction` that breaks no equality and moves no pinned variable."""
        return direction

    @abstractmethod
    def freedom(self) -> Array | int:
        """The dimension of the space that `along` maps to."""

    # As a pytree.

    def _with(self, **changes: object) -> Self:
        """A copy with some attributes changed, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def tree_flatten(self) -> tuple[list[object], tuple[object, ...]]:
        leaves = [getattr(self, name) for name in self.leaves]
        return leaves, tuple(getattr(self, name) for name in self.static)

    @classmethod
    def tree_unflatten(cls, static: tuple[object, ...], leaves: list[object]) -> Self:
        domain = object.__new__(cls)
        vars(domain).update(zip(cls.leaves + cls.static, (*leaves, *static), strict=True))
        return domain


def at_once() -> AbstractContextManager[object]:
    """Within it, known arrays give known results, even while `jit` traces the caller."""
    return jax.ensure_compile_time_eval() if is_traced(jnp.zeros(())) else nullcontext()


def share_left(radius: ArrayLike, room: ArrayLike) -> jax.Array:
    """What is left of a length `room` without `radius`. NaN where nothing is, to flag the run."""
    return jnp.where(jnp.less(radius, room), 1 - jnp.divide(radius, room), np.nan)


def roundings(point: jax.Array) -> tuple[float, float]:
    """As shares: what many steps can add up to, and what one operation leaves."""
    eps = float(jnp.finfo(point.dtype).eps)
    return eps**0.6, 4 * eps


def finite_floats(value: object, name: str) -> Array:
    if is_traced(value):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers, not {value!r}.")
    return array.astype(float)


def positive_number(value: object, name: str) -> Array:
    size = finite_floats(value, name)
    if size.ndim or not (is_traced(size) or size > 0):
        raise InputError(f"{name} must be one number above 0, not {value!r}.")
    return size
