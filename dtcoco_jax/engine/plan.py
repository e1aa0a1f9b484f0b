"""How runs are cut into batches for a device, and batches into tasks."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax

from ..core import require_device

_CACHED_VALUES = 16_384
"""Lanes times a run's variables and constraints, for a CPU batch that stays in the L2 cache."""
_FEWEST_CPU_LANES = 64
"""Below this, LLVM unrolls the loop over lanes and then fails to vectorise it."""
_MOST_PLAIN_LANES = 6
"""Up to this, a plain `vmap` is quicker than padding to `_FEWEST_CPU_LANES`."""
_CPU_BATCH_BYTES = 400e6
_MOST_DEVICE_LANES = 1 << 17
_TASK_VALUES = 5e8
"""Run-slots times variables in one task: about a second of a core, and one saved piece."""


class Hardware(NamedTuple):
    platform: str
    description: str
    batch_bytes: float
    threads: int


def local_hardware() -> Hardware:
    require_device()
    devices = jax.local_devices()
    first = devices[0]
    if first.platform == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = max(cores or 1, len(devices))
        return Hardware(
            "cpu", f"cpu, {cores} cores, {len(devices)} XLA device(s)", _CPU_BATCH_BYTES, threads
        )
    memory = (first.memory_stats() or {}).get("bytes_limit", 4e9)
    return Hardware(
        first.platform, f"{len(devices)} × {first.device_kind}", memory / 2, len(devices)
    )


class RunSize(NamedTuple):
    values: int
    """Variables plus constraints."""
    state_bytes: int
    """The delay line and whatever else a run holds while it is played."""
    input_bytes: int
    """What a run holds too if it does not share its seed."""
    stackable: bool


@dataclass(frozen=True)
class Batching:
    lanes: int
    share_seed: bool
    share_delay: bool
    cpu_lanes: bool
    group: int
    """No batch crosses a multiple of this, with runs ordered by delay, seed and step sizes."""

    def halved(self) -> "Batching":
        lanes = (self.lanes + 1) // 2
        return replace(self, lanes=lanes, cpu_lanes=self.cpu_lanes and lanes > _MOST_PLAIN_LANES)


def choose_batching(
    delays: int, seeds: int, settings: int, size: RunSize, hardware: Hardware
) -> Batching:
    """Runs share a seed's input, and then a delay, wherever enough of them can.

    On CPU the choice ignores the number of cores, so that every machine rounds alike.
    """
    on_cpu = hardware.platform == "cpu"
    total = delays * seeds * settings
    if on_cpu:
        # Even a small sweep gets two batches, and so two cores.
        spread = max(total // 4, min(total // 2, 128), _FEWEST_CPU_LANES)
        wanted = min(max(_CACHED_VALUES // size.values, 128), 1024, spread)
    else:
        wanted = min(_MOST_DEVICE_LANES, math.ceil(total / hardware.threads))
    enough = wanted / 3
    share_seed = settings >= enough or not size.stackable or seeds == 1
    sharing = settings if share_seed else seeds * settings
    share_delay = (
        sharing >= min(enough, 32 if on_cpu else enough) or delays == 1 or not size.stackable
    )
    group = sharing if share_delay else total

    lane_bytes = size.state_bytes + (0 if share_seed else size.input_bytes)
    fitting = max(1, int(hardware.batch_bytes // lane_bytes))
    lanes = math.ceil(group / math.ceil(group / min(wanted, fitting)))
    cpu_lanes = on_cpu and lanes > _MOST_PLAIN_LANES
    if cpu_lanes:
        lanes = min(max(16 * math.ceil(lanes / 16), _FEWEST_CPU_LANES), fitting)
    return Batching(lanes, share_seed, share_delay, cpu_lanes, group)


def batch_ranges(batching: Batching, start: int, stop: int) -> Iterator[range]:
    while start < stop:
        end = min(start + batching.lanes, (start // batching.group + 1) * batching.group, stop)
        yield range(start, end)
        start = end


def task_ranges(batching: Batching, runs: int, work_per_run: float) -> Iterator[range]:
    """Whole batches, few enough that a task is short and a small sweep still fills the cores."""
    most = min(_TASK_VALUES / work_per_run, runs / 32)
    start = 0
    for batch in batch_ranges(batching, 0, runs):
        if batch.stop - start >= most or batch.stop == runs:
            yield range(start, batch.stop)
            start = batch.stop
