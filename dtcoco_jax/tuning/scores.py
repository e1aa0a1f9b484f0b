"""A candidate's objective and constraint, and their gradients in log space."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import violation_measures
from ..tracing import precision

Objective = Callable[[Mapping[str, jax.Array]], jax.Array]

_DIFFERENTIATED = ("mean_cost", "violation", "hard_violation")
_STANDARD_ERRORS = 3.0
"""How far inside the limit the search aims. With 8 seeds, it is the t distribution's 99% point."""


class Scores(NamedTuple):
    objective: Any
    violation: Any
    """The limited measure, averaged over seeds, at the delay where it is largest."""
    cautious: Any
    """The same, with a margin for the difference between two sets of seeds."""
    objective_gradient: Any
    cautious_gradient: Any


def mean_cost(measures: Mapping[str, jax.Array]) -> jax.Array:
    return jnp.mean(measures["mean_cost"])


class Goal(NamedTuple):
    objective: Objective
    limited: str
    """The measure that the limit applies to."""
    horizon: int


def score(
    results: Mapping[str, np.ndarray], slopes: Mapping[str, np.ndarray], goal: Goal, held_out: int
) -> Scores:
    """`results` run over (candidate, delay, seed), and `slopes` also over the point's entries."""
    by_measure, values = sensitivities(results, goal, held_out)
    gradients = np.zeros((2, len(values), next(iter(slopes.values())).shape[-1]))
    with np.errstate(all="ignore"):
        for name, slope in slopes.items():
            for measure in _DIFFERENTIATED if f"d_violation_d_{name}" in results else ():
                by_size = by_measure[measure] * results[f"d_{measure}_d_{name}"][:, None]
                by_size = by_size.sum(-1) if measure == "violation" else by_size
                gradients += np.einsum("cvds,cdsp->vcp", by_size, slope)
    value, cautious, violation = values.T
    return Scores(value, violation, cautious, *gradients)


def sensitivities(results: Mapping[str, np.ndarray], goal: Goal, held_out: int) -> Any:
    """For each candidate: the derivatives of its objective and its cautious violation in each
    measure; and those two with its plain violation.
    """
    seeds = results["mean_cost"].shape[-1]
    margin = (
        _STANDARD_ERRORS * np.sqrt((1 / seeds + 1 / held_out) / max(seeds - 1, 1))
        if held_out
        else 0.0
    )
    with precision(float64=True):
        found = _values(goal, margin, {name: results[name] for name in _DIFFERENTIATED})
    return jax.tree.map(np.asarray, found)


@partial(jax.jit, static_argnums=0)
def _values(goal: Goal, margin: float, totals: dict[str, Any]) -> Any:
    def values(totals: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        measures = totals | violation_measures(totals["violation"], goal.horizon)
        mean = measures[goal.limited].mean(axis=1)
        scatter = jnp.sqrt(jnp.sum((measures[goal.limited] - mean[:, None]) ** 2, axis=1) + 1e-30)
        both = jnp.stack([goal.objective(measures), jnp.max(mean + margin * scatter)])
        return both, jnp.append(both, jnp.max(mean))

    return jax.vmap(jax.jacrev(values, has_aux=True))(totals)
