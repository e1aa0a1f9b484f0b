"""What a point x in the box and multipliers λ ≥ 0 prove, however they were found.

A convex function lies above its tangent, and a tangent's minimum over a box is explicit. So, with
fall(v) = max over the box of v·(x - y), every feasible y has

    f(y) ≥ f(x) + λ·g(x) - fall(∇f(x) + ∇g(x)ᵀλ)        and        0 ≥ λ·g(x) - fall(∇g(x)ᵀλ).

The first bounds the optimum from below. Where the second fails, there is no feasible y.
"""

from typing import NamedTuple

import numpy as np

from .evaluator import Model
from .linear_algebra import Array, namespace, times, total, transposed_times

GAP_TOLERANCE = 1e-7
FEASIBILITY_TOLERANCE = 1e-9
# For an optimum or a constraint whose terms are all 0, where no relative test can pass.
ABSOLUTE_TOLERANCE = 1e-12
ROUNDING = 1e-14
_KINKED_TOLERANCES = (1e-6, 1e-7)
"""Of the gap, as shares of the loss and of its range, where kinks have been rounded. A kink of
width w costs w, and rounding moves its slope by 1e-16 / w: no gap gets far below 1e-8 of the range.
"""


class Ranges(NamedTuple):
    """Roughly how much f and each g^c vary over the box."""

    loss: Array
    constraints: Array


class Candidate(NamedTuple):
    """A point and multipliers in each lane, with the model there."""

    point: Array
    multipliers: Array
    model: Model
    lower: Array
    upper: Array
    ranges: Ranges


class Margin(NamedTuple):
    """Bounds on max_y min_c -g^c(y). If `most` is below 0, no point is feasible."""

    least: Array
    most: Array
    rounding: Array


def term_sizes(model: Model, point: Array) -> Array:
    """The size of the terms that add up to each g^c(x)."""
    return abs(model.constraints) + times(abs(model.jacobian), abs(point))


def allowed_violation(sizes: Array, ranges: Array) -> Array:
    return FEASIBILITY_TOLERANCE * sizes + ABSOLUTE_TOLERANCE * namespace(ranges).minimum(ranges, 1)


def optimality(candidate: Candidate) -> tuple[Array, Array]:
    """The duality gap; and the gap or the violation, whichever is worse, over its tolerance."""
    gap, error = _optimality(candidate)
    if isinstance(error, np.ndarray) and (error > 1).any():
        other_gap, other_error = _optimality(_rescaled(candidate))
        return np.where(other_error < error, other_gap, gap), np.fmin(other_error, error)
    return gap, error


def _optimality(candidate: Candidate) -> tuple[Array, Array]:
    point, multipliers, model, lower, upper, ranges = candidate
    xp = namespace(model.gradient)
    slope = model.gradient + transposed_times(model.jacobian, multipliers)
    # |g| in place of -g also charges for what a violation within tolerance could have saved.
    gap = total(multipliers * abs(model.constraints)) + _fall(slope, candidate)

    width, steepness = upper - lower, abs(model.gradient)
    curvature = model.hessian if model.hessian.ndim == 2 else xp.einsum("iil->il", model.hessian)
    # A constant added to the loss must not loosen the test.
    size = xp.minimum(abs(model.loss), ranges.loss + total(width * steepness))
    # What the gap can be at the floating-point number nearest to the optimum.
    last_digits = ROUNDING * total(abs(point) * (1e3 * steepness + abs(curvature) * width))
    allowed_gap = (
        GAP_TOLERANCE * size
        + ABSOLUTE_TOLERANCE * xp.minimum(ranges.loss, 1)
        + xp.minimum(last_digits, ABSOLUTE_TOLERANCE * ranges.loss)
    )
    if model.blur is not None:
        gap += model.blur
        allowed_gap = _KINKED_TOLERANCES[0] * size + _KINKED_TOLERANCES[1] * ranges.loss
    allowed = allowed_violation(term_sizes(model, point), ranges.constraints)
    error = xp.maximum(gap / allowed_gap, (model.constraints / allowed).max(0))
    return gap, xp.where(xp.isfinite(error + allowed_gap + model.loss), error, np.inf)


def _rescaled(candidate: Candidate) -> Candidate:
    """With the multiple of λ that best cancels ∇f.

    If curved constraints leave no interior, λ grows without end, and is always a step behind.
    """
    model, width = candidate.model, candidate.upper - candidate.lower
    inside = np.minimum(candidate.point - candidate.lower, candidate.upper - candidate.point)
    pull = transposed_times(model.jacobian, candidate.multipliers)
    weighted = pull * np.where(inside > 1e-6 * width, width**2, 0)
    factor = np.fmax(-total(weighted * model.gradient) / total(weighted * pull), 0)
    return candidate._replace(multipliers=factor * candidate.multipliers)


def margin(candidate: Candidate, soft: Array = True) -> Margin:
    """Of the `soft` rows, among the points that meet the others."""
    point, multipliers, model, lower, upper, ranges = candidate
    xp = namespace(model.gradient)
    weights = multipliers / total(multipliers * soft)
    sizes = term_sizes(model, point)
    rounding = ROUNDING * total(weights * (sizes + times(abs(model.jacobian), upper - lower)))
    fall = _fall(transposed_times(model.jacobian, weights), candidate)
    most = fall - total(weights * model.constraints) + rounding
    outside = ~(model.constraints <= allowed_violation(sizes, ranges.constraints))
    hard = xp.where(outside, np.inf, -np.inf)
    least = -xp.where(soft, model.constraints + ROUNDING * sizes, hard).max(0)
    return Margin(
        xp.where(xp.isfinite(least), least, -np.inf),
        xp.where(xp.isfinite(most), most, np.inf),
        rounding,
    )


def _fall(slope: Array, candidate: Candidate) -> Array:
    point, lower, upper = candidate.point, candidate.lower, candidate.upper
    return total(namespace(slope).maximum(slope * (point - lower), slope * (point - upper)))
