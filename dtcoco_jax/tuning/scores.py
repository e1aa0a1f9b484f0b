"""A candidate's objective and constraint, and their gradients in log space."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..analysis.measures import violation_measures
from .space import Space

Objective = Callable[[Mapping[str, jax.Array]], jax.Array]

_STANDARD_ERRORS = 2.5
"""How far inside the limit the search aims, so that other seeds meet it too."""


class Scores(NamedTuple):
    objective: Any
    violation: Any
    """`worst_violation`, averaged over seeds, at the delay where it is largest."""
    cautious: Any
    """The same, with a margin for the difference between two sets of seeds."""
    objective_gradient: Any
    cautious_gradient: Any


def mean_cost(measures: Mapping[str, jax.Array]) -> jax.Array:
    return jnp.mean(measures["mean_cost"])


def scorer(
    space: Space, objective: Objective, horizon: int, betas: np.ndarray, held_out: int
) -> Callable[[np.ndarray, np.ndarray, dict[str, np.ndarray]], Scores]:
    """Gives `score(points, delays, results)`, for results over (candidate, delay, seed)."""
    seeds = len(betas)
    margin = _STANDARD_ERRORS * np.sqrt((1 / seeds + 1 / held_out) / max(seeds - 1, 1))

    def score_one(point: jax.Array, delays: Any, results: dict[str, jax.Array]) -> Scores:
        def values(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            # Equal to the results at this point, and with the derivatives that the kernel found.
            cost, violation = results["mean_cost"], results["violation"]
            for name, size in space.step_sizes(point, delays, betas).items():
                if f"d_violation_d_{name}" in results:
                    change = jnp.asarray(size - jax.lax.stop_gradient(size))
                    cost += _first_order(results[f"d_mean_cost_d_{name}"], change)
                    violation += _first_order(results[f"d_violation_d_{name}"], change[..., None])
            measures = {"mean_cost": cost, **violation_measures(violation, horizon)}
            worst = measures["worst_violation"]
            mean = worst.mean(axis=1)
            scatter = jnp.sqrt(jnp.sum((worst - mean[:, None]) ** 2, axis=1) + 1e-30)
            both = jnp.stack([objective(measures), jnp.max(mean + margin * scatter)])
            return both, jnp.append(both, jnp.max(mean))

        gradients, (value, cautious, violation) = jax.jacfwd(values, has_aux=True)(point)
        return Scores(value, violation, cautious, *gradients)

    compiled = jax.jit(jax.vmap(score_one, (0, None, 0)))

    def score(points: np.ndarray, delays: np.ndarray, results: dict[str, np.ndarray]) -> Scores:
        with jax.enable_x64(True):
            return Scores._make(np.asarray(part) for part in compiled(points, delays, results))

    return score


@jax.custom_jvp
def _first_order(slope: jax.Array, change: jax.Array) -> jax.Array:
    """slope × change, where the change is 0. An infinite slope spoils only the gradient."""
    return jnp.zeros_like(slope)


_first_order.defjvps(None, lambda tangent, _, slope, change: slope * tangent)
