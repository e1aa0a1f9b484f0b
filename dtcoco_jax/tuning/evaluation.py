"""Playing candidate step sizes with the sweep's own kernel."""

from typing import Any

import numpy as np

from ..core import Status
from ..engine import UNBATCHED, Executor, Prepared, RunTask, boxes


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
    grid, counts = prepared.grids[label], (shape[1], shape[2], shape[0])

    def task(batching: Any, box: Any) -> RunTask:
        delay, seed, candidate = np.ix_(*box)
        where = (candidate, delay, seed)
        return RunTask(
            label,
            0,
            grid.options,
            batching,
            prepared.capacity(label, 0),
            np.asarray(np.ravel_multi_index(where, shape)),
            seeds[box[1]],
            delays[box[0]],
            np.full(len(box[0]), grid.losses[0]),
            {name: np.broadcast_to(values, shape)[where] for name, values in step_sizes.items()},
            differentiate=differentiate,
        )

    plan = prepared.plan(task(UNBATCHED, next(boxes(counts, (1, 1, 1)))), counts, executor.hardware)
    pieces = list(executor.run(task(plan.batching, box) for box in boxes(counts, plan.task_shape)))
    position = np.argsort(np.concatenate([piece.index for piece in pieces]))
    rows = {k: np.concatenate([p.values[k] for p in pieces])[position] for k in pieces[0].values}
    flagged = rows.pop("status") != Status.SOUND
    results = {}
    for name, values in rows.items():
        values = values.astype(float)
        values[flagged] = np.nan
        results[name] = values.reshape(*shape, *values.shape[1:])
    return results
