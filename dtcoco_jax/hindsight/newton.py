"""One predictor-corrector step of a primal-dual interior-point method, in each lane.

The problem is  min f(x)  subject to  g(x) + s = 0, s ≥ 0  and the box. Iterates stay inside the
box, but need not be feasible, so the feasible set needs no interior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .evaluator import Model
from .linear_algebra import (
    Array,
    factorise,
    namespace,
    numpy_solver,
    packed,
    products,
    times,
    total,
    transposed,
    transposed_times,
    weighted_gram,
)

_KKTSolve = Callable[[Array, Array], tuple[Array, Array, Array]]


class Iterate(NamedTuple):
    point: Array
    lower_multipliers: Array
    upper_multipliers: Array
    slacks: Array
    multipliers: Array


class Step(NamedTuple):
    direction: Iterate
    length: Array
    allowed_bend: Array  # how far the Lagrangian's slope may rise along a whole step
    distance: Array  # from the optimum, in units of the loss: complementarity plus residuals
    next_distance: Array  # a forecast


def newton_step(
    model: Model, iterate: Iterate, box: tuple[Array, Array], cautious: Array, pairs: Array
) -> Step:
    """Mehrotra's step or, if `cautious`, a short one without his second-order term.

    `pairs` is the `pair_table` of a Jacobian that all lanes share, or None.
    """
    xp = namespace(iterate.point)
    point, low, high, slacks, multipliers = iterate
    lower, upper = box
    free = xp.where(upper > lower, 1.0, 0.0)
    # Rounding can put the point on a bound. The multipliers of a fixed coordinate stay 0.
    resolution = 1e-17 * abs(point) + 1e-150
    above, below = point - lower + resolution, upper - point + resolution
    per_above, per_below = free / above, free / below
    looseness = slacks / multipliers
    solve = kkt_solver(model, low * per_above + high * per_below, looseness, free, pairs)
    slope = model.gradient + transposed_times(model.jacobian, multipliers)
    complementarity = total(low * above + high * below) + total(slacks * multipliers)
    residuals = total(abs(slope - low + high) * xp.minimum(above, below)) + total(
        multipliers * abs(model.constraints + slacks)
    )

    # The predictor aims at complementarity 0. Where it changes a slack by a share r of its value,
    # it changes the multiplier by a share -(1 + r).
    move, change, _ = solve(-slope, model.constraints)
    rates = (move * per_above, -move * per_below, change / multipliers)
    spread = xp.maximum(abs(rates[0] + 0.5), abs(rates[1] + 0.5)).max(0)
    length = 1 / xp.maximum(xp.maximum(spread, abs(rates[2] + 0.5).max(0)) + 0.5, 1)
    missed_low = low * move * (1 + rates[0])
    missed_high = -high * move * (1 + rates[1])
    missed = slacks * change * (1 + rates[2])
    second_order = (total(missed_low + missed_high) + total(missed)) / complementarity
    share = xp.clip(1 - length - length**2 * second_order, 0, 1) ** 3

    # If complementarity fell far below the residuals, iterates would jam against the boundary.
    least = xp.where(cautious, 0.3, 1e-2) * xp.minimum(residuals / complementarity, 2)
    share = xp.maximum(share, xp.maximum(least, xp.where(cautious, 0.2, 1e-4)))
    target = share * complementarity / (2 * free.sum() + len(slacks))
    trust = xp.where(cautious, 0, xp.minimum(1, 2 * length) ** 2)
    aim_low = (target + trust * missed_low) * per_above
    aim_high = (target + trust * missed_high) * per_below
    aim = (target + trust * missed) / multipliers
    move, change, force = solve(aim_low - aim_high - slope, model.constraints + aim)
    direction = Iterate(
        move,
        aim_low - low * (1 + move * per_above),
        aim_high - high * (1 - move * per_below),
        aim - slacks - looseness * change,
        change,
    )

    in_box = xp.maximum(
        xp.maximum(-move * per_above, move * per_below),
        -xp.minimum(
            direction.lower_multipliers / (low + (1 - free)),
            direction.upper_multipliers / (high + (1 - free)),
        ),
    )
    in_rows = -xp.minimum(direction.slacks / slacks, change / multipliers)
    to_boundary = xp.where(cautious, 0.9, xp.clip(1 - share, 0.99, 0.9999))
    length = 1 / xp.maximum(xp.maximum(in_box.max(0), in_rows.max(0)) / to_boundary, 1)
    distance = complementarity + residuals
    forecast = (1 - length) * distance + length * share * complementarity
    # A quadratic would bend by move · force. Far more means an overshoot.
    allowed_bend = 1.5 * total(move * force) + 0.1 * complementarity
    return Step(direction, length, allowed_bend, distance, forecast)


def kkt_solver(
    model: Model, barrier: Array, looseness: Array, free: Array, pairs: Array
) -> _KKTSolve:
    """Solves  M dx + Jᵀ dλ = a,  J dx - looseness · dλ = -b,  where M = H + diag(barrier).

    The solver returns dx, dλ and M dx. It works through the C×C Schur complement.
    """
    xp = namespace(barrier)
    jacobian = model.jacobian
    if hasattr(jacobian, "solver"):
        return jacobian.solver(barrier, looseness, free)  # type: ignore[no-any-return]
    if model.hessian.ndim == 3 and xp is np:
        return _whole_solver(model, barrier, looseness, free)
    if model.hessian.ndim == 2:
        inverse = free / (xp.maximum(model.hessian, 0) + barrier + (1 - free))
        schur = weighted_gram(jacobian, inverse, pairs)

        def divide(force: Array) -> Array:
            return inverse * force
    else:
        solve_free = factorise(packed(model.hessian), barrier + (1 - free))
        columns = transposed(jacobian) * xp.broadcast_to(free, barrier.shape)[:, None]
        schur = packed(products(jacobian, solve_free(columns)))

        def divide(force: Array) -> Array:
            return solve_free(free * force)

    solve_schur = factorise(schur, looseness)

    def solve(force: Array, excess: Array) -> tuple[Array, Array, Array]:
        change = solve_schur(times(jacobian, divide(force)) + excess)
        force = force - transposed_times(jacobian, change)
        return divide(force), change, force

    return solve


def _whole_solver(model: Model, barrier: Array, looseness: Array, free: Array) -> _KKTSolve:
    """The same system in one piece, which stays accurate where a dense H is singular."""
    size = len(barrier)
    jacobian = model.jacobian if model.jacobian.ndim == 2 else np.moveaxis(model.jacobian, -1, 0)
    jacobian = jacobian * free.T
    diagonal = np.vstack([barrier + (1 - free), -looseness]).T
    order = np.arange(diagonal.shape[1])
    matrices = np.zeros((*diagonal.shape, len(order)))
    matrices[:, :size, :size] = np.moveaxis(model.hessian, -1, 0)
    matrices[:, order, order] += diagonal
    matrices[:, size:, :size], matrices[:, :size, size:] = jacobian, jacobian.swapaxes(-1, -2)
    solve_whole = numpy_solver(matrices)

    def solve(force: Array, excess: Array) -> tuple[Array, Array, Array]:
        move, change = np.split(solve_whole(np.vstack([free * force, -excess])), [size])
        return move, change, force - transposed_times(model.jacobian, change)

    return solve
