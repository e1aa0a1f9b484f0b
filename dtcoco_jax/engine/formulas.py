"""A run's measures from its slots, in NumPy's float64. This shares no code with the tallies."""

import jax
import numpy as np

from ..core import Played

Measures = dict[str, np.ndarray]


def plain_measures(slots: Played, horizon: int) -> Measures:
    """Of the first slots of a run. Means divide by the whole `horizon`, as a sweep's do."""
    slots = jax.tree.map(lambda rows: np.asarray(rows, float), slots)
    violation = np.sum(slots.constraints, axis=0)
    excesses = np.maximum(slots.at_points, 0)
    backlog = np.zeros(len(slots.loss))
    waiting = np.zeros(violation.shape)
    for index, arriving in enumerate(slots.constraints):
        waiting = np.maximum(waiting + arriving, 0)
        backlog[index] = waiting.sum()
    queue = np.linalg.norm(slots.queue, axis=1)
    found = {
        "mean_cost": np.sum(slots.loss) / horizon,
        "feasible_cost": np.sum(slots.loss),
        "violation": violation,
        "mean_violation": violation.sum() / horizon,
        "worst_violation": violation.max() / horizon if violation.size else 0.0,
        "fit": np.linalg.norm(np.maximum(violation, 0)),
        "hard_violation": excesses.sum() / len(excesses),
        "squared_violation": np.sum(excesses**2) / len(excesses),
        "mean_backlog": backlog.sum() / horizon,
        "peak_backlog": backlog.max(),
        "final_queue": queue[-1],
        "peak_queue": queue.max(),
    }
    found |= {f"mean_{name}": np.sum(rows) / horizon for name, rows in slots.measures.items()}
    return {name: np.asarray(value) for name, value in found.items()}


def misses(tallied: Measures, slots: Played, slack: Played, horizon: int) -> Measures:
    """The plain value of each tallied measure that no move of `slots` by `slack` explains."""
    plain = plain_measures(slots, horizon)
    # A queue counts by its size, and every other measure grows with its terms.
    slots = slots._replace(queue=abs(slots.queue))
    high = plain_measures(jax.tree.map(np.add, slots, slack), horizon)
    low = plain_measures(jax.tree.map(np.subtract, slots, slack), horizon)
    found = {}
    for name in (name for name in plain if name in tallied):
        allowed = np.maximum(high[name] - plain[name], plain[name] - low[name])
        underflow = np.finfo(tallied[name].dtype).tiny ** 0.4
        if not np.all(abs(tallied[name] - plain[name]) <= allowed + underflow):
            found[name] = plain[name]
    return found


def measure_of_curve(name: str) -> str:
    """The measure at which a stored curve ends."""
    stem = name.removesuffix("_curve")
    return stem if stem in ("worst_violation", "hard_violation") else f"mean_{stem}"
