"""From a checked spec to tasks. Every remaining check happens here, before any run."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..bounds import least_certain
from ..core import begin, require_forward_mode, staged
from ..errors import InputError
from ..spec import Spec, limits
from .grid import check_algorithm, make_grid
from .instances import Instances
from .job import make_job
from .plan import Batching, Hardware, RunSize, batch_ranges, choose_batching, task_ranges
from .tasks import HindsightTask, RunTask
from .worker import Worker

_WORKING_COPIES = 12
"""Arrays of a run's size that a slot's step holds at once, beside the delay line."""


class Prepared:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._seeds = np.array(spec.seeds)
        self.job = make_job(spec)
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
                label: make_grid(self.job, label, kind, self.betas)
                for label, kind in self.worker.kinds.items()
            }
            for label, grid in self.grids.items():
                for case in self.cases:
                    check_algorithm(label, spec.algorithms[label], grid, case.example)

    def run_size(self, label: str, case: int, tangents: int, trajectories: bool) -> RunSize:
        grid, instances = self.grids[label], self.cases[case]
        problem, algorithm = instances.example, grid.example()
        with self.worker.precision():
            loop = jax.eval_shape(lambda: begin(problem, algorithm, int(grid.delays.max())))
            item = problem.dtype.itemsize
        values = len(problem.lower) + problem.constraint_count
        held = sum(leaf.size for leaf in jax.tree.leaves(loop)) + _WORKING_COPIES * values
        kept = 2 * self.spec.curve_points + trajectories * problem.horizon * 2 * values
        return RunSize(
            values,
            item * (held * (1 + tangents) + 3 * kept),
            3 * (instances.bytes_per_seed + self.spec.regret * problem.horizon),
            instances.stackable,
        )

    def batching(self, label: str, case: int, hardware: Hardware) -> tuple[Batching, RunSize]:
        grid, spec = self.grids[label], self.spec
        size = self.run_size(label, case, spec.gradients * len(grid.step_sizes), spec.trajectories)
        _, seeds, delays, settings = grid.counts
        return choose_batching(delays, seeds, settings, size, hardware), size

    def hindsight_tasks(self, solved: dict[int, Any], verify: bool) -> list[HindsightTask]:
        seeds = self.spec.seeds
        pairs = range(self.spec.cases * len(seeds) if self.spec.regret else 0)
        return [
            HindsightTask(index // len(seeds), seeds[index % len(seeds)], index, verify)
            for index in pairs
            if index not in solved
        ]

    def batch_task(self, label: str, index: int, hardware: Hardware) -> tuple[RunTask, int]:
        """The batch that holds a run, before any benchmark is known; and the run's row in it."""
        _, seeds, delays, settings = counts = self.grids[label].counts
        case, seed, delay, setting = map(int, np.unravel_index(index, counts))
        place = int(np.ravel_multi_index((delay, seed, setting), (delays, seeds, settings)))
        batching, _ = self.batching(label, case, hardware)
        start = place - place % batching.group % batching.lanes
        runs = next(batch_ranges(batching, start, delays * seeds * settings))
        return self._task(label, case, batching, runs, None), place - start

    def run_tasks(
        self, label: str, hardware: Hardware, done: np.ndarray, hindsight: dict[int, Any]
    ) -> Iterator[RunTask]:
        """The tasks that hold a run which is not `done`."""
        cases, *inner = self.grids[label].counts
        for case in range(cases):
            batching, size = self.batching(label, case, hardware)
            work = self.cases[case].horizon * size.values
            for runs in task_ranges(batching, math.prod(inner), work):
                task = self._task(label, case, batching, runs, hindsight)
                if not done[task.index].all():
                    yield task

    def _task(
        self, label: str, case: int, batching: Batching, runs: range, hindsight: Any
    ) -> RunTask:
        spec, grid = self.spec, self.grids[label]
        _, seeds, delays, settings = grid.counts
        delay, seed, setting = np.unravel_index(runs, (delays, seeds, settings))
        index = np.ravel_multi_index((case, seed, delay, setting), grid.counts)
        feasible = None
        if spec.regret:
            unknown = np.ones(self.cases[case].horizon, bool)
            feasible = {
                spec.seeds[i]: hindsight[case * seeds + i]["feasible"] if hindsight else unknown
                for i in set(seed)
            }
        return RunTask(
            label,
            case,
            grid.options,
            batching,
            int(grid.delays.max()),
            runs.start,
            index,
            self._seeds[seed],
            grid.delays[delay],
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
