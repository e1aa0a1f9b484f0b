"""Carrying out a job's tasks in this process."""

import math
import threading
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from ..backends import (
    Form,
    Inputs,
    compile_looped,
    compile_mapped,
    in_lockstep,
    run_looped,
    run_mapped,
)
from ..bounds import instance_constants
from ..core import Timing, feedback_ages, require_device
from ..errors import InputError
from ..results import HINDSIGHT, Piece
from ..tracing import precision
from .dressing import dressed
from .instances import Instances, instances_of
from .job import Job, load_algorithm, load_scenario
from .plan import Batching, Box, boxes
from .seed_benchmarks import solve_hindsight
from .tasks import CompileTask, HindsightTask, RunTask, Task

# Running out of memory raises the first on a first launch, and the second on later ones.
_FAILED_LAUNCH = (jax.errors.JaxRuntimeError, ValueError, MemoryError)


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
        if isinstance(task, HindsightTask):
            solved = in_lockstep([partial(self._solve, task, k, device) for k in task.seeds])
            rows = {name: np.array([one[name] for one in solved]) for name in solved[0]}
            return Piece(HINDSIGHT, np.array(task.index), rows)
        with self.precision(), jax.default_device(device):
            if isinstance(task, CompileTask):
                self._compile(task.like)
                return Piece(task.like.label, np.empty(0, int), {})
            while True:
                batching = self._smaller.get(task.batching, task.batching)
                try:
                    return Piece(task.label, task.index.ravel(), self._play(task, batching))
                except _FAILED_LAUNCH as error:
                    if not _is_out_of_memory(error):
                        raise
                    if math.prod(batching.shape) == 1:
                        raise InputError(
                            "A single run does not fit in the device's memory. Lower the delay or "
                            "the problem's size, or set trajectories = false."
                        ) from error
                    self._smaller[task.batching] = batching.halved()

    def batch(self, task: RunTask, batching: Batching, box: Box) -> tuple[Form, Inputs]:
        """The kernel's arguments for these runs of the task. Spare places repeat the last."""
        if not batching.fused or batching.shape[1] > 1:
            pairs = zip(box, batching.shape, strict=True)
            box = tuple(np.pad(at, (0, size - len(at)), "edge") for at, size in pairs)
        seeds, instances = task.seeds[box[1]], self.instances(task.case)
        d, s = ("d" if len(box[0]) > 1 else ""), ("s" if len(seeds) > 1 else "")
        if s:
            problem, varies = instances.for_seeds(seeds)
        else:
            problem = instances.for_seed(int(seeds[0]))
            varies = [False] * len(jax.tree.leaves(problem))

        def narrowed(array: Any, axes: str) -> Any:
            return array[tuple(slice(None) if axis in d + s else 0 for axis in axes)]

        delays, losses = task.delays[box[0]], task.losses[box[0]]
        timing = self.job.feedback.timing(seeds, delays, losses, instances.horizon)
        heard = None if timing.heard is None else narrowed(timing.heard, "ds")
        feasible = task.feasible and narrowed(np.stack([task.feasible[k] for k in seeds]), "s")
        sizes = {name: values[np.ix_(*box)] for name, values in task.step_sizes.items()}
        with np.errstate(over="ignore"):  # such a run is flagged
            algorithm = jax.tree.map(
                lambda leaf: np.asarray(leaf, problem.dtype),
                self.kinds[task.label](**sizes, **task.options),
            )
        swept = {id(leaf) for leaf in jax.tree.leaves(algorithm) if leaf.ndim}
        algorithm = dressed(algorithm, self.job.spec.algorithms[task.label], instances.example)
        axes = (
            *(s * flag for flag in varies),
            *("dsk" * (id(leaf) in swept) for leaf in jax.tree.leaves(algorithm)),
            *(d, "", *([] if heard is None else [d + s])),
            *([] if feasible is None else [s]),
            "",
        )
        # A class from a cell stays the same object when a variable that it reads changes.
        edition = self.job.token if self.job.spec.algorithms[task.label].code else ""
        wanted = (task.curve_points, task.trajectories, task.differentiate)
        form = Form(tuple(map(len, box)), axes, task.capacity, *wanted, edition)
        timing = Timing(narrowed(timing.delay, "d"), timing.ring, heard)
        slots = np.int32(task.slots or instances.horizon)
        return form, Inputs(problem, algorithm, timing, feasible, slots)

    def _solve(self, task: HindsightTask, seed: int, device: Any) -> dict[str, Any]:
        with self.precision(), jax.default_device(device):
            problem = self.instances(task.case).problem(seed)
            return solve_hindsight(problem, self.job.spec.curve_points, task.verify)

    def _compile(self, task: RunTask) -> None:
        batch = self.batch(task, task.batching, next(boxes(task.index.shape, task.batching.shape)))
        # If memory runs out, the task itself meets that again, and halves its batch.
        with suppress(*_FAILED_LAUNCH):
            (compile_looped if task.batching.fused else compile_mapped)(*batch)
        # Meanwhile another core compiles the benchmarks, which need these programs last.
        instance_constants(self.instances(task.case).example, np.zeros((1, 1)), 0)

    def _play(self, task: RunTask, batching: Batching) -> dict[str, np.ndarray]:
        shape, results = task.index.shape, {}
        for box in boxes(shape, batching.shape):
            form, inputs = self.batch(task, batching, box)
            found = (batching.fused and run_looped(form, inputs)) or run_mapped(form, inputs)
            found |= _ages(inputs.timing, form.shape)
            for name, values in found.items():
                if name not in results:
                    results[name] = np.empty((*shape, *values.shape[3:]), values.dtype)
                place = tuple(slice(at[0], at[-1] + 1) for at in box)
                results[name][place] = values[tuple(slice(len(at)) for at in box)]
        return {k: v.reshape(task.index.size, *v.shape[3:]) for k, v in results.items()}


def _ages(timing: Timing, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    ages = np.repeat(timing.delay, 2).astype(float)
    if timing.heard is not None:
        ages = np.apply_along_axis(lambda heard: np.array(feedback_ages(heard)), -1, timing.heard)
    ages = np.broadcast_to(ages.reshape(shape[0], -1, 1, 2), (*shape, 2))
    return {"mean_age": ages[..., 0], "peak_age": ages[..., 1]}


def _is_out_of_memory(error: Exception) -> bool:
    message = str(error).lower()
    return (
        isinstance(error, MemoryError)
        or "resource_exhausted" in message
        or "out of memory" in message
    )
