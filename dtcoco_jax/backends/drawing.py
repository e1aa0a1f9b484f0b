"""The slots' data, a table of consecutive slots at a time.

One compiled program draws a table for one seed, whoever asks. So a seed's input is the same bits in
every run, on every path, and in the benchmarks.
"""

from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..tracing import Tree, as_data
from .jobs import current_job
from .kernel import Inputs

Array = np.ndarray | jax.Array
_TABLE_BYTES = 2**20
_LONGEST_TABLE = 2048
SINGLE_THREADED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The other cores are busy with batches of their own."""


def table_length(slot: Tree, horizon: int) -> int:
    """A power of two, which rests on the problem alone. `slot` holds one slot's shapes."""
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(slot))
    fitting = min(max(_TABLE_BYTES // max(size, 1), 1), _LONGEST_TABLE)
    return min(1 << (fitting.bit_length() - 1), 1 << (horizon - 1).bit_length())


@partial(jax.jit, compiler_options=SINGLE_THREADED)
def _draw(slots: Partial, indices: jax.Array) -> list[jax.Array]:
    return [as_data(leaf) for leaf in jax.tree.leaves(jax.vmap(slots)(indices))]


def _drawn(slots: Partial, indices: np.ndarray, keep: bool) -> list[jax.Array]:
    """A seed's next batch, at another delay or other step sizes, wants the same table."""
    leaves, structure = jax.tree.flatten((slots, indices))
    memory = current_job().drawn
    if not keep or memory is None or sum(as_data(leaf).nbytes for leaf in leaves) > _TABLE_BYTES:
        return _draw(slots, indices)  # type: ignore[no-any-return]
    words = tuple((x.shape, x.dtype, np.asarray(as_data(x)).tobytes()) for x in leaves)
    key = structure, words, jax.config.jax_default_device  # type: ignore[attr-defined]
    return memory.get(key, lambda: _draw(slots, indices))  # type: ignore[no-any-return]


def drawn_rows(slots: Partial, indices: np.ndarray, length: int) -> list[np.ndarray]:
    """The leaves of a staged `slots` function at any indices. `length` is its `table_length`."""
    padded = np.pad(indices.astype(np.int32), (0, -len(indices) % length), "edge")
    parts = [_draw(slots, each) for each in padded.reshape(-1, length)]
    return [np.concatenate(rows)[: len(indices)] for rows in zip(*parts, strict=True)]


def table_axes(axes: Inputs) -> tuple[str, str]:
    """Along which axes of a batch the slots that are heard, and those that are played, differ."""
    played = "".join(jax.tree.leaves(axes.problem.slots))[:1]
    heard = played + (axes.timing.delay if axes.timing.heard is None else axes.timing.heard)
    return "".join(axis for axis in "ds" if axis in heard), played


class Tables:
    """A batch's input. Only the leaves that are `used`, the heard and then the played, are made."""

    def __init__(
        self, inputs: Inputs, axes: Inputs, shape: tuple[int, ...], length: int, used: list[bool]
    ) -> None:
        self._problem = inputs.problem
        self._timing = inputs.timing
        self._axes = axes
        self._length = length
        self._sizes = dict(zip("ds", shape, strict=False))
        self._heard_axes, self._played_axes = table_axes(axes)
        self._used_when_heard = used[: len(used) // 2]
        self._used_when_played = used[len(used) // 2 :]
        self._xp: ModuleType = np if jax.default_backend() == "cpu" else jnp
        self._kept: dict[int, list[Array]] = {}

    def __getitem__(self, number: int) -> list[Array | None]:
        """Tables must be asked for in order."""
        heard = self._heard_indices(number)
        oldest = int(heard.min()) // self._length
        self._kept = {at: rows for at, rows in self._kept.items() if at >= oldest}
        tables = [
            self._along(self._heard_axes, self._rows_at(leaf, heard)) if is_used else None
            for leaf, is_used in enumerate(self._used_when_heard)
        ]
        return tables + [
            self._along(self._played_axes, self._table(number)[leaf][None]) if is_used else None
            for leaf, is_used in enumerate(self._used_when_played)
        ]

    def _along(self, axes: str, rows: Array) -> Array:
        """Rows over (delay, seed, slot), with only these of the first two axes."""
        return rows.reshape(*(self._sizes[axis] for axis in axes), *rows.shape[2:])

    def _played_indices(self, number: int) -> np.ndarray:
        indices = np.arange(number * self._length, (number + 1) * self._length, dtype=np.int32)
        return np.minimum(indices, self._problem.horizon - 1)

    def _heard_indices(self, number: int) -> np.ndarray:
        """Over (delay, seed, slot)."""
        played = self._played_indices(number)
        if self._timing.heard is None:
            heard = played - np.asarray(self._timing.delay)[..., None]
            varying = self._axes.timing.delay
        else:
            heard = self._timing.heard[..., played]
            varying = self._axes.timing.heard
        shape = [self._sizes[axis] if axis in varying else 1 for axis in "ds"]
        return np.maximum(heard, 0).reshape(*shape, -1)

    def _rows_at(self, leaf: int, indices: np.ndarray) -> Array:
        numbers, places = np.divmod(indices, self._length)
        needed = np.flatnonzero(np.bincount(numbers.ravel()))
        parts = [self._table(int(each))[leaf] for each in needed]
        rows = self._xp.concatenate(parts, 1) if len(parts) > 1 else parts[0]
        places += np.searchsorted(needed, numbers) * self._length
        return rows[np.arange(len(rows))[:, None], places]

    def _table(self, number: int) -> list[Array]:
        """Each leaf over (seed, slot)."""
        if number not in self._kept:
            seeds = self._sizes["s"] if self._played_axes else 1
            indices = self._played_indices(number)
            by_seed = [self._of_seed(seed, indices, keep=seeds == 1) for seed in range(seeds)]
            self._kept[number] = [
                self._xp.stack(rows) if seeds > 1 else self._xp.asarray(rows[0])[None]
                for rows in zip(*by_seed, strict=True)
            ]
        return self._kept[number]

    def _of_seed(self, seed: int, indices: np.ndarray, keep: bool) -> list[jax.Array]:
        slots = jax.tree.map(
            lambda leaf, axes: leaf[seed] if axes else leaf,
            self._problem.slots,
            self._axes.problem.slots,
        )
        if callable(slots):
            return _drawn(slots, indices, keep)
        return [as_data(leaf[indices]) for leaf in jax.tree.leaves(slots)]
