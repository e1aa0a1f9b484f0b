"""Removes the last of the Lagrangian's slope, which a certificate multiplies by the box's width.

It is one linear solve. Its error is a share of that slope, where a solver's is a share of the loss.
"""

from typing import TYPE_CHECKING

import numpy as np

from .conic import Units
from .duals import balanced, reach
from .programme import Linearisation, Programme

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_RIDGE = 1e-13
_STIFFEST = 1e30


def polished(
    programme: Programme,
    at: Linearisation,
    hessian: "csr_array",
    multipliers: np.ndarray,
    units: Units,
) -> tuple[np.ndarray, np.ndarray]:
    """A move of every column and new multipliers, with which binding rows go on binding."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count = programme.decisions
    matrix = at.jacobian - programme.ownership
    slope = at.gradient + matrix.T @ multipliers
    slope += programme.equalities.T @ programme.chain.prices(slope)
    point = at.point[:count]
    # A slope that presses against a near bound costs nothing, and may stay.
    room = np.where(slope[:count] > 0, point - programme.lower, programme.upper - point)
    barrier = np.zeros(len(slope))
    barrier[:count] = abs(slope[:count]) / np.maximum(room, 1e-300)

    slacks = abs(at.values)
    strengths = multipliers.copy()
    in_vector = programme.cones < 0
    if in_vector.any():  # a norm's multipliers are free to change only at its tip
        owners = programme.owners[in_vector]
        lengths = np.sqrt(np.bincount(owners, multipliers[in_vector] ** 2))[owners]
        strengths[in_vector] = (programme.ownership.T @ multipliers)[owners] - lengths
        slacks[in_vector] = at.point[owners]

    # The states' equalities are further rows, which always bind.
    own = len(slacks)
    matrix = sparse.vstack([matrix, programme.equalities], format="csr")
    further = (0, matrix.shape[0] - own)
    slacks = np.pad(slacks, further)
    strengths = np.pad(strengths, further, constant_values=1)
    row_loss = units.loss[np.pad(programme.row_part, further)]
    row_units = abs(matrix) @ units.columns
    row_units = np.where(row_units > 0, row_units, 1)
    per_loss = units.columns / units.loss[programme.column_part]
    looseness = slacks * row_loss / (abs(strengths) * row_units**2)
    stiffness = barrier * per_loss * units.columns
    widths = reach(programme, at, programme.upper - programme.lower)
    ridge = _RIDGE * np.fmin(units.columns / widths, 1)
    quadratic = hessian * per_loss[:, None] * units.columns
    ridge += 1e-15 * quadratic.diagonal()
    scaled = matrix * units.columns / row_units[:, None]
    system = sparse.block_array(
        [
            [quadratic + sparse.diags_array(np.fmin(stiffness, _STIFFEST) + ridge), scaled.T],
            [scaled, sparse.diags_array(-np.fmin(looseness, _STIFFEST) - _RIDGE)],
        ],
        format="csc",
    )
    right = np.append(-slope * per_loss, np.zeros(len(slacks)))
    try:
        found = splu(system, diag_pivot_thresh=1e-3).solve(right)
    except RuntimeError:  # it is singular
        return np.zeros(len(slope)), multipliers
    change = (found[len(slope) :] * row_loss / row_units)[:own]
    return found[: len(slope)] * units.columns, balanced(programme, at, multipliers + change)
