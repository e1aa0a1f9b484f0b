"""The memory and disk that a sweep needs, estimated before anything is allocated."""

import math
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..display import printable
from ..errors import InputError
from ..results import MEASURES
from ..spec import Spec
from .plan import Hardware, local_hardware
from .preparation import Prepared

_LIBRARY_BYTES = 600e6
_REGRET_BYTES = 8 * 40
"""The float64 regrets, bounds and terms of one run."""


class Needs(NamedTuple):
    runs: int
    slots: int
    results_bytes: float
    memory_bytes: float
    disk_bytes: float


def estimate_needs(prepared: Prepared, hardware: Hardware) -> Needs:
    spec = prepared.spec
    problems = [case.example for case in prepared.cases]
    horizon = max(problem.horizon for problem in problems)
    variables = max(len(problem.lower) for problem in problems)
    constraints = max(problem.constraint_count for problem in problems)
    values = (
        len(MEASURES)
        + len(problems[0].measures)
        + constraints
        + spec.curve_points * (4 if spec.regret else 2)
    )
    values += spec.trajectories * horizon * (variables + 2 * constraints + 1)
    results = batch = 0.0
    inputs = []
    for label, grid in prepared.grids.items():
        slopes = 2 * spec.gradients * len(grid.step_sizes)
        run = np.dtype(spec.dtype).itemsize * (values + slopes) + spec.regret * _REGRET_BYTES + 1
        results += math.prod(grid.counts) * run
        for case in range(spec.cases):
            batching, _, size, _ = prepared.sweep_plan(label, case, hardware)
            runs, seeds = math.prod(batching.shape), batching.shape[1]
            inputs.append(size.input_bytes * (runs if batching.fused and seeds > 1 else seeds))
            batch = max(batch, runs * size.state_bytes + inputs[-1])
    if spec.regret:
        batch = max(batch, 3 * 8 * horizon * (variables + constraints))
    # Another device keeps its runs to itself, but their input passes through this memory.
    working = (batch if hardware.platform == "cpu" else max(inputs)) * hardware.threads
    slots = spec.runs // spec.cases * sum(problem.horizon for problem in problems)
    # At the end the results are held twice: in memory with the file's image, and on disk as pieces.
    return Needs(spec.runs, slots, results, _LIBRARY_BYTES + working + 2 * results, 2.1 * results)


def check_needs(needs: Needs, folder: Path | None, saved_share: float = 0.0) -> None:
    fix = "Lower curve_points, the delay or the number of runs, or set trajectories = false."
    memory = _physical_memory()
    if needs.memory_bytes > memory:
        raise InputError(
            f"The sweep needs about {size_text(needs.memory_bytes)} of memory, and this machine "
            f"has {size_text(memory)}. {fix}"
        )
    disk = needs.disk_bytes - saved_share * needs.results_bytes
    if folder is not None and disk > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The sweep needs about {size_text(disk)} of disk, and {folder} has {size_text(free)} "
            f"free. Make room and run it again. Or: {fix}"
        )


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def describe_needs(spec: Spec) -> str:
    hardware = local_hardware()
    prepared = Prepared(spec)
    needs = estimate_needs(prepared, hardware)
    paths = dict.fromkeys(
        f"\nPath of {printable(label)}: " + (f"vmap ({why})" if why else "fused loop")
        for label in prepared.grids
        for why in (prepared.sweep_plan(label, i, hardware).obstacle for i in range(spec.cases))
    )
    return (
        f"Runs: {needs.runs:,} ({needs.slots:,} slots in all)\n"
        f"Memory: about {size_text(needs.memory_bytes)} on {hardware.description}\n"
        f"Disk: about {size_text(needs.disk_bytes)} while it runs, and "
        f"{size_text(needs.results_bytes)} for results.nc"
    ) + "".join(paths)
