"""The slots' data, a table of consecutive slots at a time.

One compiled program draws a problem's tables, whoever asks. So a seed's input is the same bits in
every run, on every path, and in the benchmarks. It draws for one seed on a CPU, and for a fixed
number of seeds on a GPU, where each launch is dear.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import compress
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..tracing import Tree, as_data, is_proven
from .jobs import current_job
from .kernel import Inputs
from .lockstep import on_accelerator

Array = np.ndarray | jax.Array
Table = list[list[Array]]
"""For each group of seeds, each leaf over (seed, slot)."""
_TABLE_BYTES = 2**20
_LONGEST_TABLE = 2048
_GROUP_BYTES = 2**23
_LARGEST_GROUP = 256
KEPT_SEEDS = 16
"""The tables of a batch with no more seeds are kept for the next one."""
SINGLE_THREADED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The other cores are busy with batches of their own."""


def table_length(slot: Tree, horizon: int) -> int:
    """A power of two, which rests on the problem alone. `slot` holds one slot's shapes."""
    size = _bytes(slot)
    fitting = min(max(_TABLE_BYTES // max(size, 1), 1), _LONGEST_TABLE)
    return min(1 << (fitting.bit_length() - 1), 1 << (horizon - 1).bit_length())


def _bytes(tree: Tree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _group_size(slots: Partial, length: int) -> int:
    """How many seeds a GPU draws for at once. It rests on the problem alone."""
    if not is_proven(slots):
        return 1  # a host callback would run for each spare place
    slot = jax.eval_shape(_draw, slots, np.zeros(length, np.int32))
    fitting = min(max(_GROUP_BYTES // max(_bytes((slots, slot)), 1), 1), _LARGEST_GROUP)
    return 1 << (fitting.bit_length() - 1)


def _repeated(leaf: Array, count: int) -> Array:
    return np.broadcast_to(leaf, (count, *leaf.shape))


@partial(jax.jit, static_argnums=0)
def _draw_group(size: int, slots: Partial, indices: jax.Array) -> list[jax.Array]:
    """Every leaf has an axis for the seeds, so that the program is the same whichever differ."""
    return jax.vmap(lambda own: _rows(own, indices), axis_size=size)(slots)


@partial(jax.jit, compiler_options=SINGLE_THREADED)
def _draw(slots: Partial, indices: jax.Array) -> list[jax.Array]:
    return _rows(slots, indices)


def _rows(slots: Partial, indices: jax.Array) -> list[jax.Array]:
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
    if on_accelerator():
        size = _group_size(slots, length)
        group = jax.device_put(jax.tree.map(lambda leaf: _repeated(leaf, size), slots))
        drawn = (_draw_group(size, group, each) for each in padded.reshape(-1, length))
        parts = [[np.array(np.asarray(leaf)[0]) for leaf in leaves] for leaves in drawn]
    else:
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
        heard_axes, self._played_axes = table_axes(axes)
        self._leading = tuple(
            tuple(self._sizes[axis] for axis in own) for own in (heard_axes, self._played_axes)
        )
        self._seeds = self._sizes["s"] if self._played_axes else 1
        self._used = tuple(used)
        self._kept: dict[int, Table] = {}

    def __getitem__(self, number: int) -> list[Array | None]:
        """Tables must be asked for in order."""
        if not any(self._used):
            return [None] * len(self._used)
        heard = self._heard_indices(number)
        if callable(self._problem.slots):
            numbers = heard // self._length
            needed = np.flatnonzero(np.bincount(np.concatenate([numbers.ravel(), [number]])))
            self._kept = {at: rows for at, rows in self._kept.items() if at >= needed[0]}
            tables = [self._table(int(each)) for each in needed]
            heard = heard % self._length + np.searchsorted(needed, numbers) * self._length
            played = None
        else:
            tables = [self._stored]
            played = self._played_indices(number)[None, None]
        places = heard.astype(np.int32), played
        arranged = partial(_arranged_on_device, jnp) if on_accelerator() else partial(_arranged, np)
        return arranged(self._seeds, self._leading, self._used, tables, places)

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

    @cached_property
    def _stored(self) -> Table:
        def over_seeds(leaf: Array, axes: str) -> Array:
            return as_data(leaf) if axes else np.asarray(as_data(leaf))[None]

        by_seed = jax.tree.map(over_seeds, self._problem.slots, self._axes.problem.slots)
        leaves = jax.tree.leaves(by_seed)
        return [jax.device_put(leaves) if on_accelerator() else list(map(np.asarray, leaves))]

    def _table(self, number: int) -> Table:
        if number not in self._kept:
            indices = self._played_indices(number)
            if on_accelerator():
                size, groups = self._groups
                there = jax.device_put(indices)
                self._kept[number] = [_draw_group(size, group, there) for group in groups]
            else:
                each = map(self._of_seed, range(self._seeds))
                drawn = (_drawn(slots, indices, keep=self._seeds <= KEPT_SEEDS) for slots in each)
                self._kept[number] = [[np.asarray(x)[None] for x in leaves] for leaves in drawn]
        return self._kept[number]

    def _of_seed(self, seed: int) -> Partial:
        return jax.tree.map(  # type: ignore[no-any-return]
            lambda leaf, axes: leaf[seed] if axes else leaf, self._slots, self._axes.problem.slots
        )

    @cached_property
    def _slots(self) -> Partial:
        return jax.tree.map(np.asarray, self._problem.slots)  # type: ignore[no-any-return]

    @cached_property
    def _groups(self) -> tuple[int, list[Partial]]:
        """Their size, and the function of each. Spare places repeat the last seed."""
        size = _group_size(self._of_seed(0), self._length)
        axes = self._axes.problem.slots
        shared = jax.tree.map(
            lambda leaf, own: leaf if own else jax.device_put(_repeated(leaf, size)),
            self._slots,
            axes,
        )

        def group(first: int) -> Partial:
            seeds = np.arange(first, first + size).clip(max=self._seeds - 1)
            return jax.tree.map(  # type: ignore[no-any-return]
                lambda leaf, own: jax.device_put(leaf[seeds]) if own else leaf, shared, axes
            )

        return size, list(map(group, range(0, self._seeds, size)))


def _arranged(
    xp: ModuleType,
    seeds: int,
    leading: tuple[tuple[int, ...], ...],
    used: tuple[bool, ...],
    tables: Sequence[Table],
    places: tuple[Array, Array | None],
) -> list[Array | None]:
    """Each leaf at the heard `places`, and then each at the played ones.

    Places run over (delay, seed, slot), and count through all `tables`. None stands for the whole
    last table. Each result begins with the `leading` axes.
    """

    def joined(parts: Sequence[Array], axis: int) -> Array:
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis)

    def rows_of(leaf: int, table: Table) -> Array:
        return joined([group[leaf] for group in table], 0)[:seeds]

    def taken(leaf: int, at: Array | None) -> Array:
        if at is None:
            return rows_of(leaf, tables[-1])[None]
        rows = joined([rows_of(leaf, table) for table in tables], 1)
        if at.shape[1] > 1:
            return rows[np.arange(len(rows))[:, None], at]
        found = xp.take(rows, at[:, 0], 1, mode="clip").swapaxes(0, 1)
        return found if len(rows) == seeds else xp.repeat(found, seeds, 1)  # type: ignore[no-any-return]

    arranged: list[Array | None] = [None] * len(used)
    for number in compress(range(len(used)), used):
        is_played, leaf = divmod(number, len(used) // 2)
        rows = taken(leaf, places[is_played])
        arranged[number] = rows.reshape(*leading[is_played], *rows.shape[2:])
    return arranged


_arranged_on_device = jax.jit(_arranged, static_argnums=(0, 1, 2, 3))
