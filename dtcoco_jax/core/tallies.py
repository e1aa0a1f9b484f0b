"""A run's measures, kept up slot by slot so that no trajectory is stored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .algorithm import larger


class Sums(NamedTuple):
    """Totals over slots. They can be kept for blocks of slots, and the blocks added."""

    cost: jax.Array
    violation: jax.Array
    backlog: jax.Array
    feasible_cost: jax.Array


class Levels(NamedTuple):
    real_queues: jax.Array
    peak_backlog: jax.Array
    peak_queue_squared: jax.Array


def empty_tally(constraint_count: int, dtype: Any) -> tuple[Sums, Levels]:
    scalar, vector = jnp.zeros((), dtype), jnp.zeros(constraint_count, dtype)
    return Sums(scalar, vector, scalar, scalar), Levels(vector, scalar, scalar)


def tally(sums: Sums, levels: Levels, played: Any, feasible: Any) -> tuple[Sums, Levels]:
    """Count one slot. `feasible` is None where regret and the bounds are not wanted."""
    _, loss, constraints, queue = played
    real_queues = larger(0, levels.real_queues + constraints)
    backlog = jnp.sum(real_queues)
    sums = Sums(
        sums.cost + loss, sums.violation + constraints, sums.backlog + backlog, sums.feasible_cost
    )
    levels = Levels(real_queues, larger(levels.peak_backlog, backlog), levels.peak_queue_squared)
    if feasible is None:
        return sums, levels
    peak = larger(levels.peak_queue_squared, jnp.sum(queue**2))
    return (
        sums._replace(feasible_cost=sums.feasible_cost + jnp.where(feasible, loss, 0)),
        levels._replace(peak_queue_squared=peak),
    )


def measures(sums: Sums, levels: Levels, horizon: int) -> dict[str, jax.Array]:
    """The measures of a finished run. `docs/results.md` defines them."""
    return {
        "mean_cost": sums.cost / horizon,
        **violation_measures(sums.violation, horizon),
        "mean_backlog": sums.backlog / horizon,
        "peak_backlog": levels.peak_backlog,
    }


def violation_measures(violation: jax.Array, horizon: int) -> dict[str, jax.Array]:
    """The measures of VO(T), whose last axis runs over the constraints."""
    squared = jnp.sum(jnp.maximum(violation, 0) ** 2, axis=-1)
    return {
        "mean_violation": jnp.sum(violation, axis=-1) / horizon,
        "violation": violation,
        "worst_violation": jnp.max(violation, axis=-1) / horizon,
        # A root has no derivative at 0, where every run that meets its constraints lies.
        "fit": jnp.sqrt(jnp.where(squared == 0, 1, squared)) * (squared != 0),
    }


def curve_slots(horizon: int, points: int) -> np.ndarray:
    """Evenly spaced slots t, the last of them T. With more points than slots, some repeat."""
    return -(-np.arange(1, points + 1, dtype=np.int64) * horizon // max(points, 1))
