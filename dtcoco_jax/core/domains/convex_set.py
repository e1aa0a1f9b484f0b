"""A convex set that the user knows how to project on."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...errors import InputError, explained
from ...tracing import Snapshot, is_traced, plain_numerics, snapshot
from ..layouts import Layout
from .box import Box, given_box
from .domain import Array, Domain, at_once, roundings
from .trials import check_projection, has_true_derivative, is_projection, landmarks

Function = Callable[..., object]


class ConvexSet(Domain):
    """Any closed convex set, given by its Euclidean projection.

    The projection is tried at some hundred points, and refused if it is none. Each slot then
    checks that its decision lies in the set. A set made from traced values cannot be refused: its
    runs get status 2, or their gradients are NaN. A `Bandit` cannot be used, since it must know
    the set's faces.

    Args:
        project: `project(x)` is the set's nearest point to x, written in `jax.numpy`. If it gives
            NaN or infinity, the run gets status 2. Gradients of a run use its derivative, and are
            refused if that disagrees with finite differences, as a bisection's does.
        lower, upper: a box that holds the set, of shape (n,). One of them may be a scalar. With
            trees of arrays, your functions get x as that tree. Give a tight box: the constants
            of the bounds are taken over it.
        excess: `excess(x)` is a convex function, or an array of them, that is at most 0 exactly
            where a point of the box is in the set. Without it, regret is NaN.

    Examples:
        >>> def project(x):  # on a quarter of a disc
        ...     x = jnp.maximum(x, 0)
        ...     return x / jnp.sqrt(jnp.maximum(x @ x, 1))
        >>> quarter = dtc.ConvexSet(project, lower=0, upper=jnp.ones(2), excess=lambda x: x @ x - 1)
        >>> quarter.project(jnp.array([2.0, -1.0])).tolist()
        [1.0, 0.0]
    """

    trusted = False
    noise = 8
    leaves = ("box", "_project", "_excess", "_middle", "_spans", "_passed")
    static = ("_differentiable",)

    @plain_numerics()
    def __init__(
        self,
        project: Function,
        *,
        lower: object = None,
        upper: object = None,
        excess: Function | None = None,
    ) -> None:
        self.layout, self.box = given_box("ConvexSet", lower, upper)
        self._project = self._staged(project, "project", _flat_projection)
        self._excess = None if excess is None else self._staged(excess, "excess", _flat_excess)
        self._differentiable = True
        with at_once():
            self._middle, self._spans = landmarks(self.box, self._project, self._excess)
            parts = (self.box, self._project, self._excess, self._spans)
            self._passed: Array = np.ones(2, np.float32)
            """The trials of the projection and of its derivative, where no error can be raised."""
            if is_traced(parts):
                parts = jax.lax.stop_gradient(parts)
                verdicts = [is_projection(*parts), has_true_derivative(*parts[:2])]
                self._passed = jnp.asarray(verdicts, np.float32)
            else:
                check_projection(*parts)
                self._differentiable = bool(has_true_derivative(*parts[:2]))

    def _staged(self, function: Function, name: str, flat: Callable[..., jax.Array]) -> Snapshot:
        if not callable(function):
            raise InputError(f"A ConvexSet's {name} must be a function of x, not {function!r}.")
        point = jax.ShapeDtypeStruct(self.box.lower.shape, jax.dtypes.canonicalize_dtype(float))
        try:
            return snapshot(partial(flat, function, self.layout), point)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, KeyError) as error:
            fix = "Check that it fits the box's shape, and that it uses jax.numpy."
            raise InputError(
                f"{name}(x) failed for x of shape {point.shape}: {explained(error, fix)}"
            ) from error

    @property
    def undescribed(self) -> str:
        return "the ConvexSet has no excess= to describe it" if self._excess is None else ""

    def project(self, point: jax.Array) -> jax.Array:
        point = jnp.asarray(point, jnp.result_type(point, 1.0))
        nearest = self._project(point)
        if not self._differentiable:
            nearest = _without_derivative(nearest)
        nearest = _with_derivative_if(jnp.greater(self._passed[1], 0), nearest)
        found = jnp.all(jnp.isfinite(nearest)) & (self._passed[0] > 0)
        gave_up = jnp.all(jnp.isfinite(point)) & ~found
        return jnp.where(gave_up, jnp.inf, nearest)

    def failed(self, point: jax.Array) -> jax.Array:
        return jnp.all(point == jnp.inf)

    def enclosure(self) -> Box:
        return self.box

    def excess(self, point: Array) -> Array:
        if self._excess is None:
            return point[:0]
        shares = self._excess(jnp.asarray(point)) / self._spans
        return shares if isinstance(point, jax.Array) or is_traced(shares) else np.asarray(shares)  # type: ignore[no-any-return]

    def is_left(self, point: jax.Array) -> jax.Array:
        drift, last_digits = roundings(point)
        side = jnp.max(self.box.upper - self.box.lower)
        slack = drift * side + 4 * last_digits * jnp.max(jnp.abs(point))
        point = jax.lax.stop_gradient(point)
        if self._excess is None:
            beyond = jnp.abs(self._project(point) - point)
        else:
            beyond = jnp.asarray(self.excess(point)) * side
        outside = jnp.abs(self.box.project(point) - point)
        return (jnp.any(beyond > slack) | jnp.any(outside > slack)) & ~self.failed(point)

    def nearest_to_zero(self) -> Array:
        with at_once():
            start = self.project(jnp.zeros(self.box.lower.shape))
        return start if is_traced(start) else np.asarray(start)

    def inside(self, shares: Array) -> Array:
        """From the middle towards the edge, as far as the shares are from 0.5 towards 0 or 1."""
        aims = jnp.asarray(self.box.inside(shares))
        edges = jnp.vectorize(self._project, signature="(n)->(n)")(aims)
        reach = jnp.max(jnp.abs(2 * shares - 1), axis=-1, keepdims=True)
        points = self._middle + reach * (edges - self._middle)
        return points if isinstance(shares, jax.Array) or is_traced(points) else np.asarray(points)  # type: ignore[no-any-return]

    def check_holds(self, initial: Array) -> None:
        with at_once():
            # It may have been made under a transformation, as a sweep's seeds are.
            check_projection(self.box, self._project, self._excess, self._spans)
            point = jnp.asarray(initial, float)
            if not np.isfinite(np.asarray(point)).all():
                raise InputError("The ConvexSet's start is not finite. Give initial=.")
            size = np.max(np.abs(point)) + np.max(self.box.upper - self.box.lower)
            if np.max(np.abs(self._project(point) - point)) > 1e-5 * size:
                raise self._outside()

    def diameter_bound(self) -> tuple[float, bool]:
        return self.box.diameter(), False

    def is_solid(self) -> bool:
        return False

    def inner_ball(self) -> NoReturn:
        raise InputError(
            "A Bandit keeps its radius from the domain's faces, which a ConvexSet does not tell. "
            "Use a box, a Ball, a Simplex or a Polytope."
        )

    def shrunk(self, radius: ArrayLike) -> NoReturn:
        self.inner_ball()

    def freedom(self) -> NoReturn:
        self.inner_ball()


def _flat_projection(project: Function, layout: Layout | None, point: jax.Array) -> jax.Array:
    nearest = project(layout.unflatten(point) if layout else point)
    nearest = layout.flatten(nearest, "What project returns") if layout else nearest
    if getattr(nearest, "shape", None) != point.shape:
        found = getattr(nearest, "shape", type(nearest).__name__)
        raise InputError(f"project must return a point of shape {point.shape}, not {found}.")
    return jnp.asarray(nearest, point.dtype)


def _flat_excess(excess: Function, layout: Layout | None, point: jax.Array) -> jax.Array:
    values = jnp.ravel(jnp.asarray(excess(layout.unflatten(point) if layout else point)))
    if not values.size or not jnp.issubdtype(values.dtype, jnp.floating):
        raise InputError(
            "excess must return one or more floats. Write x @ x <= 1 as x @ x - 1, which is at "
            "most 0 inside the set."
        )
    return values.astype(point.dtype)


@jax.custom_jvp
def _with_derivative_if(is_true: jax.Array, point: jax.Array) -> jax.Array:
    return point


@_with_derivative_if.defjvp
def _spoil_false_derivative(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    is_true, point = primals
    return point, tangents[1] * jnp.where(is_true, 1, np.nan).astype(point.dtype)


@jax.custom_jvp
def _without_derivative(point: jax.Array) -> jax.Array:
    return point


@_without_derivative.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    raise InputError(
        "JAX's derivative of the ConvexSet's project disagrees with finite differences, as that of "
        "a bisection does. Define it with jax.custom_jvp or jax.lax.custom_root, or do without "
        "gradients."
    )
