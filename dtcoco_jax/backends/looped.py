"""A batch on the CPU as one fused loop, which plays a vector of runs at a time in the L1 cache."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .batched import AXES, Batched, Leaves, Shape
from .fused import Code, Native, from_lanes, lane_count, to_lanes

_LARGEST_COPIED = 1024
"""A seed's larger arrays are not copied for each of its runs: each lane reads its own row."""
_SHARERS = ("d", "s", "ds")


class Looped(Batched):
    """If no argument differs by delay or seed alone, a batch's (delay, seed) pairs are cohorts.

    No vector then holds runs of two cohorts. So an argument with no axes may be given for each
    cohort, as `by_cohort` lays it out, and all lanes still read one value of it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        state: Any,
        arguments: Any,
        axes: Sequence[str],
        copies: int = 5,
        vectors: int = 1,
    ) -> None:
        super().__init__(function, state, arguments, axes)
        widest = max([4, *(v.dtype.itemsize for v in self.traced.out_avals if v.dtype.kind == "f")])
        self._lanes = vectors * lane_count(f"f{widest}")
        self._layouts: list[bool | int] = [
            _SHARERS.index(own) if own in _SHARERS and aval.size > _LARGEST_COPIED else bool(own)
            for own, aval in zip(axes, self.traced.in_avals[self.carried :], strict=True)
        ]
        self._routine = Native(self.traced, self.carried, self._layouts, Code(self._lanes, copies))
        self.used = self._routine.used
        self._has_cohorts = not any(own in _SHARERS for own in axes)

    def compile(self) -> None:
        self._routine.compile()

    def placed(self, leaves: Leaves, shape: Shape, first: int = 0) -> Leaves:
        placed = []
        for at, leaf in enumerate(leaves, first):
            copied = self.used[at] and self._layouts[at] is True
            placed.append(self._in_lanes(leaf, self.axes[at], shape) if copied else leaf)
        return placed

    def bound(self, state: Leaves, placed: Leaves, shape: Shape) -> Callable[[Any], Leaves]:
        cohorts, runs = self._split(shape)
        state = state or self._routine.empty_state(cohorts * -(-runs // self._lanes))
        rows = []
        for axes in (_SHARERS[group] for group in self._routine.groups):
            sizes = [shape[AXES.index(axis)] for axis in axes]
            rows.append(self._in_lanes(np.arange(math.prod(sizes)).reshape(sizes), axes, shape))
        last = np.zeros(self.traced.in_avals[-1].shape, self.traced.in_avals[-1].dtype)
        run = self._routine.bound(state, [*placed, last], rows, shape[:2] * self._has_cohorts)

        def launch(value: Any) -> Leaves:
            last[...] = value
            run()
            return state

        return launch

    def fetched(self, state: Leaves, shape: Shape) -> list[np.ndarray]:
        flat = (from_lanes(leaf, *self._split(shape)) for leaf in state)
        return [leaf.reshape(*shape, *leaf.shape[2:]) for leaf in flat]

    def some_runs(
        self, state: Leaves, shape: Shape, places: Sequence[Shape], rows: Leaves
    ) -> list[list[np.ndarray]]:
        _, runs = self._split(shape)
        found = []
        for delay, seed, setting in places:
            cohort, run = divmod((delay * shape[1] + seed) * shape[2] + setting, runs)
            vector, lane = divmod(run, self._lanes)
            vector += cohort * -(-runs // self._lanes)
            pairs = zip((leaf[vector, ..., lane] for leaf in state), rows, strict=True)
            found.append([own.copy() if at is None else own[at] for own, at in pairs])
        return found

    def _split(self, shape: Shape) -> tuple[int, int]:
        """The number of cohorts, and of runs in each."""
        return (shape[0] * shape[1], shape[2]) if self._has_cohorts else (1, math.prod(shape))

    def _in_lanes(self, leaf: Any, axes: str, shape: Shape) -> np.ndarray:
        spread = _with_axes(leaf, axes, AXES)
        spread = np.broadcast_to(spread, (*shape, *spread.shape[3:]))
        runs = spread.reshape(*self._split(shape), *spread.shape[3:])
        return np.ascontiguousarray(to_lanes(runs, self._lanes))


def within_a_cohort(axes: str) -> str:
    """What is left of an argument's axes."""
    return "" if axes in _SHARERS else axes


def by_cohort(leaf: Any, axes: str) -> Any:
    """An argument that differs by delay or seed alone gets both of those axes."""
    if leaf is None or axes not in _SHARERS:
        return leaf
    return _with_axes(leaf, axes, "ds")


def _with_axes(leaf: Any, own: str, wanted: str) -> np.ndarray:
    return np.expand_dims(leaf, tuple(at for at, axis in enumerate(wanted) if axis not in own))
