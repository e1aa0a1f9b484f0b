"""Clarabel's step for a sparse programme's quadratic model, in units that make it well scaled."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .duals import reach
from .programme import Linearisation, Programme

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TOLERANCE = 1e-12
_HASTY_REGULARISATION = 1e-10


class Units(NamedTuple):
    loss: np.ndarray
    """For each part."""
    columns: np.ndarray


class Step(NamedTuple):
    move: np.ndarray
    """Of the decisions."""
    multipliers: np.ndarray
    infeasible: bool
    """Clarabel's opinion. The multipliers are then its evidence, and there is no move."""


def box_units(programme: Programme, at: Linearisation, hessian: "csr_array") -> Units:
    """For a first step, which may cross the whole box."""
    moves = reach(programme, at, programme.upper - programme.lower)
    changes = abs(at.gradient) * moves + hessian.diagonal() * moves**2
    loss = programme.over_columns(changes)
    return Units(np.where(loss > 0, loss, 1), moves)


def local_units(
    programme: Programme,
    at: Linearisation,
    hessian: "csr_array",
    multipliers: np.ndarray,
    loss: np.ndarray,
) -> Units:
    """A unit of any variable changes the terms of the Lagrangian by at most `loss`."""
    unit = loss[programme.column_part]
    prices = programme.chain.prices(at.gradient + at.jacobian.T @ multipliers)
    pull = abs(at.gradient) + abs(at.jacobian).T @ abs(multipliers)
    pull += abs(programme.equalities).T @ abs(prices)
    most = np.fmin(unit / pull, np.sqrt(unit / hessian.diagonal()))
    moves = np.fmin(programme.upper - programme.lower, most[: programme.decisions])
    return Units(loss, np.fmin(reach(programme, at, moves), most))


def conic_step(
    programme: Programme,
    at: Linearisation,
    hessian: "csr_array",
    units: Units,
    parts: np.ndarray,
    hasty: bool = False,
) -> Step:
    """For the marked parts. The others get no move and no multipliers.

    A `hasty` step does not refine its linear solves, which are about half of Clarabel's work.
    """
    import clarabel
    from scipy import sparse

    count = programme.decisions
    columns = np.flatnonzero(parts[programme.column_part] & (units.columns > 0))
    rows = np.flatnonzero(parts[programme.row_part])
    rows = rows[np.argsort(programme.cones[rows] != 0, kind="stable")]
    scale = units.columns[columns]
    # A part's loss has its own unit, so that a large one does not drown the others.
    per_loss = scale / units.loss[programme.column_part[columns]]
    # Spread over many slots, each one's terms would sink into Clarabel's regularisation.
    terms = np.maximum(abs(at.gradient[columns]), hessian.diagonal()[columns] * scale) * per_loss
    boost = 1 / np.clip(terms.max(initial=0), programme.parts / len(programme.slot_part), 1)
    per_loss *= boost
    quadratic = hessian[columns][:, columns] * per_loss[:, None] * scale

    moved = columns[columns < count]
    bounds = sparse.eye_array(len(moved), len(columns), format="csr")
    own = (at.jacobian - programme.ownership)[rows][:, columns]
    states = columns[(count <= columns) & (columns < programme.arguments)] - count
    equalities = programme.equalities[states][:, columns]
    matrix = sparse.vstack([equalities, bounds, -bounds, own], format="csr")
    matrix.data *= scale[matrix.indices]
    rooms = [
        np.zeros(len(states)),
        (programme.upper - at.point[:count])[moved],
        (at.point[:count] - programme.lower)[moved],
    ]
    room = np.concatenate([*rooms, -at.values[rows]])
    row_of_entry = np.repeat(np.arange(len(room)), np.diff(matrix.indptr))
    row_units = abs(room)
    np.maximum.at(row_units, row_of_entry, abs(matrix.data))
    lengths = programme.cones[rows][programme.cones[rows] > 0]
    linear = len(room) - lengths.sum()
    if len(lengths):
        shared = np.maximum.reduceat(row_units[linear:], np.cumsum(lengths) - lengths)
        row_units[linear:] = np.repeat(shared, lengths)
    # A row of zeros would leave the programme no interior.
    room[:linear][row_units[:linear] == 0] = 1
    row_units[row_units == 0] = 1
    matrix.data /= row_units[row_of_entry]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_feas = settings.tol_gap_rel = _TOLERANCE
    settings.tol_gap_abs = _TOLERANCE * boost
    if hasty:
        settings.iterative_refinement_enable = False
        settings.static_regularization_constant = _HASTY_REGULARISATION
    cones = [clarabel.ZeroConeT(len(states)), clarabel.NonnegativeConeT(linear - len(states))]
    cones += map(clarabel.SecondOrderConeT, lengths)
    found = clarabel.DefaultSolver(
        sparse.triu(quadratic, format="csc"),
        at.gradient[columns] * per_loss,
        matrix.tocsc(),
        room / row_units,
        cones,
        settings,
    ).solve()
    statuses = clarabel.SolverStatus
    if hasty and found.status not in (statuses.Solved, statuses.AlmostSolved):
        return conic_step(programme, at, hessian, units, parts)

    multipliers = np.zeros(programme.shape[0])
    scaled = (np.array(found.z) / row_units)[len(states) + 2 * len(moved) :]
    multipliers[rows] = scaled * units.loss[programme.row_part[rows]] / boost
    infeasible = found.status in (statuses.PrimalInfeasible, statuses.AlmostPrimalInfeasible)
    move = np.zeros(count)
    if not infeasible:
        move[moved] = np.nan_to_num(np.array(found.x) * scale)[: len(moved)]
    return Step(move, multipliers, infeasible)
