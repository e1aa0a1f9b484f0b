"""What a point x in the box and multipliers λ ≥ 0 prove, however they were found.

A convex function lies above its tangent, and a tangent's minimum over a box is explicit. So, with
fall(v) = max over the box of v·(x - y), every feasible y has

    f(y) ≥ f(x) + λ·g(x) - fall(∇f(x) + ∇g(x)ᵀλ)        and        0 ≥ λ·g(x) - fall(∇g(x)ᵀλ).

The first bounds the optimum from below. Where the second fails, there is no feasible y.
"""

from typing import NamedTuple

from .lanes import Array, namespace, times, total, transposed_times
from .oracle import Model

GAP_TOLERANCE = 1e-7
FEASIBILITY_TOLERANCE = 1e-9
# For an optimum or a constraint whose terms are all 0, where no relative test can pass.
ABSOLUTE_TOLERANCE = 1e-12
ROUNDING = 1e-14


class Ranges(NamedTuple):
    """Roughly how much f and each g^c vary over the box."""

    loss: Array
    constraints: Array


class Certificate(NamedTuple):
    gap: Array  # f(x) is at most this far above the optimum
    error: Array  # the gap or the violation, whichever is worse, over its tolerance
    least_margin: Array  # max_y min_c -g^c(y) is at least this
    most_margin: Array  # and at most this; below 0, it proves that no point is feasible
    margin_rounding: Array


def term_sizes(model: Model, point: Array) -> Array:
    """The size of the terms that add up to each g^c(x)."""
    return abs(model.constraints) + times(abs(model.jacobian), abs(point))


def allowed_violation(sizes: Array, ranges: Array) -> Array:
    return FEASIBILITY_TOLERANCE * sizes + ABSOLUTE_TOLERANCE * namespace(sizes).minimum(ranges, 1)


def certify(
    model: Model, point: Array, multipliers: Array, lower: Array, upper: Array, ranges: Ranges
) -> Certificate:
    xp = namespace(point)
    width, values = upper - lower, model.constraints

    def fall(slope: Array) -> Array:
        return total(xp.maximum(slope * (point - lower), slope * (point - upper)))

    pull = transposed_times(model.jacobian, multipliers)
    # |g| in place of -g also charges for what a violation within tolerance could have saved.
    gap = total(multipliers * abs(values)) + fall(model.gradient + pull)
    curvature = model.hessian if model.hessian.ndim == 2 else xp.diagonal(model.hessian).T
    # A constant added to the loss must not loosen the test.
    size = xp.minimum(abs(model.loss), ranges.loss + total(abs(model.gradient) * width))
    last_digits = total(abs(point) * (1e3 * abs(model.gradient) + abs(curvature) * width))
    allowed_gap = (
        GAP_TOLERANCE * size
        + ABSOLUTE_TOLERANCE * xp.minimum(ranges.loss, 1)
        + xp.minimum(ROUNDING * last_digits, ABSOLUTE_TOLERANCE * ranges.loss)
    )
    sizes = term_sizes(model, point)
    violation = (values / allowed_violation(sizes, ranges.constraints)).max(0)
    error = xp.maximum(gap / allowed_gap, violation)

    weight = total(multipliers)
    rounding = ROUNDING * total(multipliers * (sizes + times(abs(model.jacobian), width))) / weight
    most = (fall(pull) - total(multipliers * values)) / weight + rounding
    least = -(values + ROUNDING * sizes).max(0)
    # Maxima on XLA's CPU backend can drop a NaN; a sum cannot.
    defined = xp.isfinite(total(sizes))
    return Certificate(
        gap,
        xp.where(defined & xp.isfinite(model.loss + gap + allowed_gap), error, xp.inf),
        xp.where(defined, least, -xp.inf),
        xp.where(defined & xp.isfinite(most), most, xp.inf),
        rounding,
    )
