"""The memory and disk that a sweep needs, estimated before anything is traced or allocated."""

import math
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends import SEEDS_AT_ONCE
from ..errors import InputError
from ..results import CURVES, MEASURES
from .batching import batch_shape, run_size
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


def estimate_needs(study: Study, hardware: Hardware, local: bool = True) -> Needs:
    """As many tasks run at once as there are threads, tasks, and room for."""
    spec, problems = study.spec, [case.example for case in study.cases]
    horizon = max(problem.horizon for problem in problems)
    variables = max(len(problem.lower) for problem in problems)
    constraints = max(problem.constraint_count for problem in problems)
    values = len(MEASURES) + len(problems[0].measures) + constraints
    values += spec.curve_points * (len(CURVES) + len(spec.regret) + len(spec.curves))
    values += spec.trajectories * horizon * (variables + 2 * constraints + 1)
    results = batch = batches = 0.0
    for label, grid in study.grids.items():
        slopes = 2 * spec.gradients * len(grid.step_sizes)
        run = np.dtype(spec.dtype).itemsize * (values + slopes) + bool(spec.regret) * _REGRET_BYTES
        results += math.prod(grid.counts) * (run + 1)
        for runs in all_runs(study, label):
            size = run_size(study, runs)
            shape = batch_shape(runs.shape, size, hardware, spec.backend != "vmap")
            # Another device keeps its runs to itself, but their input passes through this memory.
            held = math.prod(shape) * size.state_bytes * (hardware.platform == "cpu")
            batch = max(batch, held + shape[1] * size.input_bytes)
            batches += math.ceil(math.prod(runs.shape) / math.prod(shape))
    seeds = spec.cases * len(spec.seeds) * bool(spec.regret)
    together = (
        1 if hardware.platform == "cpu" else min(SEEDS_AT_ONCE, -(-seeds // hardware.threads))
    )
    copies = 40 if "long_term_dynamic" in spec.regret else 3 * ("dynamic" in spec.regret)
    benchmark = together * 8 * horizon * (copies * variables + 3 * constraints)
    # At the end the results are held twice: in memory, and as the file's image.
    fixed, working, limits = _LIBRARY_BYTES + 2 * results + seeds * horizon, 0.0, []
    for each, tasks in ((batch, batches), (benchmark, -(-seeds // max(together, 1)))):
        wanted = min(hardware.threads, tasks) * local
        fitting = max(int(0.8 * (usable_memory() - fixed) // max(each, 1)), 1)
        working = max(working, each * min(wanted, fitting))
        limits.append(fitting if fitting < wanted else 0)
    return Needs(results, fixed + working, *limits)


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
