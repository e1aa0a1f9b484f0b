"""A benchmark as one sparse programme: the slots' epigraphs, with their rows and columns joined.

Two tables say where each slot's variables and rows go. Slots that name one column share that
variable, and what slots put in one row is added up. That is all that tells the benchmarks apart.
The columns hold the decisions, then any states, and then the kinks' variables.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from .chain import Chain
from .epigraph import Context, Epigraph, Slot, dents, hessians, tangents
from .evaluator import Evaluator, require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BATCH_FLOATS = 2**22
_MOST_LANES = 256
_FLOATS_FOR_AN_ENTRY = 24
"""An entry of the matrix is held several times, here and in Clarabel's factors."""


class Kind(NamedTuple):
    one_decision: bool
    long_term: bool
    linked: bool = False
    """Whether a state ties each slot to the next."""

    @property
    def splits(self) -> bool:
        """Whether each slot is a problem of its own."""
        return not (self.one_decision or self.long_term or self.linked)


class Linearisation(NamedTuple):
    """The programme at a point, with each u at its level."""

    point: np.ndarray
    by_slot: np.ndarray
    """Each slot's loss, and then its constraints."""
    gradient: np.ndarray
    values: np.ndarray
    """Of the rows. A kink's pieces are less its u."""
    jacobian: "csr_array"
    """Of the rows, without the -1 of a piece's own u."""
    usable: np.ndarray
    """For each part, whether all is finite and no kink is concave."""


