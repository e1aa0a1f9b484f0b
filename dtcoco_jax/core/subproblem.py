"""P2 for curved constraints: jaxopt's projected gradient, with implicit derivatives.

P2 is   min over the domain of   weight·x² - 2 pull·x + penalty(x),   with a convex penalty.
The weight is one number, or one for each coordinate.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..tracing import hoist
from .domains import Domain

if TYPE_CHECKING:
    from .problem import Problem

_MAX_ITERATIONS = {"float32": 1000, "float64": 5000}
"""At a condition number of 10⁴, float64 takes 150 to 4,000, as rounding falls."""
_ROUNDINGS = 4
"""The tolerance, in units of the rounding error of P2's gradient."""
_MEMORY = 0.95
"""The share of the objective's past decrease that a later step may give back."""


class _Subproblem(NamedTuple):
    weight: jax.Array
    pull: jax.Array
    penalty: Partial
    domain: Domain

    def gradient(self, point: jax.Array) -> jax.Array:
        return 2 * (self.weight * point - self.pull) + jax.grad(self.penalty)(point)

    def pinned(self, point: jax.Array, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The coordinates that the gradient presses against the lower and the upper bound."""
        lower, upper = self.domain.enclosure()
        return (point <= lower) & (gradient >= 0), (point >= upper) & (gradient <= 0)


class _Iterate(NamedTuple):
    point: jax.Array
    gradient: jax.Array
    step: jax.Array
    credit: jax.Array
    steepest: jax.Array
    """The largest curvature among the last few moves."""
    iterations: jax.Array
    finished: jax.Array


def proximal_step(
    problem: "Problem",
    center: jax.Array,
    weight: ArrayLike,
    penalty: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """The x in the problem's domain with the least `weight · |x - center|² + penalty(x)`.

    It is the solver of DTC-OCO's subproblem P2, and has derivatives in all that it is given.

    Args:
        problem: the one that `step` is given.
        center: of shape (n,). A term v·x is the same as moving it by -v / (2 weight).
        weight: above 0; one number, or one for each coordinate.
        penalty: a smooth convex function of x.

    Returns:
        That x, and whether the solver met its tolerance. `step` should return that flag.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 10)
        >>> x, converged = dtc.proximal_step(problem, problem.start, 2.0, lambda x: x @ x)
        >>> bool(converged)
        True
    """
    center = jnp.asarray(center, problem.dtype)
    weight = jnp.asarray(weight, center.dtype)
    return solve_p2(weight, weight * center, penalty, problem.region, problem.project(center))


def solve_p2(
    weight: jax.Array,
    pull: jax.Array,
    penalty: Callable[[jax.Array], jax.Array],
    domain: Domain,
    warm_start: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The minimiser, and whether it meets the tolerance."""

    def cast(leaf: jax.Array) -> jax.Array:
        # What a user's projection reads may be whole numbers, such as indices.
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, warm_start.dtype) if is_float or domain.trusted else leaf

    domain = jax.tree.map(cast, domain)
    subproblem = _Subproblem(jnp.asarray(weight), pull, hoist(penalty, warm_start), domain)
    solution, converged = _minimise(subproblem, warm_start)
    return solution, converged > 0


