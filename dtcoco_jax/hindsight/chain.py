"""The states of all slots, which the decisions fix through s_{t+1} = A_t s_t + B_t x_t + c_t.

With the slots one after another, that is L s = B x + c for a triangular L. So a point's states are
computed, never trusted, and a slope in the states is carried back to the decisions by Lᵀ. A
certificate then needs no box around the states.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WINDOW = 32
"""A state's unit is how far it moves in about this many slots."""


class Dynamics(NamedTuple):
    """With a row for each slot but the last."""

    by_state: np.ndarray
    by_decision: np.ndarray
    offsets: np.ndarray
    first: np.ndarray


class Chain:
    """Decisions and states are flat, with time first."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.size = len(dynamics.first)
        """Of one slot's state."""
        self._dynamics = dynamics
        self._horizon = len(dynamics.offsets) + 1
        self._driving = _one_slot_later(dynamics.by_decision)
        self._offsets = np.append(dynamics.first, dynamics.offsets)
        self._whole = _Recursion(dynamics.by_state)
        self._shakes = np.random.default_rng(0).normal(size=(self._driving.shape[1], 2))

    @classmethod
    def without_state(cls, decisions: int) -> "Chain":
        shapes = ((0, 0, 0), (0, 0, decisions), (0, 0), (0,))
        return cls(Dynamics(*map(np.zeros, shapes)))

    def equalities(self, columns: int) -> "csr_array":
        """A row for each state. The columns start with the decisions and then the states."""
        from scipy import sparse

        matrix = sparse.hstack([-self._driving, self._whole.matrix], format="csr")
        matrix.resize((len(self._offsets), columns))
        return matrix

    def states(self, decisions: np.ndarray) -> np.ndarray:
        return self._whole.solve(self._driving @ decisions + self._offsets)

    def under_one_decision(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's M and c: if x is always played, the state is M x + c."""
        driving = np.pad(self._dynamics.by_decision, ((1, 0), (0, 0), (0, 0)))
        slopes = self._whole.solve(driving.reshape(-1, driving.shape[2]))
        offsets = self._whole.solve(self._offsets)
        return slopes.reshape(driving.shape), offsets.reshape(driving.shape[:2])

    def prices(self, slope: np.ndarray) -> np.ndarray:
        """The equalities' multipliers that leave no slope in any state."""
        count, decisions = self._driving.shape
        return -self._whole.solve(slope[decisions : decisions + count], "T")

    def carried_back(self, slope: np.ndarray) -> np.ndarray:
        """The slope in the decisions alone, if the states follow them."""
        return slope[: self._driving.shape[1]] - self._driving.T @ self.prices(slope)

    def reach(self, moves: np.ndarray) -> np.ndarray:
        """About how far each state moves, if the decisions move this far. 0 if it cannot."""
        if not self.size:
            return self._offsets
        pushes = self._driving @ (moves[:, None] * self._shakes)
        near, far = (abs(each.solve(pushes)).max(1) for each in (self._windowed, self._whole))
        spans = self.largest(near)
        return np.where(far == 0, 0, np.where(spans > 0, spans, self.largest(far)))

    def largest(self, states: np.ndarray) -> np.ndarray:
        """In each state's place, its largest size over time, which sets its rounding."""
        return np.tile(abs(states).reshape(self._horizon, self.size).max(0), self._horizon)

    @cached_property
    def _windowed(self) -> "_Recursion":
        goes_on = np.arange(1, self._horizon) % (_WINDOW + self.size) > 0
        return _Recursion(self._dynamics.by_state * goes_on[:, None, None])


class _Recursion:
    """L, for these matrices A_t."""

    def __init__(self, by_state: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        later = _one_slot_later(by_state)
        self.matrix = sparse.eye_array(later.shape[0], format="csr") - later
        # Without pivoting, a triangular matrix is its own factor.
        in_order = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
        self._factors = splu(self.matrix.tocsc(), **in_order) if later.shape[0] else None

    def solve(self, right: np.ndarray, transposed: str = "N") -> np.ndarray:
        return right if self._factors is None else self._factors.solve(right, transposed)


def _one_slot_later(blocks: np.ndarray) -> "csr_array":
    """Block t has slot t's columns and slot t + 1's rows."""
    from scipy.sparse import csr_array

    count, rows, columns = blocks.shape
    slot, row, column = np.nonzero(blocks)
    places = ((slot + 1) * rows + row, slot * columns + column)
    shape = ((count + 1) * rows, (count + 1) * columns)
    return csr_array((blocks[slot, row, column], places), shape)
