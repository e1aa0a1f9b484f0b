"""Carrying out a job's tasks in this process."""

import threading
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import jax
import numpy as np

from ..backends import CPU_COMPILER_OPTIONS, Form, Inputs, run_batch
from ..core import Timing, require_device
from ..errors import InputError
from ..results import HINDSIGHT, Piece
from ..tracing import precision
from .instances import Instances, instances_of
from .job import Job, load_algorithm, load_scenario
from .plan import Batching, batch_ranges
from .seed_benchmarks import solve_hindsight
from .tasks import CompileTask, HindsightTask, RunTask, Task

# Running out of memory raises the first on a first launch, and the second on later ones.
_FAILED_LAUNCH = (jax.errors.JaxRuntimeError, ValueError, MemoryError)
_COMPILING: dict[Any, threading.Lock] = {}
_COMPILED: set[Any] = set()


class Worker:
    """Threads may share one."""

    def __init__(self, job: Job) -> None:
        self.job = job
        require_device()
        with self.precision():
            self.make = load_scenario(job.spec.scenario)
            self.kinds = {k: load_algorithm(each) for k, each in job.spec.algorithms.items()}
        self._cases = job.cases
        self._instances: dict[int, Instances] = {}
        self._building = threading.Lock()
        self._smaller: dict[Batching, Batching] = {}

    def precision(self) -> AbstractContextManager[Any]:
        """The sweep's dtype, for this thread alone."""
        return precision(float64=self.job.spec.dtype == "float64")

    def instances(self, case: int) -> Instances:
        with self._building, self.precision():
            if case not in self._instances:
                self._instances[case] = instances_of(self.job, self._cases[case], self.make)
            return self._instances[case]

    def run(self, task: Task, device: Any = None) -> Piece:
        # Naming the only device would make JAX compile its small helpers a second time.
        device = device if jax.local_device_count() > 1 else None
        with self.precision(), jax.default_device(device):
            if isinstance(task, HindsightTask):
                problem = self.instances(task.case).problem(task.seed)
                values = solve_hindsight(problem, self.job.spec.curve_points, task.verify)
                rows = {name: np.asarray(value)[None] for name, value in values.items()}
                return Piece(HINDSIGHT, np.array([task.index]), rows)
            if isinstance(task, CompileTask):
                self._compile(task.like)
                return Piece(task.like.label, np.empty(0, int), {})
            while True:
                batching = self._smaller.get(task.batching, task.batching)
                try:
                    return Piece(task.label, task.index, self._play(task, batching, device))
                except _FAILED_LAUNCH as error:
                    if not _is_out_of_memory(error):
                        raise
                    if batching.lanes == 1:
                        raise InputError(
                            "A single run does not fit in the device's memory. Lower the delay or "
                            "the problem's size, or set trajectories = false."
                        ) from error
                    self._smaller[task.batching] = batching.halved()

    def batch(self, task: RunTask, batching: Batching, runs: range) -> tuple[Form, Inputs]:
        """The kernel's arguments for these runs of the task. Spare lanes repeat the last run."""
        rows = np.minimum(np.arange(batching.lanes) + runs.start, runs.stop - 1) - task.start
        seeds, delays = task.seeds[rows], task.delays[rows].astype(np.int32)
        instances = self.instances(task.case)
        feasible = None
        if batching.share_seed:
            problem = instances.for_seed(int(seeds[0]))
            problem_varies = [False] * len(jax.tree.leaves(problem))
            if task.feasible is not None:
                feasible = task.feasible[seeds[0]]
        else:
            problem, problem_varies = instances.for_seeds(seeds)
            if task.feasible is not None:
                feasible = np.stack([task.feasible[seed] for seed in seeds])

        algorithm = self.kinds[task.label](
            **{name: values[rows] for name, values in task.step_sizes.items()}, **task.options
        )
        with np.errstate(over="ignore"):  # such a run is flagged
            algorithm = jax.tree.map(lambda v: np.asarray(v, problem.dtype), algorithm)
        timing = Timing(delays[0] if batching.share_delay else delays, delays.max())
        varies = (
            *problem_varies,
            *(leaf.ndim > 0 for leaf in jax.tree.leaves(algorithm)),
            not batching.share_delay,
            False,
            *([] if feasible is None else [not batching.share_seed]),
            False,
        )
        form = Form(
            batching.lanes,
            varies,
            task.capacity,
            task.curve_points,
            task.trajectories,
            task.differentiate,
            batching.cpu_lanes,
        )
        return form, Inputs(
            problem, algorithm, timing, feasible, np.int32(task.slots or instances.horizon)
        )

    def _compile(self, task: RunTask) -> None:
        runs = next(batch_ranges(task.batching, task.start, task.start + len(task.index)))
        form, inputs = self.batch(task, task.batching, runs)
        # If memory runs out, the task itself meets that again, and halves its batch.
        with suppress(*_FAILED_LAUNCH):
            jitted_kernel(form.cpu_lanes).lower(form, inputs).compile()

    def _play(self, task: RunTask, batching: Batching, device: Any) -> dict[str, np.ndarray]:
        parts = []
        for runs in batch_ranges(batching, task.start, task.start + len(task.index)):
            form, inputs = self.batch(task, batching, runs)
            pending = _launch(form, inputs, device)
            parts.append({name: np.asarray(value)[: len(runs)] for name, value in pending.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _launch(form: Form, inputs: Inputs, device: Any) -> Any:
    """A thread that meets a new shape compiles it once, while the others wait."""
    kernel = jitted_kernel(form.cpu_lanes)
    key = hash((form, jax.tree.structure(inputs), device))
    with _COMPILING.setdefault(key, threading.Lock()):
        if key not in _COMPILED:
            pending = kernel(form, inputs)
            _COMPILED.add(key)
            return pending
    return kernel(form, inputs)


@cache
def jitted_kernel(cpu_lanes: bool) -> Any:
    options = CPU_COMPILER_OPTIONS if cpu_lanes else None
    return jax.jit(run_batch, static_argnums=0, compiler_options=options)


def _is_out_of_memory(error: Exception) -> bool:
    message = str(error).lower()
    return (
        isinstance(error, MemoryError)
        or "resource_exhausted" in message
        or "out of memory" in message
    )