@cache
def _jaxopt() -> ModuleType:
    """Imported on first use: it is slow to load, and the exact step does without it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces its retirement
        import jaxopt
    return jaxopt  # type: ignore[no-any-return]


def _projected_step(p2: _Subproblem, at: _Iterate) -> jax.Array:
    solver = _jaxopt().ProjectedGradient(
        # The safeguard has computed this gradient already; the value is not used.
        fun=lambda _: (jnp.zeros_like(at.step), at.gradient),
        value_and_grad=True,
        projection=lambda point, domain: domain.project(point),
        stepsize=lambda _: at.step,  # jaxopt accepts a traced step only from a function
        acceleration=False,
        implicit_diff=False,
        jit=False,
    )
    return solver.update(at.point, solver.init_state(at.point, p2.domain), p2.domain).params


def _is_solved(p2: _Subproblem, at: _Iterate, start_size: jax.Array) -> jax.Array:
    """Whether the gradient is as near to 0 as rounding allows, or is lost to NaN."""
    eps = float(jnp.finfo(at.point.dtype).eps)
    # Across a kink the measured curvature has no limit, and would excuse any residual. So the
    # tolerance stops growing at a condition number of 1,300 in float32, and of 1e7 in float64.
    curvature = jnp.minimum(at.steepest, 2 * jnp.max(p2.weight) * eps**-0.45)
    size = jnp.maximum(jnp.max(jnp.abs(at.point)), start_size)
    if not p2.domain.separable:
        # A projection mixes all entries, and so spreads the largest one's rounding.
        force = jnp.max(2 * jnp.abs(p2.pull) + jnp.abs(at.gradient))
        move = p2.domain.project(at.point - at.gradient / curvature) - at.point
        rounding = _ROUNDINGS * p2.domain.noise * eps
        return ~jnp.any(jnp.abs(move) > rounding * (size + force / curvature))
    tolerance = _ROUNDINGS * eps * (curvature * size + 2 * jnp.abs(p2.pull))
    at_lower, at_upper = p2.pinned(at.point, at.gradient)
    return ~jnp.any((jnp.abs(at.gradient) > tolerance) & ~at_lower & ~at_upper)


def _iterate(p2: _Subproblem, start_size: jax.Array, at: _Iterate) -> _Iterate:
    """One step, sized by the curvature along the last move (adaptive Barzilai-Borwein).

    A step that would raise the objective above its recent level is taken back and shortened.
    The change comes from the trapezoid rule, since float32 values of the objective would cancel.
    """
    trial = _projected_step(p2, at)
    gradient = p2.gradient(trial)
    move = trial - at.point
    turn = jnp.where(move == 0, 0, gradient - at.gradient)
    bend = jnp.sum(turn * move)
    slope = jnp.sum(at.gradient * move)
    if not p2.domain.separable:
        # Every projection has this property, which rounding across the boundary would hide.
        slope = jnp.minimum(slope, -jnp.sum(move * move) / at.step)
    change = slope + bend / 2
    accepted = change <= at.credit
    measured = jnp.isfinite(bend) & (bend > 0)
    along, steep = (
        jnp.maximum(jnp.where(measured, quotient, 0), 2 * jnp.min(p2.weight))
        for quotient in (bend / jnp.sum(move * move), jnp.sum(turn * turn) / bend)
    )
    # Where the two estimates disagree, a short step first clears the steep directions.
    proposed = 1 / jnp.where(2 * along < steep, steep, along)
    step = jnp.where(accepted, proposed, jnp.minimum(1 / along, at.step / 2))
    at = _Iterate(
        point=jnp.where(accepted, trial, at.point),
        gradient=jnp.where(accepted, gradient, at.gradient),
        step=step,
        credit=jnp.where(accepted, _MEMORY * (at.credit - change), at.credit),
        steepest=jnp.where(accepted, jnp.maximum(at.steepest / 2, steep), at.steepest),
        iterations=at.iterations + 1,
        finished=at.finished,
    )
    return at._replace(finished=_is_solved(p2, at, start_size))


@jax.custom_jvp
def _minimise(p2: _Subproblem, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    convexity = jnp.asarray(2 * jnp.min(p2.weight), start.dtype)
    start_size = jnp.max(jnp.abs(start))
    gradient = p2.gradient(start)
    first = _Iterate(
        point=start,
        gradient=gradient,
        step=1 / convexity,  # exact where the penalty is affine, and never too short
        credit=jnp.zeros_like(convexity),
        steepest=convexity,
        iterations=jnp.int32(0),
        finished=~jnp.all(jnp.isfinite(gradient)),
    )
    most = _MAX_ITERATIONS.get(start.dtype.name, _MAX_ITERATIONS["float32"])
    last = jax.lax.while_loop(
        lambda at: ~at.finished & (at.iterations < most),
        partial(_iterate, p2, start_size),
        first,
    )
    solution = jnp.where(jnp.isfinite(last.gradient), last.point, jnp.nan)
    return solution, last.finished.astype(start.dtype)


@_minimise.defjvp
def _minimise_jvp(
    primals: tuple[_Subproblem, jax.Array], tangents: tuple[_Subproblem, jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """jaxopt's own implicit derivative has no forward mode. This one is linear, so it has both."""
    p2, start = primals
    p2_dot, _ = tangents
    solution, converged = _minimise(p2, start)
    shift = (_shift_in_box if p2.domain.separable else _shift)(p2, p2_dot, solution)
    return (solution, converged), (shift, jnp.zeros_like(converged))


def _shift(p2: _Subproblem, p2_dot: _Subproblem, solution: jax.Array) -> jax.Array:
    """The solution stays a fixed point of the projected gradient step."""
    step = 0.5 / jnp.max(p2.weight)

    def move(p2: _Subproblem, point: jax.Array) -> jax.Array:
        return p2.domain.project(point - step * p2.gradient(point)) - point

    _, drift = jax.jvp(lambda p2: move(p2, solution), (p2,), (p2_dot,))
    return jnp.linalg.solve(jax.jacfwd(move, 1)(p2, solution), -drift)


def _shift_in_box(p2: _Subproblem, p2_dot: _Subproblem, solution: jax.Array) -> jax.Array:
    """Pinned coordinates follow their bound, and the gradient stays 0 in the others."""
    gradient, hessian = jax.linearize(p2.gradient, solution)
    at_lower, at_upper = p2.pinned(solution, gradient)
    free = ~at_lower & ~at_upper
    lower_dot, upper_dot = p2_dot.domain.enclosure()
    follow = jnp.where(at_lower, lower_dot, jnp.where(at_upper, upper_dot, 0))
    _, drift = jax.jvp(_Subproblem.gradient, (p2, solution), (p2_dot, follow))

    def free_hessian(direction: jax.Array) -> jax.Array:
        return jnp.where(free, hessian(jnp.where(free, direction, 0)), 2 * p2.weight * direction)

    tolerance = 10 * float(jnp.finfo(solution.dtype).eps)
    shift = jax.lax.custom_linear_solve(
        free_hessian,
        jnp.where(free, -drift, 0),
        lambda product, target: cg(product, target, tol=tolerance)[0],
        symmetric=True,
    )
    return follow + shift