class Programme:
    """Of some slots. It falls into independent `parts`: one for each slot, or one in all."""

    def __init__(
        self, evaluator: Evaluator, epigraph: Epigraph, kind: Kind, slots: np.ndarray
    ) -> None:
        from scipy.sparse import csr_array

        self.evaluator = evaluator
        self.epigraph = epigraph
        self.kind = kind
        self._slots = slots
        count = len(slots)
        size = evaluator.size
        self._once = _once(epigraph, kind)
        self._row_once = np.repeat(self._once, epigraph.block_sizes)
        require_memory(6 * count * len(self._row_once), f"the kinks of {count} slots")
        self._lanes = lanes_for(evaluator, epigraph, kind)

        self.decision_columns = _places(count, np.full(size, kind.one_decision))
        self.decisions = int(self.decision_columns.max()) + 1
        """How many of the columns hold decisions."""
        self.chain = evaluator.chain or Chain.without_state(self.decisions)
        state_columns = self.decisions + _places(count, np.zeros(self.chain.size, bool))
        self.arguments = self.decisions + state_columns.size
        """How many hold decisions or states."""
        self._argument_columns = np.hstack([self.decision_columns, state_columns])
        kink_columns = self.arguments + _places(count, kind.one_decision & ~epigraph.kink_per_slot)
        self._columns = np.hstack([self._argument_columns, kink_columns])
        joined = self._row_once[1:].copy()
        joined[: evaluator.own_rows] |= kind.long_term
        self._rows = _places(count, joined)
        self.shape = (int(self._rows.max(initial=-1)) + 1, int(self._columns.max()) + 1)

        self.parts = count if kind.splits else 1
        self.slot_part = np.arange(count) % self.parts
        self.column_part = _scattered(self._columns, self.slot_part[:, None])
        self.row_part = _scattered(self._rows, self.slot_part[:, None])
        self.cones = _scattered(self._rows, epigraph.cones[1:])
        """As an `Epigraph` has them."""
        owned = np.hstack([kink_columns, np.full((count, 1), -1)])[:, epigraph.owners[1:]]
        self.owners = _scattered(self._rows, owned)
        """For each row, the column of its u; or -1 for a constraint."""
        pieces = np.flatnonzero((self.owners >= 0) & (self.cones >= 0))
        self.ownership = csr_array(
            (np.ones(len(pieces)), (pieces, self.owners[pieces])), self.shape
        )
        """1 where a row is bounded by a column's u."""
        self.lower = self.spread(evaluator.lower)
        self.upper = self.spread(evaluator.upper)
        self.equalities = self.chain.equalities(self.shape[1])
        """They hold at every `Linearisation`, so a move must keep them at 0."""
        self._widths = np.append(self.upper - self.lower, self.chain.reach(self.upper - self.lower))
        corner = self._with_states(self.lower)[self._argument_columns[0]]
        shares = np.random.default_rng(0).random((epigraph.size, 2)).T
        probes = corner + shares * self._widths[self._argument_columns].max(0)
        self._context = Context(evaluator.staged, jax.device_put(probes))

    def spread(self, decision: np.ndarray) -> np.ndarray:
        """The same decision in every slot."""
        return _scattered(self.decision_columns, decision.ravel())

    def over_slots(self, numbers: np.ndarray) -> np.ndarray:
        """Each part's sum."""
        return np.bincount(self.slot_part, numbers, self.parts)

    def over_rows(self, numbers: np.ndarray) -> np.ndarray:
        return np.bincount(self.row_part, numbers, self.parts).astype(float)

    def over_columns(self, numbers: np.ndarray) -> np.ndarray:
        """They may end with the decisions' columns."""
        return np.bincount(self.column_part[: len(numbers)], numbers, self.parts)

    def linearise(self, decisions: np.ndarray) -> Linearisation:
        from scipy.sparse import csr_array

        kinks = self.shape[1] - self.arguments
        point = np.pad(self._with_states(decisions), (0, kinks))
        found = []
        entries = []
        for places, slots in self._batches():
            points = point[self._argument_columns[np.resize(places, self._lanes)]]
            batch = jax.device_get(
                tangents(self.epigraph, self._once, self._context, slots, points)
            )
            found.append([part[: len(places)] for part in batch[:3]])
            entries.append(_entries(batch.jacobians[: len(places)], places, ~self._row_once))
            if places[0] == 0:
                entries.append(_entries(batch.first_jacobian[None], places, self._row_once))
            held = _FLOATS_FOR_AN_ENTRY * sum(len(each[0]) for each in entries)
            require_memory(held, f"the kinks of {len(self._slots)} slots")
        values, levels, dented = map(np.concatenate, zip(*found, strict=True))
        place, row, column, slope = map(np.concatenate, zip(*entries, strict=True))

        column = self._columns[place, column]
        # Derivatives in a coordinate that cannot move do not matter, and may be infinite.
        pinned = np.pad(self._widths == 0, (0, kinks))
        slope = np.where(pinned[column], 0, slope)
        faulty = ~np.isfinite(slope) | ((column >= self.arguments) & (slope < 0))
        faults = dented | ~np.isfinite(values).all(1) | ~np.isfinite(levels).all(1)
        faults[place[faulty]] = True

        of_loss = row == 0
        gradient = np.bincount(column[of_loss], slope[of_loss], self.shape[1]).astype(float)
        rows = self._rows[place[~of_loss], row[~of_loss] - 1]
        jacobian = csr_array((slope[~of_loss], (rows, column[~of_loss])), self.shape)
        point[self._columns[:, self.epigraph.size :]] = levels
        by_slot = values[:, : 1 + self.evaluator.own_rows].copy()
        counted = np.where(self._is_counted(), values[:, 1:], 0)
        sums = np.bincount(self._rows.ravel(), counted.ravel(), self.shape[0])
        usable = self.over_slots(faults) == 0
        return Linearisation(
            point, by_slot, gradient, sums - self.ownership @ point, jacobian, usable
        )

    def hessian(self, at: Linearisation, multipliers: np.ndarray) -> "csr_array":
        """Of the Lagrangian."""
        from scipy.sparse import csr_array

        shape = (self.shape[1], self.shape[1])
        if not self.epigraph.curved:
            return csr_array(shape)
        weights = self._weights(multipliers, 1.0)
        free = (self._widths[self._argument_columns] > 0).any(0)
        total = np.zeros((1, len(free), len(free)))
        entries = []
        for places, slots in self._batches():
            lanes = np.resize(places, self._lanes)
            used = np.arange(self._lanes)[:, None] < len(places)
            given = (slots, at.point[self._argument_columns[lanes]], used * weights[lanes])
            blocks = hessians(self.epigraph, self.kind.one_decision, self._context, *given)
            blocks = np.where(free & free[:, None] & np.isfinite(blocks), blocks, 0)
            if self.kind.one_decision:
                total += blocks
            else:
                entries.append(_entries(blocks[: len(places)], places, np.ones_like(free)))
        entries.append(_entries(total, np.zeros(1, int), np.ones_like(free)))
        place, row, column, bend = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((bend, (self._columns[place, row], self._columns[place, column])), shape)

    def dents(self, at: Linearisation, multipliers: np.ndarray, loss_weight: float) -> np.ndarray:
        """For each part, about how far the Lagrangian may sink below its tangent. It should be 0.

        A convex function can be written as a maximum plus a rest that is not convex.
        """
        if self.epigraph.quadratic:
            return np.zeros(self.parts)
        weights = self._weights(multipliers, loss_weight)
        unbounded = np.full(self.arguments - self.decisions, np.inf)
        box = (np.append(self.lower, -unbounded), np.append(self.upper, unbounded))
        found = []
        for places, slots in self._batches():
            lanes = np.resize(places, self._lanes)
            where = [each[self._argument_columns[lanes]] for each in (at.point, self._widths, *box)]
            depths = dents(self.epigraph, self._context, slots, weights[lanes], *where)
            found.append(np.asarray(depths)[: len(places)])
        return self.over_slots(np.concatenate(found))

    def _with_states(self, decisions: np.ndarray) -> np.ndarray:
        return np.append(decisions, self.chain.states(decisions))

    def _weights(self, multipliers: np.ndarray, loss_weight: float) -> np.ndarray:
        """Of each slot's loss and rows in the Lagrangian."""
        weights = np.where(self._is_counted(), multipliers[self._rows], 0)
        return np.hstack([np.full((len(weights), 1), loss_weight), weights])

    def _is_counted(self) -> np.ndarray:
        """For each slot and row. A row that all slots repeat counts in the first alone."""
        return ~self._row_once[1:] | (np.arange(len(self._slots)) == 0)[:, None]

    def _batches(self) -> Iterable[tuple[np.ndarray, Slot]]:
        """Each one's places among the programme's slots, and its data."""
        if self.kind.splits:
            batches = self.evaluator.batches(self._slots, self._lanes)
        else:
            batches = self.evaluator.all_batches(self._lanes)
        return ((np.searchsorted(self._slots, batch), slots) for batch, slots in batches)


