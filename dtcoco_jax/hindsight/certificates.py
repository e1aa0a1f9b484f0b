"""What a point x in the box and multipliers λ ≥ 0 prove, however they were found.

A convex function lies above its tangent, and a tangent's minimum over a box is explicit. So, with
fall(v) = max over the box of v·(x - y), every feasible y has

    f(y) ≥ f(x) + λ·g(x) - fall(∇f(x) + ∇g(x)ᵀλ)        and        0 ≥ λ·g(x) - fall(∇g(x)ᵀλ).

The first bounds the optimum from below. Where the second fails, there is no feasible y.

An answer is accepted within these tolerances:

- The gap is 1e-7 of the loss, or of its range if that is smaller. After the last attempt it may be
  ten times that, and for one slot 1e-6 of the mean loss will also do.
- Where the losses cancel, a tenth of the sum of their sizes stands for the loss.
- Where they are 0 but for rounding, the gap is 1e-12, plus what rounding does to the proof.
- Each constraint holds to 1e-9 of the size of its terms, plus 1e-12.

The 1e-12 shrinks for a function whose range is below 1.
"""

from typing import NamedTuple

import numpy as np

from .evaluator import Model
from .linear_algebra import Array, namespace, times, total, transposed_times

GAP_TOLERANCE = 1e-7
"""What a solve must reach, as a share of its loss."""
LAST_TOLERANCE = 1e-6
"""What is accepted once every attempt has failed to reach that."""
NEAR_ZERO = 0.1
"""A sum of losses counts as at least this share of the sum of their sizes."""
FEASIBILITY_TOLERANCE = 1e-9
# For an optimum or a constraint whose terms are all 0, where no relative test can pass.
ABSOLUTE_TOLERANCE = 1e-12
ROUNDING = 1e-14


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
    xp = namespace(ranges)
    # In a narrow box far from 0, the terms are large beside all that a decision can change.
    narrow = FEASIBILITY_TOLERANCE * ranges + 10 * ROUNDING * sizes
    relative = xp.minimum(FEASIBILITY_TOLERANCE * sizes, narrow)
    return relative + ABSOLUTE_TOLERANCE * xp.minimum(ranges, 1)


def allowed_gap(loss: Array, size: Array, span: Array, rounding: tuple[Array, Array]) -> Array:
    """For a loss that varies by `span` over the box, and whose slots' sizes add up to `size`.

    The span never loosens the test. `rounding` is what floats can do to the loss and to its gap,
    and counts only where the losses are all 0 but for that.
    """
    xp = namespace(loss)
    # A constant added to the loss must not loosen the test either.
    relative = GAP_TOLERANCE * xp.minimum(xp.maximum(abs(loss), NEAR_ZERO * size), span)
    least = ABSOLUTE_TOLERANCE * xp.minimum(span, 1)
    of_zero = least + xp.minimum(rounding[0] + rounding[1], ABSOLUTE_TOLERANCE * span)
    # A loss that hardly varies is known to its last digits, and no better.
    return xp.where(size <= least + rounding[0], of_zero, relative + ROUNDING * size)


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
    rounding = (
        ROUNDING * total(abs(point) * steepness),
        ROUNDING * total(abs(point * curvature) * width),
    )
    size = abs(model.loss) if model.size is None else model.size
    most = allowed_gap(model.loss, size, ranges.loss + total(width * steepness), rounding)
    allowed = allowed_violation(term_sizes(model, point), ranges.constraints)
    error = xp.maximum(gap / most, (model.constraints / allowed).max(0))
    return gap, xp.where(xp.isfinite(error + most + model.loss), error, np.inf)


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
