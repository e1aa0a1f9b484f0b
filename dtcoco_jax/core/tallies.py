"""A run's measures, kept up slot by slot so that no trajectory is stored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .algorithm import larger
from .problem import Problem
from .slot import Played
from .trees import mean_of


class Sums(NamedTuple):
    """Totals over slots. They can be kept for blocks of slots, and the blocks added."""

    cost: jax.Array
    violation: jax.Array
    hard_violation: jax.Array
    squared_violation: jax.Array
    backlog: jax.Array
    feasible_cost: jax.Array
    own: dict[str, jax.Array]
    """The problem's own measures."""


class Levels(NamedTuple):
    carried_queues: jax.Array
    """The real queues where the block began."""
    queue_changes: jax.Array
    """Kept apart, since in float32 a long queue would swallow each slot's small change."""
    peak_backlog: jax.Array
    peak_queue_squared: jax.Array

    def carried_over(self) -> "Levels":
        """For the next block. What the sum's rounding leaves out stays among the changes."""
        queues = self.carried_queues + self.queue_changes
        left_out = self.queue_changes - (queues - self.carried_queues)
        return self._replace(carried_queues=queues, queue_changes=left_out)


def empty_tally(problem: Problem) -> tuple[Sums, Levels]:
    zero = jnp.zeros((), problem.dtype)
    zeros = jnp.zeros(problem.constraint_count, problem.dtype)
    own = dict.fromkeys(problem.measures, zero)
    return Sums(zero, zeros, zero, zero, zero, zero, own), Levels(zeros, zeros, zero, zero)


def tally(
    sums: Sums, levels: Levels, played: Played, feasible: jax.Array | None
) -> tuple[Sums, Levels]:
    """Count one slot. `feasible` is None where regret and the bounds are not wanted."""
    loss = played.loss
    constraints = played.constraints
    changes = larger(-levels.carried_queues, levels.queue_changes + constraints)
    backlog = jnp.sum(levels.carried_queues + changes)
    excesses = [larger(0, each) for each in played.at_points]
    sums = Sums(
        sums.cost + loss,
        sums.violation + constraints,
        sums.hard_violation + mean_of([jnp.sum(each) for each in excesses]),
        sums.squared_violation + mean_of([jnp.sum(each * each) for each in excesses]),
        sums.backlog + backlog,
        sums.feasible_cost + (0 if feasible is None else jnp.where(feasible, loss, 0)),
        {
            name: sums.own[name] + value.astype(loss.dtype)
            for name, value in played.measures.items()
        },
    )
    peak_queue = levels.peak_queue_squared
    if feasible is not None:
        peak_queue = larger(peak_queue, jnp.sum(played.queue**2))
    peak_backlog = larger(levels.peak_backlog, backlog)
    return sums, Levels(levels.carried_queues, changes, peak_backlog, peak_queue)


def measures(sums: Sums, levels: Levels, horizon: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of a finished run that flag it if they are not finite, and the others.

    `docs/reference/results.md` defines them.
    """
    vital = {
        "mean_cost": sums.cost / horizon,
        **violation_measures(sums.violation, horizon),
        "hard_violation": sums.hard_violation,
        "mean_backlog": sums.backlog / horizon,
        "peak_backlog": levels.peak_backlog,
    }
    own = {f"mean_{name}": total / horizon for name, total in sums.own.items()}
    return vital, {"squared_violation": sums.squared_violation} | own


def violation_measures(violation: jax.Array, horizon: int) -> dict[str, jax.Array]:
    """The measures of VO(T), whose last axis runs over the constraints."""
    worst = jnp.max(violation, axis=-1) if violation.shape[-1] else jnp.sum(violation, axis=-1)
    squared = jnp.sum(jnp.maximum(violation, 0) ** 2, axis=-1)
    return {
        "mean_violation": jnp.sum(violation, axis=-1) / horizon,
        "violation": violation,
        "worst_violation": worst / horizon,
        # A root has no derivative at 0, where every run that meets its constraints lies.
        "fit": jnp.sqrt(jnp.where(squared == 0, 1, squared)) * (squared != 0),
    }


def curve_slots(horizon: int, points: int) -> np.ndarray:
    """Evenly spaced slots t, the last of them T. With more points than slots, some repeat."""
    return -(-np.arange(1, points + 1, dtype=np.int64) * horizon // max(points, 1))
