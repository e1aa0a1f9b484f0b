"""One predictor-corrector step of a primal-dual interior-point method, in each lane.

The problem is  min f(x)  subject to  g(x) + s = 0, s ≥ 0  and the box. Iterates stay inside the
box, but need not be feasible, so the feasible set needs no interior.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from .lanes import (
    Array,
    factorise,
    namespace,
    products,
    times,
    total,
    transposed,
    transposed_times,
    weighted_gram,
)
from .oracle import Model

_TO_BOUNDARY = 0.995


class Iterate(NamedTuple):
    """Slacks and their multipliers come in threes: lower bounds, upper bounds and constraints."""

    point: Array
    slacks: tuple[Array, ...]
    multipliers: tuple[Array, ...]


class Step(NamedTuple):
    direction: Iterate
    length: Array
    curvature: Array  # along the direction, barrier included
    complementarity: Array


def moved(iterate: Iterate, direction: Iterate, length: Array, box: tuple[Array, Array]) -> Iterate:
    xp = namespace(iterate.point)
    new = jax.tree.map(lambda old, change: old + length * change, iterate, direction)
    (lower, upper), (above, below, _) = box, new.slacks
    # Near a bound the slack has digits that the point has lost.
    near = 1e-3 * (upper - lower)
    point = xp.where(above < near, lower + above, xp.where(below < near, upper - below, new.point))
    return new._replace(point=xp.clip(point, lower, upper))


def newton_step(model: Model, iterate: Iterate, free: Array, cautious: Array) -> Step:
    """Mehrotra's step or, if `cautious`, a short one without his second-order term."""
    xp = namespace(iterate.point)
    slacks, multipliers = iterate.slacks, iterate.multipliers
    inverse_slacks = [1 / slack for slack in slacks]
    barrier = multipliers[0] * inverse_slacks[0] + multipliers[1] * inverse_slacks[1]
    solve = _kkt_solver(model, barrier, slacks[2] * (1 / multipliers[2]), free)
    slope = model.gradient + transposed_times(model.jacobian, multipliers[2])

    def towards(targets: list[Array]) -> tuple[Iterate, Array]:
        """The Newton direction to slack · multiplier = target, and its curvature."""
        low, high = (free * targets[i] * inverse_slacks[i] for i in (0, 1))
        shortfall = targets[2] / multipliers[2]
        move, change, force = solve(low - high - slope, model.constraints + shortfall)
        changes = (
            low - multipliers[0] * (1 + move * inverse_slacks[0]),
            high - multipliers[1] * (1 - move * inverse_slacks[1]),
            change,
        )
        loosening = shortfall - slacks[2] * (1 + change / multipliers[2])
        return Iterate(move, (move, -move, loosening), changes), total(move * force)

    def reach(direction: Iterate) -> Array:
        """1 / the length at which a slack or a multiplier would reach 0."""
        rates = [
            xp.maximum(
                -direction.slacks[i] * inverse_slacks[i],
                -direction.multipliers[i] / xp.where(multipliers[i] > 0, multipliers[i], 1),
            )
            for i in range(3)
        ]
        return xp.maximum(xp.maximum(rates[0], rates[1]).max(0), rates[2].max(0))

    def paired(left: tuple[Array, ...], right: tuple[Array, ...]) -> Array:
        return total(left[0] * right[0] + left[1] * right[1]) + total(left[2] * right[2])

    complementarity = paired(slacks, multipliers)
    predictor, _ = towards([0.0, 0.0, 0.0])
    length = 1 / xp.maximum(reach(predictor), 1)
    second_order = paired(predictor.slacks, predictor.multipliers)
    share = xp.clip(1 - length + length**2 * second_order / complementarity, 0, 1) ** 3

    # If complementarity fell far below the residuals, iterates would jam against the boundary.
    residuals = total(multipliers[2] * abs(model.constraints + slacks[2])) + total(
        free * abs(slope - multipliers[0] + multipliers[1]) * xp.minimum(slacks[0], slacks[1])
    )
    least = xp.where(cautious, 0.3, 1e-2) * xp.minimum(residuals / complementarity, 2)
    share = xp.maximum(share, xp.maximum(least, xp.where(cautious, 0.2, 1e-4)))
    target = share * complementarity / (2 * total(free) + len(slacks[2]))
    trust = xp.where(cautious, 0, xp.minimum(1, 2 * length) ** 2)
    pairs = zip(predictor.slacks, predictor.multipliers, strict=True)
    direction, curvature = towards([target - trust * slack * dual for slack, dual in pairs])
    length = 1 / xp.maximum(reach(direction) / xp.where(cautious, 0.9, _TO_BOUNDARY), 1)
    return Step(direction, length, curvature, complementarity)


def _kkt_solver(
    model: Model, barrier: Array, looseness: Array, free: Array
) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
    """Solves  M dx + Jᵀ dλ = a,  J dx - looseness · dλ = -b,  where M = H + diag(barrier).

    The solver returns dx, dλ and M dx. It works through the C×C Schur complement.
    """
    xp = namespace(barrier)
    jacobian = model.jacobian
    if model.hessian.ndim == 2:
        inverse = free / (xp.maximum(model.hessian, 0) + barrier + (1 - free))
        schur = weighted_gram(jacobian, inverse)

        def divide(force: Array) -> Array:
            return inverse * force
    else:
        solve_free = factorise(model.hessian, barrier + (1 - free))
        schur = products(jacobian, solve_free(transposed(jacobian) * free[:, None]))

        def divide(force: Array) -> Array:
            return solve_free(free * force)

    solve_schur = factorise(schur, looseness)

    def solve(force: Array, excess: Array) -> tuple[Array, Array, Array]:
        change = solve_schur(times(jacobian, divide(force)) + excess)
        force = force - transposed_times(jacobian, change)
        return divide(force), change, force

    return solve
