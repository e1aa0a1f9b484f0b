"""What multipliers prove about a sparse programme, however they were found.

If the multipliers of a kink's pieces add up to its factor, its u drops out of the Lagrangian. What
is left is a convex function of the decisions below the loss, and `certificates` applies to it.
States drop out too, since the chain carries their slope back to the decisions.
"""

from typing import TYPE_CHECKING

import numpy as np

from .certificates import ROUNDING, allowed_gap, allowed_violation
from .outcome import Proof
from .programme import Linearisation, Programme

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def balanced(
    programme: Programme, at: Linearisation, multipliers: np.ndarray, loss_weight: float = 1.0
) -> np.ndarray:
    """The multipliers in their cones, and scaled so that every u drops out."""
    in_vector = programme.cones < 0
    pieces = (programme.owners >= 0) & ~in_vector
    owners = programme.owners
    multipliers = np.where(np.isfinite(multipliers), multipliers, 0)
    multipliers = np.where(in_vector, multipliers, np.maximum(multipliers, 0))
    multipliers[pieces] += 1e-300
    shares = multipliers[pieces] / (programme.ownership.T @ multipliers)[owners[pieces]]
    # Each round settles the kinks that lie one level further in.
    for _ in range(programme.epigraph.depth):
        factors = loss_weight * at.gradient + at.jacobian.T @ multipliers
        multipliers[pieces] = shares * factors[owners[pieces]]
    if in_vector.any():
        owners = owners[in_vector]
        lengths = np.sqrt(np.bincount(owners, multipliers[in_vector] ** 2))[owners]
        multipliers[in_vector] *= np.fmin(factors[owners] / lengths, 1)
    return multipliers


def reach(programme: Programme, at: Linearisation, moves: np.ndarray) -> np.ndarray:
    """About how far every column moves, if the decisions move this far."""
    kinks = np.zeros(programme.shape[1] - programme.arguments)
    found = np.concatenate([moves, programme.chain.reach(moves), kinks])
    steepness = abs(at.jacobian)
    rows = programme.owners >= 0
    for _ in range(programme.epigraph.depth):
        np.maximum.at(found, programme.owners[rows], (steepness @ found)[rows])
    # A kink that cannot move still needs a unit, for its multipliers to be found.
    return np.where(found > 0, found, programme.ownership.T @ abs(at.values))


def prove(
    programme: Programme,
    at: Linearisation,
    multipliers: np.ndarray,
    hessian: "csr_array",
    shift: np.ndarray | None = None,
) -> Proof:
    """The multipliers must be `balanced`. Any recent Hessian will do, unless there is a `shift`.

    A quadratic's tangent is known at any shifted point, even one that no float can name.
    """
    curvature = abs(hessian.diagonal())
    count = programme.arguments
    constraints = programme.owners < 0
    # |g| in place of -g also charges for what a violation within tolerance could have saved.
    slack = multipliers * np.where(programme.cones == 0, abs(at.values), -at.values)
    slope = at.gradient + at.jacobian.T @ multipliers
    gap = np.maximum(programme.over_rows(slack), 0)
    if shift is not None:
        slope += hessian @ shift
        gap += abs(programme.over_columns(shift * (hessian @ shift))) / 2
    gap += _fall(programme, at, slope) + programme.dents(at, multipliers, 1.0)

    steepness = abs(at.jacobian)
    moves = reach(programme, at, programme.upper - programme.lower)
    width = moves[:count]
    span = programme.over_columns(abs(at.gradient) * moves + curvature * moves**2)
    pull = (abs(at.gradient) + steepness.T @ abs(multipliers))[:count]
    magnitudes = _magnitudes(programme, at)
    distance = magnitudes[:count]
    rounding = (
        ROUNDING * programme.over_columns(pull * distance),
        ROUNDING * programme.over_columns((0.1 * pull + curvature[:count] * distance) * width),
    )
    loss = programme.over_slots(at.by_slot[:, 0])
    size = programme.over_slots(abs(at.by_slot[:, 0]))
    error = gap / allowed_gap(loss, size, np.where(span > 0, span, 1), rounding)

    sizes = abs(at.values) + steepness @ magnitudes
    ranges = abs(at.values) + steepness @ moves
    broken = constraints & ~(at.values <= allowed_violation(sizes, ranges))
    serves = at.usable & (programme.over_rows(broken) == 0)
    sound = at.usable & np.isfinite(error)
    return Proof(loss, np.where(sound, gap, np.inf), np.where(sound, error, np.inf), serves)


def refutes(programme: Programme, at: Linearisation, multipliers: np.ndarray) -> np.ndarray:
    """For each part, whether the multipliers prove that no decision meets its constraints."""
    multipliers = balanced(programme, at, multipliers, loss_weight=0.0)
    moves = reach(programme, at, programme.upper - programme.lower)
    sizes = abs(at.values) + abs(at.jacobian) @ (_magnitudes(programme, at) + moves)
    least = programme.over_rows(multipliers * at.values - ROUNDING * abs(multipliers) * sizes)
    fall = _fall(programme, at, at.jacobian.T @ multipliers) + programme.dents(at, multipliers, 0.0)
    return at.usable & (least > fall)


def _magnitudes(programme: Programme, at: Linearisation) -> np.ndarray:
    """For each column, the size of the terms that add up to it."""
    found = abs(at.point)
    states = slice(programme.decisions, programme.arguments)
    found[states] = programme.chain.largest(found[states])
    return found


def _fall(programme: Programme, at: Linearisation, slope: np.ndarray) -> np.ndarray:
    point = at.point[: programme.decisions]
    slope = programme.chain.carried_back(slope)
    falls = np.maximum(slope * (point - programme.lower), slope * (point - programme.upper))
    return programme.over_columns(falls)
