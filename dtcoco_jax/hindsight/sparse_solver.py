"""Solves a sparse programme by a sequence of Clarabel's steps, each followed by a certificate.

One step solves a linear or quadratic programme. Further ones follow other curves, as Newton's
method does, and refine an answer in units that suit it better.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..backends import stop_if_cancelled
from .conic import Step, box_units, conic_step, local_units
from .duals import balanced, prove, reach, refutes
from .epigraph import epigraph_of
from .evaluator import Evaluator
from .outcome import Outcome, Proof
from .polish import polished
from .programme import Kind, Linearisation, Programme, lanes_for

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_STEPS = 80
_MOST_RETREATS = 30
_PATIENCE = 4
"""A part is given up after this many steps that improve neither its loss nor its proof."""
_LEAST_PRICE = 1e-6
_ZOOM = 1e-6
"""The loss's unit shrinks by at most this factor in a step."""


def solve_slots(evaluator: Evaluator, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Outcome]]:
    """Some slots at a time, each with a decision of its own. A slot may come up twice."""
    epigraph = epigraph_of(evaluator)
    kind = Kind(one_decision=False, long_term=False)
    count = lanes_for(evaluator, epigraph, kind)
    for batch in np.split(indices, range(count, len(indices), count)):
        outcome = _solve(Programme(evaluator, epigraph, kind, batch))
        yield batch, outcome
        # One hard slot can spoil the steps of all that were solved with it.
        failures = 0
        for alone in batch[outcome.open & (len(batch) > 1), None]:
            again = _solve(Programme(evaluator, epigraph, kind, alone))
            yield alone, again
            failures = failures + 1 if again.open[0] else 0
            if failures == _PATIENCE:
                break


def solve_whole(evaluator: Evaluator, kind: Kind) -> Outcome:
    """A benchmark that joins all slots."""
    everywhere = np.arange(evaluator.horizon)
    return _solve(Programme(evaluator, epigraph_of(evaluator), kind, everywhere))


def _solve(programme: Programme) -> Outcome:
    """With a row for each of the programme's slots."""
    _, initial, centre = programme.evaluator.places
    columns = programme.decision_columns[: 1 if programme.kind.one_decision else None]
    slots = len(programme.slot_part)
    outcome = Outcome.unknown(programme.evaluator, slots, programme.parts, len(columns))
    at = programme.linearise(programme.spread(initial))
    if not at.usable.all():  # as at the edge of a logarithm's domain
        at = programme.linearise(programme.spread(initial + 0.35 * (centre - initial)))
    multipliers = balanced(programme, at, np.zeros(programme.shape[0]))
    going = at.usable.copy()
    patience = _Patience(programme.parts)
    unit = None
    for _ in range(_MOST_STEPS):
        stop_if_cancelled()
        hessian = programme.hessian(at, _with_least_prices(programme, at, multipliers, unit))
        going &= ~_is_concave(programme, hessian)
        if not going.any():
            break
        if unit is None:
            units = box_units(programme, at, hessian)
        else:
            units = local_units(programme, at, hessian, multipliers, unit)
        hasty = programme.kind.linked and unit is None
        step = conic_step(programme, at, hessian, units, going, hasty)
        if step.infeasible:
            refuted = going & refutes(programme, at, step.multipliers)
            outcome.infeasible |= refuted
            going &= ~refuted
            if not refuted.any():  # the units may be too small for the way that is left
                going &= unit is not None and patience.lasts(moving=False)
                unit = None
            continue

        at, gain = _advance(programme, at, step, units.loss)
        multipliers = balanced(programme, at, step.multipliers)
        size = programme.over_slots(abs(at.by_slot[:, 0]))
        unit = np.maximum(np.maximum(size, abs(gain)), _ZOOM * units.loss)
        ripe = (going & (abs(gain) <= 1e-4 * size + 1e-9 * units.loss)).any()
        for place, proof in _proofs(programme, at, multipliers, hessian, unit if ripe else None):
            outcome.offer(proof, place.point[columns], place.by_slot[:, 0], place.by_slot[:, 1:])
            patience.note("gap", proof.gap)
            if not (going & outcome.open).any():
                return outcome
        violations = np.where(programme.owners < 0, np.maximum(at.values, 0), 0)
        patience.note("violation", programme.over_rows(violations))
        moving = (abs(gain) > 1e-7 * size) | (unit < 0.1 * units.loss)
        going &= outcome.open & at.usable & patience.lasts(moving)
        if not going.any():
            break
    return outcome


