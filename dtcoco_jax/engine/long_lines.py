"""A long delay line in the self-check, which looks only at the rows that a few slots touch."""

from collections.abc import Mapping

import jax
import numpy as np

from ..core import with_row

STRIDE = 8
"""The most slots that the reference plays from one state. Rounding has little time to grow."""
LONG_DELAY = 64
"""Up to this delay, the reference is given the whole line."""
READ_ROWS = 2 * STRIDE
WINDOW_ROWS = READ_ROWS + STRIDE
"""The reference's line: it reads slot s from row s mod `READ_ROWS`, and writes below those."""

Rings = Mapping[int, np.ndarray]
"""The leaves of a state that make up the line, by their positions in it."""


def write_below(window: jax.Array, parcel: jax.Array, row: jax.Array) -> jax.Array:
    return with_row(window, parcel, READ_ROWS + row % STRIDE)


def stride_of(index: int) -> np.ndarray:
    """The indices of the slots that share a stride with this one."""
    return index - index % STRIDE + np.arange(STRIDE)


class LineCopy:
    """What a run has sent so far, after one fixed delay.

    The reference reads from this copy. So a row that the sweep spoils on its way shows on arrival.
    """

    def __init__(self, rings: Rings, delay: int, length: int) -> None:
        """`rings` are as before the first slot, and `length` is the part of them in use."""
        self._empty = {at: ring[0].copy() for at, ring in rings.items()}
        self._delay = delay
        self._length = length
        self.refill(rings)

    def refill(self, rings: Rings) -> None:
        self._rings = {at: np.array(ring[: self._length]) for at, ring in rings.items()}

    def windows(self, state: list[np.ndarray], index: int) -> list[np.ndarray]:
        """The state, with the line as the reference needs it in the stride of this slot."""
        state = list(state)
        if not self._rings:
            return state
        written = stride_of(index)
        newest = int(written[-1]) + 1 - self._delay
        sources = newest - (newest - np.arange(READ_ROWS)) % READ_ROWS
        rows = np.concatenate([sources, written]) % self._length
        for at, ring in self._rings.items():
            state[at] = ring.take(rows, 0)
            if newest < READ_ROWS:
                state[at][:READ_ROWS][sources < 0] = self._empty[at]
        return state

    def keep(
        self, state: list[np.ndarray], before: list[np.ndarray], start: int, stop: int
    ) -> list[np.ndarray]:
        """Takes in what these slots sent, which the last `STRIDE` rows of the state's line hold.

        It gives the state with the windows that the reference must have after them, if it began
        with those `before`.
        """
        after = list(state)
        rows = slice(start % STRIDE, start % STRIDE + stop - start)
        for at, ring in self._rings.items():
            sent = state[at][-STRIDE:][rows]
            ring[np.arange(start, stop) % self._length] = sent
            after[at] = before[at].copy()
            after[at][READ_ROWS:][rows] = sent
        return after
