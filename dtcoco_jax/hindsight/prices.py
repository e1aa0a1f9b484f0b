"""A quick attempt on P1 where every variable has a curvature of its own, and the domain is a box.

Given a price for each constraint, the least of a quadratic model is then one clipped division.
So each Newton step only has to find C prices. Nothing here is trusted: the answer needs its
certificate, and the interior-point method takes over without one.
"""

import numpy as np

from ..backends import stop_if_cancelled
from .coupled import by_slot
from .evaluator import Evaluator, Model
from .interior_point import Found
from .linear_algebra import numpy_solver, times, transposed_times
from .starts import FAST

_NEWTON_STEPS = 16
_PRICE_STEPS = 60
_SETTLED = 1e-7
"""A move of this share of the box leaves an error of about its square."""
_ROUNDING = 1e-13


def by_prices(evaluator: Evaluator) -> Found | None:
    """As `coupled_batch` lays it out; None where the method does not suit, or does not settle."""
    if evaluator.dense or not evaluator.soft.all():
        return None
    (lower, upper), initial, centre = evaluator.places
    horizon = evaluator.horizon
    points = np.repeat(initial + FAST.inwards * (centre - initial), horizon, 1)
    prices = np.zeros(evaluator.constraint_count)
    move = old_gradient = np.zeros_like(points)
    for _ in range(_NEWTON_STEPS):
        stop_if_cancelled()
        model = by_slot(evaluator, points, np.repeat(prices[:, None], horizon, 1), 1.0)
        curvature = np.where(upper > lower, model.hessian, 1)
        # A loss that is not convex is left to the method that reports it.
        bend = np.sum((model.gradient - old_gradient) * move, 0)
        if not (np.all(curvature > 0) and np.all(bend >= -_ROUNDING * abs(model.loss))):
            return None
        step = _newton_step(model, 1 / curvature, (lower - points, upper - points), prices)
        if step is None:
            return None
        prices, move = step
        points = np.clip(points + move, lower, upper)
        old_gradient = model.gradient
        if np.all(abs(move) <= _SETTLED * (upper - lower)):
            return Found(points.reshape(-1, 1), horizon * prices[:, None])
    return None


def _newton_step(
    model: Model, softness: np.ndarray, room: tuple[np.ndarray, np.ndarray], prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The prices and the move that solve the quadratic model, by damped steps up its dual.

    None if those do not end, as where the model is infeasible.
    """
    jacobian = model.jacobian
    means = model.constraints.mean(1)
    scale = abs(means) + _mean_product(abs(jacobian), room[1] - room[0])
    stiffest = np.diag(_gram(jacobian, softness))

    def answer(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        move = np.subtract(-transposed_times(jacobian, prices[:, None]), model.gradient)
        move *= softness
        np.minimum(np.maximum(move, room[0], out=move), room[1], out=move)
        return move, means + _mean_product(jacobian, move)

    move, excess = answer(prices)
    damping = 1e-4 if prices.any() else 1.0
    for _ in range(_PRICE_STEPS):
        binds = ((prices > 0) | (excess > 0)) & (stiffest > 0)
        if not np.any(binds & (abs(excess) > _ROUNDING * scale)):
            return prices, move
        inside = (room[0] < move) & (move < room[1])
        matrix = _gram(jacobian, softness * inside) + np.diag(damping * stiffest)
        trial = prices.copy()
        trial[binds] += numpy_solver(matrix[np.ix_(binds, binds)][None])(excess[binds, None])[:, 0]
        trial = np.maximum(trial, 0)
        trial_move, trial_excess = answer(trial)
        # The trapezoid rule gives the dual's gain, which its values would lose to rounding.
        if (excess + trial_excess) @ (trial - prices) > 0:
            prices, move, excess = trial, trial_move, trial_excess
            damping = max(damping / 30, 1e-10)
        else:
            damping *= 10
    return None


def _mean_product(jacobian: np.ndarray, moves: np.ndarray) -> np.ndarray:
    shared = jacobian.ndim == 2
    return np.asarray(jacobian @ moves.mean(1) if shared else times(jacobian, moves).mean(1))


def _gram(jacobian: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean over the slots of J diag(weights) Jᵀ."""
    if jacobian.ndim == 2:
        return np.asarray(jacobian * weights.mean(1) @ jacobian.T)
    return np.tensordot(jacobian * weights, jacobian, ((1, 2), (1, 2))) / weights.shape[1]