class _Patience:
    """Counts the steps for which each part has stood still."""

    def __init__(self, parts: int) -> None:
        self._idle = np.zeros(parts, int)
        self._least: dict[str, np.ndarray] = {}

    def note(self, name: str, shortfall: np.ndarray) -> None:
        """The count starts again where this is half of the least so far."""
        shortfall = np.where(shortfall > 0, shortfall, np.inf)
        least = self._least.get(name, np.inf)
        self._idle[shortfall < 0.5 * least] = 0
        self._least[name] = np.minimum(least, shortfall)

    def lasts(self, moving: np.ndarray | bool) -> np.ndarray:
        self._idle += np.logical_not(moving)
        return self._idle < _PATIENCE


def _is_concave(programme: Programme, hessian: "csr_array") -> np.ndarray:
    """For each part, whether a coordinate shows it. The smooth solver then names the fault."""
    curvature = hessian.diagonal()
    rounding = 1e-9 * programme.over_columns(abs(curvature))[programme.column_part]
    return programme.over_columns(curvature < -rounding) > 0


def _with_least_prices(
    programme: Programme, at: Linearisation, multipliers: np.ndarray, unit: np.ndarray | None
) -> np.ndarray:
    """A curved constraint without a price has no curvature, and steps would go on crossing it."""
    if unit is None or not programme.epigraph.curved:
        return multipliers
    moves = reach(programme, at, programme.upper - programme.lower)
    ranges = abs(at.values) + abs(at.jacobian) @ moves
    shares = unit / programme.over_rows(programme.owners < 0)
    prices = _LEAST_PRICE * shares[programme.row_part] / ranges
    priced = (programme.owners < 0) & (ranges > 0)
    return balanced(programme, at, np.where(priced, np.fmax(multipliers, prices), multipliers))


def _proofs(
    programme: Programme,
    at: Linearisation,
    multipliers: np.ndarray,
    hessian: "csr_array",
    unit: np.ndarray | None,
) -> Iterator[tuple[Linearisation, Proof]]:
    """Points with their proofs, the cheapest first. With the loss's `unit`, polished ones too."""
    yield at, prove(programme, at, multipliers, hessian)
    yield at, prove(programme, at, _rounded(programme, at, multipliers), hessian)
    if unit is None:
        return
    units = local_units(programme, at, hessian, multipliers, unit)
    move, multipliers = polished(programme, at, hessian, multipliers, units)
    if programme.epigraph.quadratic:
        yield at, prove(programme, at, multipliers, programme.hessian(at, multipliers), move)
    else:
        moved = (at.point + np.nan_to_num(move))[: programme.decisions]
        at = programme.linearise(np.clip(moved, programme.lower, programme.upper))
        yield at, prove(programme, at, balanced(programme, at, multipliers), hessian)


def _advance(
    programme: Programme, at: Linearisation, step: Step, unit: np.ndarray
) -> tuple[Linearisation, np.ndarray]:
    """As far along the step as lowers the loss plus a fine for violations; and by how much."""
    fines = 1.5 * np.where(programme.owners < 0, step.multipliers, 0)

    def merit(at: Linearisation) -> np.ndarray:
        fine = programme.over_rows(fines * np.maximum(at.values, 0))
        return programme.over_slots(at.by_slot[:, 0]) + fine

    start = at.point[: programme.decisions]
    before = merit(at)
    lengths = np.ones(programme.parts)
    for retreats in range(_MOST_RETREATS):
        moved = start + lengths[programme.column_part[: len(start)]] * step.move
        reached = programme.linearise(np.clip(moved, programme.lower, programme.upper))
        gain = before - merit(reached)
        worse = at.usable & ~(reached.usable & (gain >= -1e-9 * unit))
        if not worse.any():
            break
        lengths[worse] *= 0.5 if retreats < 4 else 0.1
    return reached, gain


def _rounded(programme: Programme, at: Linearisation, multipliers: np.ndarray) -> np.ndarray:
    """With no prices, and each kink's weight on one piece or evenly on both.

    An optimum of exactly 0 mostly has such a proof, which a solver's multipliers only approach.
    """
    factors = (programme.ownership.T @ multipliers)[programme.owners]
    halves = np.round(2 * multipliers / factors)
    return balanced(programme, at, np.where(programme.owners < 0, 0, halves * factors))
