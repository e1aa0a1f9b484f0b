"""How feedback travels: a channel sends each slot's parcel, and delivers what has arrived."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from ..tracing import hoist, is_traced
from .delays import Timing
from .rerouting import rerouted
from .trees import Tree, row_of, with_row, zeros_like

Step = Callable[[Tree, "Parcel"], tuple[Tree, jax.Array]]
"""From the algorithm's state and a parcel to its next state, and whether the step converged."""
Write = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
"""Puts a row in an array, at an index."""


class Parcel(NamedTuple):
    """The feedback on one slot."""

    memo: Tree
    world: Tree = None
    """The problem's state in that slot, if it has one."""
    data: Tree = None
    """The slot's data. It is left out on the way wherever the receiver can look it up."""


class Line(NamedTuple):
    """The parcels that are on their way."""

    ring: Parcel
    """Slot t's parcel lies in row (t - 1) mod `Timing.ring`."""
    arriving: Parcel | None = None
    """The next slot's parcel. Reading it after the write lets XLA update the ring in place."""


@dataclass(frozen=True)
class Channel:
    """One step in every slot, from the first arrival on, after one fixed delay."""

    timing: Timing
    write: Write = with_row
    reads_ahead: bool = True
    """Whether `Line.arriving` is kept. A fused loop does better to read from the ring."""
    warm: bool = False
    """A promise that some feedback has arrived."""

    repeats_feedback: ClassVar[bool] = False

    def open(self, parcel: Parcel, capacity: int) -> Line:
        """An empty line for parcels like this one, with room for delays up to `capacity`."""
        parcel = parcel._replace(data=None)
        return Line(_repeated(parcel, capacity), parcel if self.reads_ahead else None)

    def deliver(
        self, line: Line, index: jax.Array, data: Tree, step: Step, state: Tree
    ) -> tuple[Tree, jax.Array]:
        """The state after this slot's steps. `data` is that of the slot `timing.source(index)`."""
        source = self.timing.source(index)
        parcel = self._read(line.ring, source) if line.arriving is None else line.arriving
        take_step = partial(step, state, parcel._replace(data=data))
        if self.warm:
            return take_step()

        # A slot that still waits discards its step. Holding the decision within the step too
        # changes no result, and lets the step's g(x_t) and the play's share their work.
        def held(old: jax.Array, new: jax.Array) -> jax.Array:
            return new if new is old else jnp.where(source < 0, old, new)

        stepped, converged = rerouted(
            take_step, lambda result: result[0].decision, partial(held, state.decision)
        )
        return jax.tree.map(held, state, stepped), (source < 0) | converged

    def send(self, line: Line, index: jax.Array, parcel: Parcel) -> Line:
        ring = self._written(line.ring, index, parcel._replace(data=None))
        if line.arriving is None:
            return Line(ring)
        return Line(ring, self._read(ring, self.timing.source(index + 1)))

    def _read(self, ring: Parcel, source: jax.Array) -> Parcel:
        length = jnp.asarray(self.timing.ring, source.dtype)
        return row_of(ring, lax.rem(source + length, length))  # type: ignore[no-any-return]

    def _written(self, ring: Parcel, index: jax.Array, parcel: Parcel) -> Parcel:
        row = lax.rem(index, jnp.asarray(self.timing.ring, index.dtype))
        return jax.tree.map(lambda held, new: self.write(held, new, row), ring, parcel)  # type: ignore[no-any-return]


class Newest(Channel):
    """Delays vary, and every slot takes one step with the newest feedback."""

    repeats_feedback = True

    def open(self, parcel: Parcel, capacity: int) -> Line:
        parcel = parcel._replace(data=None)
        return Line(_repeated(parcel, capacity), parcel)

    def send(self, line: Line, index: jax.Array, parcel: Parcel) -> Line:
        ring, arriving = super().send(line, index, parcel)
        # The ring may since have written over feedback that is used again.
        is_new = self.timing.source(index + 1) > self.timing.source(index)
        return Line(ring, jax.tree.map(partial(jnp.where, is_new), arriving, line.arriving))


class Each(Channel):
    """Delays vary, and every piece of feedback brings one step, in order of arrival."""

    def open(self, parcel: Parcel, capacity: int) -> Line:
        return Line(_repeated(parcel._replace(data=zeros_like(parcel.data)), capacity))

    def deliver(
        self, line: Line, index: jax.Array, data: Tree, step: Step, state: Tree
    ) -> tuple[Tree, jax.Array]:
        order, firsts = jnp.asarray(self.timing.arrivals)

        def take(place: jax.Array, before: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
            stepped, converged = step(before[0], self._read(line.ring, order[place]))
            return stepped, before[1] & converged

        return self._repeat(take, firsts[index], firsts[index + 1], (state, jnp.asarray(True)))  # type: ignore[no-any-return]

    def send(self, line: Line, index: jax.Array, parcel: Parcel) -> Line:
        return Line(self._written(line.ring, index, parcel))

    def _repeat(
        self, body: Callable[..., Tree], first: jax.Array, stop: jax.Array, start: Tree
    ) -> Tree:
        return lax.fori_loop(first, stop, body, start)


class ReversibleEach(Each):
    """With reverse-mode derivatives too, which need a loop of fixed length."""

    def _repeat(
        self, body: Callable[..., Tree], first: jax.Array, stop: jax.Array, start: Tree
    ) -> Tree:
        arrivals = self.timing.arrivals
        most = self.timing.ring if is_traced(arrivals) else np.diff(arrivals[1]).max()
        return _loop(int(most), hoist(body, first, start), first, stop, start)


def channel_of(timing: Timing, *, reversible: bool = False, **options: Any) -> Channel:
    """`options` are the fields of `Channel`."""
    if timing.arrivals is not None:
        return (ReversibleEach if reversible else Each)(timing, **options)
    return (Channel if timing.heard is None else Newest)(timing, **options)


def _repeated(parcel: Parcel, count: int) -> Parcel:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), parcel)  # type: ignore[no-any-return]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(most: int, body: Partial, first: jax.Array, stop: jax.Array, start: Tree) -> Tree:
    """It takes `stop - first` rounds. Only its derivative pays for all `most`."""
    return lax.fori_loop(first, stop, lambda *given: body(*given), start)


@_loop.defjvp
def _loop_jvp(most: int, primals: Tree, tangents: Tree) -> Tree:
    def padded(body: Partial, first: jax.Array, stop: jax.Array, start: Tree) -> Tree:
        def round_(count: jax.Array, before: Tree) -> Tree:
            place = (first + count).astype(first.dtype)
            return lax.cond(place < stop, lambda: body(place, before), lambda: before)

        return lax.fori_loop(0, most, round_, start)

    return jax.jvp(padded, primals, tangents)
