"""Playing candidate step sizes with the sweep's own kernel."""

import math
from typing import Any

import numpy as np

from ..core import Status
from ..engine import Executor, Prepared, RunTask, choose_batching, task_ranges


def evaluate(
    prepared: Prepared,
    executor: Executor,
    label: str,
    step_sizes: dict[str, Any],
    delays: np.ndarray,
    seeds: np.ndarray,
    differentiate: tuple[str, ...] = (),
) -> dict[str, np.ndarray]:
    """Step sizes and results run over (candidate, delay, seed). Flagged runs give NaN."""
    shape = np.broadcast_shapes((1, len(delays), len(seeds)), *map(np.shape, step_sizes.values()))
    grid = prepared.grids[label]
    size = prepared.run_size(label, 0, len(differentiate), trajectories=False)
    order = (shape[1], shape[2], shape[0])
    batching = choose_batching(*order, size, executor.hardware)

    def task(runs: range) -> RunTask:
        delay, seed, candidate = np.unravel_index(runs, order)
        where = (candidate, delay, seed)
        return RunTask(
            label,
            0,
            grid.options,
            batching,
            int(grid.delays.max()),
            runs.start,
            np.ravel_multi_index(where, shape),
            seeds[seed],
            delays[delay],
            {name: np.broadcast_to(values, shape)[where] for name, values in step_sizes.items()},
            differentiate=differentiate,
        )

    work = prepared.cases[0].horizon * size.values
    pieces = list(executor.run(map(task, task_ranges(batching, math.prod(shape), work))))
    position = np.argsort(np.concatenate([piece.index for piece in pieces]))
    rows = {k: np.concatenate([p.values[k] for p in pieces])[position] for k in pieces[0].values}
    flagged = rows.pop("status") != Status.SOUND
    results = {}
    for name, values in rows.items():
        values = values.astype(float)
        values[flagged] = np.nan
        results[name] = values.reshape(*shape, *values.shape[1:])
    return results
