"""The third stage: the work that is missing, as tasks of about a second that can run anywhere."""

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..results import Assembly, Piece
from .batching import boxes, boxes_within, run_size, seeds_solved_together
from .executors import Executor
from .hardware import Hardware
from .pieces import play_runs, solve_seeds
from .programs import Readiness, Route, find_route
from .runs import Runs, all_runs, runs_of
from .study import Study

PieceTask = Callable[[Study], Piece]
Positions = Sequence[int] | np.ndarray
_TASK_VALUES = 1e9
"""Run-slots times variables in one task: about a second of a core, and one saved piece."""
_FEWEST_TASKS = 32
_MOST_SOLVER_THREADS = 3


def wants_verifying(study: Study, hardware: Hardware) -> bool:
    by_default = bool(study.spec.own_code) or hardware.platform != "cpu"
    return by_default if study.spec.verify is None else study.spec.verify


def _readiness(study: Study, hardware: Hardware) -> Readiness:
    return "checked" if wants_verifying(study, hardware) else "compiled"


def routes_of(
    study: Study,
    executor: Executor,
    playing: bool = True,
    kept: Mapping[str, list[str]] | None = None,
) -> list[tuple[Runs, Route]]:
    """For each algorithm and case. Their programs are made ready where the runs will be played.

    `kept` has, by label, each `vmap_reason` with which a resumed sweep began.
    """
    hardware = executor.hardware
    goal = _readiness(study, hardware) if playing else "traced"
    every = [runs for label in study.grids for runs in all_runs(study, label)]
    reasons: Sequence[str | None] = [None] * len(every)
    if kept:
        reasons = [reason for label in study.grids for reason in kept[label]]
    tasks = [
        partial(find_route, runs, run_size(study, runs), hardware, goal, reason)
        for runs, reason in zip(every, reasons, strict=True)
    ]
    return list(zip(every, executor.in_order(tasks), strict=True))


def run_tasks(study: Study, runs: Runs, route: Route, wanted: np.ndarray) -> Iterator[PieceTask]:
    """For exactly the runs that are `wanted`: whole batches, and enough tasks to fill the cores."""
    size = run_size(study, runs)
    most = min(_TASK_VALUES / size.horizon / size.values, wanted.size / _FEWEST_TASKS)
    shape = list(route.shape)
    for axis in (2, 1, 0):
        batches = max(int(most // math.prod(shape)), 1)
        shape[axis] = min(shape[axis] * batches, runs.shape[axis])
    for whole in boxes(runs.shape, shape) if wanted.any() else ():
        for part in boxes_within(wanted[np.ix_(*whole)]):
            own = runs.part(tuple(axis[at] for axis, at in zip(whole, part, strict=True)))
            yield partial(play_runs, own, route)


def missing_runs(
    study: Study, routes: list[tuple[Runs, Route]], assembly: Assembly
) -> Iterator[PieceTask]:
    """Runs need no benchmark, but for their cost over the feasible slots. So where a seed turns
    out to have others, its runs are wanted once more.
    """
    count = len(study.spec.seeds)
    for runs, route in routes:
        solved = (assembly.hindsight.get(runs.case * count + at) for at in range(count))
        rows = zip(study.spec.seeds, solved, strict=True)
        known = {seed: row["feasible"] for seed, row in rows if row and "feasible" in row}
        partly_served = np.array([not np.all(known.get(seed, True)) for seed in study.spec.seeds])
        missing, uncounted = assembly.lacking(runs.label, runs.index)
        wanted = missing | (uncounted & partly_served[:, None])
        yield from run_tasks(study, replace(runs, feasible=known) if known else runs, route, wanted)


def missing_benchmarks(study: Study, hardware: Hardware, solved: Container[int]) -> list[PieceTask]:
    """`solved` has the numbers of (case, seed) pairs."""
    if not study.spec.regret:
        return []
    seeds = study.spec.seeds
    total = len(seeds) * len(study.cases)
    together = seeds_solved_together(total, hardware)
    verify = wants_verifying(study, hardware)
    threads = int(np.clip(hardware.threads // total, 1, _MOST_SOLVER_THREADS))
    tasks: list[PieceTask] = []
    for case in range(len(study.cases)):
        left = [pair for pair in enumerate(seeds, case * len(seeds)) if pair[0] not in solved]
        tasks += [
            partial(solve_seeds, case, dict(left[first : first + together]), verify, threads)
            for first in range(0, len(left), together)
        ]
    return tasks


def play_all(
    study: Study,
    executor: Executor,
    label: str,
    step_sizes: Mapping[str, ArrayLike],
    at: tuple[Positions, Positions],
    differentiate: tuple[str, ...] = (),
    case: int = 0,
    variant: int = 0,
) -> dict[str, np.ndarray]:
    """Other step sizes, `at` some of the study's delays and seeds, given by their positions.

    Both they and the results run over (candidate, delay, seed). Flagged runs give NaN. The very
    program that plays them is checked first, wherever a sweep's would be.
    """
    shape = np.broadcast_shapes((1, *map(len, at)), *map(np.shape, step_sizes.values()))
    runs = runs_of(study, label, case, differentiate, variant)
    runs = runs.part((*map(np.asarray, at), np.zeros(shape[0], int)))
    numbers = np.arange(math.prod(shape)).reshape(shape)
    runs = replace(
        runs,
        form=replace(runs.form, curve_points=0, trajectories=False, curves=()),
        numbers=(numbers[0, :, 0], numbers[0, 0], numbers[:, 0, 0]),
        step_sizes={
            k: np.moveaxis(np.broadcast_to(v, shape), 0, -1) for k, v in step_sizes.items()
        },
        feasible=None,
    )
    goal = _readiness(study, executor.hardware)
    (route,) = executor.run(
        [partial(find_route, runs, run_size(study, runs), executor.hardware, goal, "")]
    )
    results: dict[str, np.ndarray] = {}
    for piece in executor.run(run_tasks(study, runs, route, np.ones(runs.shape, bool))):
        sound = piece.values["status"] == 0
        for name, rows in piece.values.items():
            if name not in results:
                results[name] = np.full((numbers.size, *rows.shape[1:]), np.nan)
            results[name][piece.index[sound]] = rows[sound]
    return {name: rows.reshape(*shape, *rows.shape[1:]) for name, rows in results.items()}
