"""The slots' data, a stretch at a time.

One compiled program draws a stretch for one seed, whoever asks. So a seed's input is the same bits
in every run, on every path, and in the benchmarks.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem
from ..tracing import Memory, as_data
from .jobs import current_job
from .kernel import Inputs

_STRETCH_BYTES, _LONGEST_STRETCH = 2**20, 2048
SINGLE_THREADED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The other cores are busy with batches of their own."""


def stretch_of(slot: Any, horizon: int) -> int:
    """A power of two, which rests on the problem alone. `slot` holds one slot's shapes."""
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(slot))
    fitting = min(max(_STRETCH_BYTES // max(size, 1), 1), _LONGEST_STRETCH)
    return min(1 << (fitting.bit_length() - 1), 1 << (horizon - 1).bit_length())


@partial(jax.jit, compiler_options=SINGLE_THREADED)
def _draw(slots: Any, indices: jax.Array) -> list[jax.Array]:
    return [as_data(leaf) for leaf in jax.tree.leaves(jax.vmap(slots)(indices))]


def _drawn(slots: Any, indices: np.ndarray, keep: bool) -> list[jax.Array]:
    """A seed's next batch, at another delay or other step sizes, wants the same stretch."""
    leaves, structure = jax.tree.flatten((slots, indices))
    if not keep or sum(as_data(leaf).nbytes for leaf in leaves) > _STRETCH_BYTES:
        return _draw(slots, indices)  # type: ignore[no-any-return]
    words = tuple((x.shape, x.dtype, np.asarray(as_data(x)).tobytes()) for x in leaves)
    key = structure, words, jax.config.jax_default_device  # type: ignore[attr-defined]
    return (current_job().drawn or Memory(1)).get(key, lambda: _draw(slots, indices))  # type: ignore[no-any-return]


def drawn_rows(slots: Any, indices: np.ndarray, stretch: int) -> list[np.ndarray]:
    """The leaves of a staged `slots` function at any indices."""
    padded = np.pad(indices.astype(np.int32), (0, -len(indices) % stretch), "edge")
    parts = [_draw(slots, each) for each in padded.reshape(-1, stretch)]
    return [np.concatenate(rows)[: len(indices)] for rows in zip(*parts, strict=True)]


def table_axes(axes: Inputs) -> tuple[str, str]:
    """Along which axes of a batch the slots that are heard, and those that are played, differ."""
    played = "".join(jax.tree.leaves(axes.problem.slots))[:1]
    heard = played + (axes.timing.delay if axes.timing.heard is None else axes.timing.heard)
    return "".join(axis for axis in "ds" if axis in heard), played


class Tables:
    """A batch's input. Only the leaves that are `used`, the heard and then the played, are made."""

    def __init__(
        self, inputs: Inputs, axes: Inputs, shape: tuple[int, ...], stretch: int, used: list[bool]
    ) -> None:
        self._problem: Problem = inputs.problem
        self._timing, self._axes, self._stretch = inputs.timing, axes, stretch
        self._sizes = dict(zip("ds", shape, strict=False))
        self._used = used[: len(used) // 2], used[len(used) // 2 :]
        self._xp: Any = np if jax.default_backend() == "cpu" else jnp
        self._drawn: dict[int, list[Any]] = {}

    def __getitem__(self, number: int) -> list[Any]:
        """Stretches must be asked for in order."""
        played = self._indices(number)
        if self._timing.heard is None:
            heard, own = played - np.asarray(self._timing.delay)[..., None], self._axes.timing.delay
        else:
            heard, own = self._timing.heard[..., played], self._axes.timing.heard
        heard = np.maximum(heard, 0).reshape(*self._sizes_along("ds", own), -1)
        oldest = int(heard.min()) // self._stretch
        self._drawn = {at: rows for at, rows in self._drawn.items() if at >= oldest}
        tables = []
        for indices, axes, used in zip(
            (heard, None), table_axes(self._axes), self._used, strict=True
        ):
            for at, is_used in enumerate(used):
                rows = self._rows(at, number, indices) if is_used else None
                shape = self._sizes_along(axes, axes)
                tables.append(rows if rows is None else rows.reshape(*shape, *rows.shape[2:]))
        return tables

    def _sizes_along(self, axes: str, varying: str) -> list[int]:
        return [self._sizes[axis] if axis in varying else 1 for axis in axes]

    def _indices(self, number: int) -> np.ndarray:
        indices = np.arange(number * self._stretch, (number + 1) * self._stretch, dtype=np.int32)
        return np.minimum(indices, self._problem.horizon - 1)

    def _rows(self, leaf: int, number: int, indices: np.ndarray | None) -> Any:
        """Over (delay, seed, row), at `indices` or else of the stretch itself."""
        if indices is None:
            return self._stretch_leaves(number)[leaf][None]
        numbers, places = np.divmod(indices, self._stretch)
        needed = np.flatnonzero(np.bincount(numbers.ravel()))
        parts = [self._stretch_leaves(int(each))[leaf] for each in needed]
        rows = self._xp.concatenate(parts, 1) if len(parts) > 1 else parts[0]
        places += np.searchsorted(needed, numbers) * self._stretch
        return rows[np.arange(len(rows))[:, None], places]

    def _stretch_leaves(self, number: int) -> list[Any]:
        """Each over (seed, row)."""
        if number not in self._drawn:
            flags, count = (
                self._axes.problem.slots,
                self._sizes_along("s", table_axes(self._axes)[1]),
            )
            leaves, structure = jax.tree.flatten(self._problem.slots)
            indices, by_seed = self._indices(number), []
            for seed in range(count[0]):
                pairs = zip(leaves, jax.tree.leaves(flags), strict=True)
                own = [leaf[seed] if axes else leaf for leaf, axes in pairs]
                by_seed.append(
                    _drawn(jax.tree.unflatten(structure, own), indices, count == [1])
                    if callable(self._problem.slots)
                    else [as_data(leaf[indices]) for leaf in own]
                )
            xp = self._xp
            self._drawn[number] = [
                xp.stack(rows) if len(rows) > 1 else xp.asarray(rows[0])[None]
                for rows in zip(*by_seed, strict=True)
            ]
        return self._drawn[number]
