"""The memory and disk that a sweep needs, estimated before anything is traced or allocated."""

import math
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..results import CURVES, MEASURES
from .batching import batch_shape, run_size, seeds_solved_together
from .hardware import Hardware, usable_memory
from .runs import all_runs
from .study import Study

_LIBRARY_BYTES = 600e6
_REGRET_BYTES = 8 * 40
"""The float64 regrets, bounds and terms of one run."""
_FIX = "Lower curve_points, the delay or the number of runs, or set trajectories = false."


class Needs(NamedTuple):
    results_bytes: float
    memory_bytes: float
    batches_at_once: int
    benchmarks_at_once: int
    """Both are 0 where memory sets no limit."""

    @property
    def disk_bytes(self) -> float:
        return 2.1 * self.results_bytes  # at the end, both the pieces and the file


class _Work(NamedTuple):
    task_bytes: float
    """Of the largest task."""
    tasks: int


def estimate_needs(study: Study, hardware: Hardware, local: bool = True) -> Needs:
    """As many tasks run at once as there are threads, tasks, and room for."""
    spec = study.spec
    results = _results_bytes(study)
    seeds = spec.cases * len(spec.seeds) if spec.regret else 0
    # At the end the results are held twice: in memory, and as the file's image.
    fixed = _LIBRARY_BYTES + 2 * results + seeds * _largest(study).horizon
    working = 0.0
    limits = []
    for task_bytes, tasks in (_batches(study, hardware), _benchmarks(study, hardware, seeds)):
        wanted = min(hardware.threads, tasks) if local else 0
        fitting = max(int(0.8 * (usable_memory() - fixed) // max(task_bytes, 1)), 1)
        working = max(working, task_bytes * min(wanted, fitting))
        limits.append(fitting if fitting < wanted else 0)
    return Needs(results, fixed + working, *limits)


class _Largest(NamedTuple):
    horizon: int
    variables: int
    constraints: int


def _largest(study: Study) -> _Largest:
    problems = [case.example for case in study.cases]
    return _Largest(
        max(problem.horizon for problem in problems),
        max(len(problem.lower) for problem in problems),
        max(problem.constraint_count for problem in problems),
    )


def _results_bytes(study: Study) -> float:
    spec = study.spec
    horizon, variables, constraints = _largest(study)
    values = len(MEASURES) + len(study.cases[0].example.measures) + constraints
    values += spec.curve_points * (len(CURVES) + len(spec.regret) + len(spec.curves))
    values += spec.trajectories * horizon * (variables + 2 * constraints + 1)
    total = 0.0
    for grid in study.grids.values():
        slopes = 2 * spec.gradients * len(grid.step_sizes)
        run = np.dtype(spec.dtype).itemsize * (values + slopes) + bool(spec.regret) * _REGRET_BYTES
        total += math.prod(grid.counts) * (run + 1)
    return total


def _batches(study: Study, hardware: Hardware) -> _Work:
    largest = 0
    count = 0
    for runs in (runs for label in study.grids for runs in all_runs(study, label)):
        size = run_size(study, runs)
        shape = batch_shape(runs.shape, size, hardware, fused=study.spec.backend != "vmap")
        # Another device keeps its runs to itself, but their input passes through this memory.
        held = math.prod(shape) * size.state_bytes if hardware.platform == "cpu" else 0
        largest = max(largest, held + shape[1] * size.input_bytes)
        count += math.ceil(math.prod(runs.shape) / math.prod(shape))
    return _Work(largest, count)


def _benchmarks(study: Study, hardware: Hardware, seeds: int) -> _Work:
    kinds = study.spec.regret
    horizon, variables, constraints = _largest(study)
    together = seeds_solved_together(seeds, hardware)
    copies = 40 if "long_term_dynamic" in kinds else 3 * ("dynamic" in kinds)
    seed_bytes = 8 * horizon * (copies * variables + 3 * constraints)
    return _Work(together * seed_bytes, -(-seeds // max(together, 1)))


def check_memory(needs: Needs) -> None:
    if needs.memory_bytes > (memory := usable_memory()):
        raise InputError(
            f"The sweep needs about {size_text(needs.memory_bytes)} of memory, and may use "
            f"{size_text(memory)} here. {_FIX}"
        )


def check_disk(needs: Needs, folder: Path, saved_share: float) -> None:
    disk = needs.disk_bytes - saved_share * needs.results_bytes
    if disk > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The sweep needs about {size_text(disk)} of disk, and {folder} has {size_text(free)} "
            f"free. Make room and run it again. Or: {_FIX}"
        )


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
