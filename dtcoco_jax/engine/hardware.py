"""The devices, cores and memory that this process may use, also in a container or a Slurm job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax

from ..core import require_device
from ..display import counted
from ..errors import InputError, require_count

_CPU_BATCH_BYTES = 400e6
CONTROL_GROUPS = Path("/sys/fs/cgroup")
OWN_GROUPS = Path("/proc/self/cgroup")
_OWN_MEMORY = Path("/proc/self/statm")


class Hardware(NamedTuple):
    platform: str
    description: str
    batch_bytes: float
    threads: int
    """How many batches play at once: on all workers, if there is a cluster."""
    devices: int = 1
    """Of one machine."""


def local_hardware(threads: int | None = None) -> Hardware:
    require_device()
    if threads is None and (given := os.environ.get("DTCOCO_THREADS")):
        if not given.isdecimal():
            raise InputError(f"DTCOCO_THREADS must be a whole number, not {given!r}.")
        threads = int(given)
    require_count("threads", 1 if threads is None else threads, 1)
    first = jax.local_devices()[0]
    count = jax.local_device_count()
    if first.platform == "cpu":
        cores = threads or usable_cores()
        description = f"cpu, {counted(cores, 'core')}, {counted(count, 'XLA device')}"
        return Hardware("cpu", description, _CPU_BATCH_BYTES, threads or max(cores, count), count)
    memory = (first.memory_stats() or {}).get("bytes_limit", 4e9)
    description = f"{count} × {first.device_kind}"
    return Hardware(first.platform, description, memory / 2, min(threads or count, count), count)


def usable_cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_group_limits("cpu.max"), *_group_limits("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    shares = [math.ceil(quota / period) for quota, period in quotas]
    return int(min(own, *shares, _slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")))


def usable_memory() -> float:
    files = ("memory.max", "memory.limit_in_bytes")
    limits = [most for name in files for (most,) in _group_limits(name)]
    megabytes = min(_slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min([*limits, *_process_limits(), megabytes * 2**20])


def _process_limits() -> Iterator[float]:
    """What `ulimit -v` and `-d` leave. They also count what JAX has reserved but does not use."""
    with suppress(ImportError, OSError):  # not Linux
        import resource

        sizes = [int(pages) * resource.getpagesize() for pages in _OWN_MEMORY.read_text().split()]
        reserved, resident, _, _, _, data, _ = sizes
        for kind, taken in ((resource.RLIMIT_AS, reserved), (resource.RLIMIT_DATA, data)):
            cap, _ = resource.getrlimit(kind)
            if cap != resource.RLIM_INFINITY:
                yield cap - max(taken - resident, 0)


def _slurm(name: str) -> float:
    given = os.environ.get(f"SLURM_{name}", "")
    return (given.isdecimal() and int(given)) or math.inf


def _group_limits(*names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group around this process that sets them."""
    for line in OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = CONTROL_GROUPS / controllers / group
            with suppress(OSError, ValueError):  # "max" sets no limit
                words = [word for name in names for word in (folder / name).read_text().split()]
                numbers = list(map(int, words))
                if min(numbers) > 0:
                    yield numbers