def lanes_for(evaluator: Evaluator, epigraph: Epigraph, kind: Kind) -> int:
    """How many slots are evaluated together."""
    rows = np.dot(epigraph.block_sizes, np.logical_not(_once(epigraph, kind)))
    columns = epigraph.size + len(epigraph.kink_per_slot)
    floats = rows * columns + epigraph.size**2 * (epigraph.curved and not kind.one_decision)
    lanes = np.clip(_BATCH_FLOATS // (floats + evaluator.slot_floats), 1, _MOST_LANES)
    return int(2 ** int(np.log2(lanes)))


def _once(epigraph: Epigraph, kind: Kind) -> tuple[bool, ...]:
    """For each block of rows, whether all slots repeat it."""
    return tuple(kind.one_decision and not each for each in epigraph.block_per_slot)


def _places(count: int, joined: np.ndarray) -> np.ndarray:
    """Numbers for `count` slots' items. A `joined` item has the same number in every slot."""
    own = np.sum(~joined)
    apart = joined.sum() + np.cumsum(~joined) - 1 + own * np.arange(count)[:, None]
    return np.where(joined, np.cumsum(joined) - 1, apart)


def _scattered(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.empty(places.max(initial=-1) + 1, values.dtype)
    result[places] = values
    return result


def _entries(blocks: np.ndarray, places: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The place, row, column and value of all that is not 0. The blocks hold the marked `rows`."""
    marked = blocks != 0
    lane, row, column = np.nonzero(marked)
    return places[lane], np.flatnonzero(rows)[row], column, blocks[marked]
