"""From a checked spec to tasks. Every remaining check happens here, before any run."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backends import SEEDS_AT_ONCE, fusing_obstacle
from ..bounds import extent_of, least_certain
from ..core import Algorithm, begin, require_forward_mode, staged
from ..errors import InputError
from ..spec import Spec, limits
from .dressing import dressed
from .grid import check_algorithm, make_grid
from .instances import Instances
from .job import make_job
from .plan import (
    UNBATCHED,
    Batching,
    Box,
    Hardware,
    RunSize,
    boxes,
    boxes_within,
    choose_batching,
    task_shape,
)
from .tasks import HindsightTask, RunTask
from .worker import Worker

_WORKING_COPIES = 12
"""Arrays of a run's size that a slot's step holds at once, beside the delay line."""
_DRAWN_SLOTS = 256


class Plan(NamedTuple):
    batching: Batching
    task_shape: list[int]
    size: RunSize
    obstacle: str
    """Why the batches are not fused, if they are not."""


class Prepared:
    def __init__(self, spec: Spec) -> None:
        self.job = make_job(spec)
        self.spec = spec = self.job.spec
        self._seeds = np.array(spec.seeds)
        self._extents: dict[int, np.ndarray] = {}
        self._plans: dict[Any, Plan] = {}
        self.worker = Worker(self.job)
        self.cases = [self.worker.instances(case) for case in range(spec.cases)]
        with self.worker.precision():
            for case in self.cases:
                if spec.scenario.code:
                    case.check_scenario()
                    _check_derivatives(spec, case)
                _check_regret_size(spec, case)
            betas, sources = zip(*(case.survey(spec.seeds) for case in self.cases), strict=True)
            self.betas, self.beta_source = np.array(betas), least_certain(sources)
            self.grids = {
                label: make_grid(self.job, label, kind, self.betas, self.extent)
                for label, kind in self.worker.kinds.items()
            }
            for label in self.grids:
                for number, case in enumerate(self.cases):
                    example = self.example(label, number)
                    check_algorithm(label, spec.algorithms[label], example, case.example)

    def extent(self, case: int) -> np.ndarray:
        """D and R for each seed. Few rules need them, so they are found only when asked for."""
        if case not in self._extents:
            with self.worker.precision():
                problems = map(self.cases[case].problem, self.spec.seeds)
                self._extents[case] = np.array([extent_of(problem) for problem in problems]).T
        return self._extents[case]

    def capacity(self, label: str, case: int) -> int:
        longest = int(self.grids[label].delays.max())
        return self.job.feedback.max_delay(longest, self.cases[case].horizon)

    def example(self, label: str, case: int) -> Algorithm:
        return dressed(
            self.grids[label].example(), self.spec.algorithms[label], self.cases[case].example
        )

    def run_size(self, label: str, case: int, tangents: int, trajectories: bool) -> RunSize:
        instances = self.cases[case]
        problem, algorithm = instances.example, self.example(label, case)
        with self.worker.precision():
            capacity = self.capacity(label, case)
            loop, slot = jax.eval_shape(
                lambda: (begin(problem, algorithm, capacity), problem.slot(0))
            )
            item = problem.dtype.itemsize
        values = len(problem.lower) + problem.constraint_count
        held = sum(leaf.size for leaf in jax.tree.leaves(loop)) + _WORKING_COPIES * values
        kept = 2 * self.spec.curve_points + trajectories * problem.horizon * 2 * values
        drawn = 2 * _DRAWN_SLOTS * item * sum(leaf.size for leaf in jax.tree.leaves(slot))
        by_slot = self.spec.regret + 16 * bool(self.spec.delay_model)
        return RunSize(
            values,
            item * (held * (1 + tangents) + 3 * kept),
            3 * (instances.bytes_per_seed + by_slot * problem.horizon) + drawn,
            instances.stackable,
        )

    def plan(self, like: RunTask, counts: Sequence[int], hardware: Hardware) -> Plan:
        """How to batch `counts` of runs. `like` is one of them, with any batching."""
        size = self.run_size(like.label, like.case, len(like.differentiate), like.trajectories)
        obstacle = 'backend = "vmap"' if self.spec.backend == "vmap" else ""
        if hardware.platform != "cpu":
            obstacle = "the fused loop is for the CPU"
        batching = choose_batching(counts, size, hardware, fused=not obstacle)
        if batching.fused:
            with self.worker.precision():
                batch = self.worker.batch(like, batching, (np.zeros(1, int),) * 3)
                if lacking := fusing_obstacle(*batch):
                    obstacle = f"the fused loop lacks {lacking}"
                    batching = choose_batching(counts, size, hardware, fused=False)
        work = self.cases[like.case].horizon * size.values
        return Plan(batching, task_shape(batching, counts, work), size, obstacle)

    def sweep_plan(self, label: str, case: int, hardware: Hardware) -> Plan:
        if (label, case, hardware) not in self._plans:
            first = self._task(label, case, UNBATCHED, (np.zeros(1, int),) * 3, None)
            self._plans[label, case, hardware] = self.plan(first, self._counts(label), hardware)
        return self._plans[label, case, hardware]

    def hindsight_tasks(
        self, hardware: Hardware, solved: dict[int, Any], verify: bool
    ) -> Iterator[HindsightTask]:
        seeds = self.spec.seeds
        share = -(-len(seeds) * self.spec.cases // hardware.threads)
        size = 1 if hardware.platform == "cpu" else min(SEEDS_AT_ONCE, share)
        for case in range(self.spec.cases if self.spec.regret else 0):
            left = [pair for pair in enumerate(seeds, case * len(seeds)) if pair[0] not in solved]
            for first in range(0, len(left), size):
                index, chosen = zip(*left[first : first + size], strict=True)
                yield HindsightTask(case, chosen, index, verify)

    def batch_task(self, label: str, index: int, hardware: Hardware) -> tuple[RunTask, int]:
        """The batch that holds a run, before any benchmark is known; and the run's row in it."""
        case, seed, delay, setting = map(int, np.unravel_index(index, self.grids[label].counts))
        batching = self.sweep_plan(label, case, hardware).batching
        axes = zip((delay, seed, setting), batching.shape, self._counts(label), strict=True)
        box = tuple(
            np.arange(at - at % step, min(at - at % step + step, n)) for at, step, n in axes
        )
        task = self._task(label, case, batching, box, None)
        return task, int(np.argmax(task.index == index))

    def run_tasks(
        self, label: str, hardware: Hardware, done: np.ndarray, hindsight: dict[int, Any]
    ) -> Iterator[RunTask]:
        """Tasks for exactly the runs that are not `done`."""
        for case, finished in enumerate(done.reshape(self.grids[label].counts).swapaxes(1, 2)):
            if finished.all():
                continue
            plan = self.sweep_plan(label, case, hardware)
            for whole in boxes(finished.shape, plan.task_shape):
                for part in boxes_within(~finished[np.ix_(*whole)]):
                    box = tuple(axis[at] for axis, at in zip(whole, part, strict=True))
                    yield self._task(label, case, plan.batching, box, hindsight)

    def _counts(self, label: str) -> tuple[int, int, int]:
        _, seeds, delays, settings = self.grids[label].counts
        return delays, seeds, settings

    def _task(self, label: str, case: int, batching: Batching, box: Box, hindsight: Any) -> RunTask:
        spec, grid = self.spec, self.grids[label]
        delay, seed, setting = np.ix_(*box)
        index = np.ravel_multi_index((case, seed, delay, setting), grid.counts)
        feasible = None
        if spec.regret:
            unknown, first = np.ones(self.cases[case].horizon, bool), case * len(spec.seeds)
            feasible = {
                spec.seeds[i]: hindsight[first + i]["feasible"] if hindsight else unknown
                for i in box[1]
            }
        return RunTask(
            label,
            case,
            grid.options,
            batching,
            self.capacity(label, case),
            index,
            self._seeds[box[1]],
            grid.delays[box[0]],
            grid.losses[box[0]],
            grid.step_sizes_of(index),
            feasible,
            spec.curve_points,
            spec.trajectories,
            tuple(grid.step_sizes) if spec.gradients else (),
        )


def _check_derivatives(spec: Spec, case: Instances) -> None:
    for key, need in (("regret", "The benchmarks need"), ("gradients", "Gradients need")):
        if getattr(spec, key):
            require_forward_mode(staged(case.example), need, f"set {key} = false")


def _check_regret_size(spec: Spec, case: Instances) -> None:
    values = case.horizon * len(case.example.lower)
    if spec.regret and values > limits.REGRET_VALUES:
        raise InputError(
            f"The dynamic benchmark would hold {values:,} values; the limit is "
            f"{limits.REGRET_VALUES:,}. Set regret = false, or shorten the horizon."
        )
