"""How runs are cut into batches for a device, and batches into tasks."""

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from ..core import require_device

_CPU_BATCH_BYTES = 400e6
_CACHED_VALUES = 16_384
"""Runs times their variables and constraints, for a mapped batch that stays in the L2 cache."""
_FUSED_RUNS, _FUSED_SEEDS, _FEWEST_SHARING = 1024, 32, 16
"""With fewer step-size settings than the last, a fused batch holds several seeds."""
_DEVICE_RUNS = (4096, 32_768)
"""Fewer would leave a GPU waiting on launches; more only make a saved piece rarer."""
_TASKS_PER_DEVICE = 8
_TASK_VALUES = 1e9
"""Run-slots times variables in one task: about a second of a core, and one saved piece."""

Box = tuple[np.ndarray, ...]
"""Positions along the delays, the seeds and the step sizes. Every combination is a run."""


class Hardware(NamedTuple):
    platform: str
    description: str
    batch_bytes: float
    threads: int
    """How many batches play at once: on all workers, if there is a cluster."""
    devices: int = 1
    """Of one machine."""


def local_hardware() -> Hardware:
    require_device()
    devices = jax.local_devices()
    first = devices[0]
    if first.platform == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = max(cores or 1, len(devices))
        return Hardware(
            "cpu",
            f"cpu, {cores} cores, {len(devices)} XLA device(s)",
            _CPU_BATCH_BYTES,
            threads,
            len(devices),
        )
    memory = (first.memory_stats() or {}).get("bytes_limit", 4e9)
    return Hardware(
        first.platform,
        f"{len(devices)} × {first.device_kind}",
        memory / 2,
        len(devices),
        len(devices),
    )


class RunSize(NamedTuple):
    values: int
    """Variables plus constraints."""
    state_bytes: int
    """The delay line and whatever else a run holds while it is played."""
    input_bytes: int
    """What each seed of a batch adds."""
    stackable: bool


@dataclass(frozen=True)
class Batching:
    shape: tuple[int, ...]
    """How many delays, seeds and step sizes play at once."""
    fused: bool

    def halved(self) -> "Batching":
        axis = next(axis for axis, size in enumerate(self.shape) if size > 1)
        return replace(
            self, shape=(*self.shape[:axis], -(-self.shape[axis] // 2), *self.shape[axis + 1 :])
        )


UNBATCHED = Batching((1, 1, 1), fused=False)


def choose_batching(
    counts: Sequence[int], size: RunSize, hardware: Hardware, fused: bool
) -> Batching:
    """`counts` are of delays, seeds and step sizes. A batch takes step sizes first.

    On CPU the choice ignores the number of cores, so that every machine rounds alike.
    """
    (delays, seeds, settings), total = counts, math.prod(counts)
    if fused:
        wanted = _FUSED_RUNS if settings >= _FEWEST_SHARING else _FUSED_SEEDS * settings
        delays, seeds = 1, 1 if settings >= _FEWEST_SHARING else seeds
    elif hardware.platform == "cpu":
        wanted = int(np.clip(_CACHED_VALUES // size.values, 128, 1024))
    else:
        share = -(-total // hardware.threads)
        wanted = min(share, int(np.clip(share // _TASKS_PER_DEVICE, *_DEVICE_RUNS)))
    if hardware.platform == "cpu":
        wanted = min(
            wanted, max(total // 4, min(total // 2, 128), 64)
        )  # a small sweep gets two cores

    def part(count: int, most: float, multiple: int = 1) -> int:
        even = math.ceil(count / math.ceil(count / max(int(most), 1)))
        return min(count, max(int(most), 1), multiple * math.ceil(even / multiple))

    # In a fused batch of several seeds, each run has its own copy of the input.
    run_bytes = size.state_bytes + (size.input_bytes if fused and seeds > 1 else 0)
    wanted = min(wanted, int(hardware.batch_bytes // run_bytes))
    settings = part(settings, wanted, 16 if fused else 1)
    fitting = hardware.batch_bytes // (settings * size.state_bytes + size.input_bytes)
    seeds = part(seeds, min(wanted // settings, fitting) if size.stackable else 1)
    delays = part(delays, min(wanted // settings, fitting) // seeds)
    return Batching((delays, seeds, settings), fused)


def boxes(counts: Sequence[int], shape: Sequence[int]) -> Iterator[Box]:
    """Cuts all runs into boxes of this shape, and smaller ones at the far ends."""
    pairs = zip(counts, shape, strict=True)
    return itertools.product(*(np.split(np.arange(n), range(step, n, step)) for n, step in pairs))


def task_shape(batching: Batching, counts: Sequence[int], work_per_run: float) -> list[int]:
    """Whole batches, few enough that a task is short and a small sweep still fills the cores."""
    most = min(_TASK_VALUES / work_per_run, math.prod(counts) / 32)
    shape = list(batching.shape)
    for axis in (2, 1, 0):
        shape[axis] = min(shape[axis] * max(int(most // math.prod(shape)), 1), counts[axis])
    return shape


def boxes_within(wanted: np.ndarray) -> Iterator[Box]:
    """Boxes that together hold exactly the runs that are `wanted`."""
    if wanted.ndim == 1:
        yield from [(np.flatnonzero(wanted),)] if wanted.any() else []
        return
    alike: dict[bytes, list[int]] = {}
    for position, part in enumerate(wanted):
        alike.setdefault(part.tobytes(), []).append(position)
    for positions in alike.values():
        yield from ((np.array(positions), *rest) for rest in boxes_within(wanted[positions[0]]))
