"""A candidate's objective and constraint, and their gradients in log space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..core import violation_measures
from ..errors import InputError, explained
from ..results import Limit
from ..spec import Spec
from ..tracing import precision, stage

Objective = Callable[[Mapping[str, jax.Array]], jax.Array]
Totals = dict[str, jax.Array]

_DIFFERENTIATED = ("mean_cost", "violation", "hard_violation")
_STANDARD_ERRORS = 3.0
"""How far inside the limit the search aims. With 8 seeds, it is the t distribution's 99% point."""


class Scores(NamedTuple):
    """Each has a row for each candidate."""

    objective: np.ndarray
    violation: np.ndarray
    """The limited measure, averaged over seeds, at the delay where it is largest."""
    cautious: np.ndarray
    """The same, with a margin for the difference between two sets of seeds."""
    objective_gradient: np.ndarray
    cautious_gradient: np.ndarray
    cost: np.ndarray
    """The mean cost, whatever the objective."""
    excess: np.ndarray
    """Over all the limits, as `Limit.excess` gives it: at most 0 where they are met."""
    cautious_excess: np.ndarray


def tuning_limit(spec: Spec) -> Limit:
    return Limit(spec.tune.violation_limit, spec.violation_measure, dict(spec.limits))


def mean_cost(measures: Mapping[str, jax.Array]) -> jax.Array:
    return jnp.mean(measures["mean_cost"])


@dataclass(frozen=True)
class Goal:
    """Make one for each call of `tune`, since the objective may read variables that change."""

    objective: Objective
    limited: str
    """The measure that the limit applies to."""
    horizon: int
    _staged: dict[tuple[int, ...], Partial] = field(default_factory=dict, init=False)

    def staged(self, margin: np.float64, totals: dict[str, np.ndarray]) -> Partial:
        """Two goals share compiled code only where their traced operations are the same."""
        shape = totals["violation"].shape
        if shape not in self._staged:
            with_derivatives = jax.jacrev(self._values, argnums=1, has_aux=True)
            try:
                self._staged[shape] = stage(jax.vmap(with_derivatives, (None, 0)), margin, totals)
            except Exception as error:
                raise InputError(
                    "objective must be a JAX function that gives one number from the measures, "
                    'such as lambda measures: measures["mean_cost"].mean(). Trying it gave '
                    f"{explained(error)}"
                ) from error
        return self._staged[shape]

    def _values(self, margin: jax.Array, totals: Totals) -> tuple[jax.Array, jax.Array]:
        measures = totals | violation_measures(totals["violation"], self.horizon)
        objective = self.objective(measures)
        if jnp.shape(objective):
            raise InputError(f"an array of shape {jnp.shape(objective)}, over delays and seeds.")
        limited = measures[self.limited]
        mean = limited.mean(axis=1)
        scatter = jnp.sqrt(jnp.sum((limited - mean[:, None]) ** 2, axis=1) + 1e-30)
        both = jnp.stack([objective, jnp.max(mean + margin * scatter)])
        return both, jnp.append(both, jnp.max(mean))


def score(
    results: Mapping[str, np.ndarray],
    slopes: Mapping[str, np.ndarray],
    goal: Goal,
    limit: Limit,
    held_out: int,
) -> Scores:
    """`results` run over (candidate, delay, seed), and `slopes` also over the point's entries."""
    by_measure, values = sensitivities(results, goal, held_out)
    entries = next(iter(slopes.values())).shape[-1]
    gradients = np.zeros((2, len(values), entries))
    differentiated = [name for name in slopes if f"d_violation_d_{name}" in results]
    with np.errstate(all="ignore"):
        for name in differentiated:
            for measure in _DIFFERENTIATED:
                by_size = by_measure[measure] * results[f"d_{measure}_d_{name}"][:, None]
                if measure == "violation":
                    by_size = by_size.sum(-1)  # over the constraints
                gradients += np.einsum("cvds,cdsp->vcp", by_size, slopes[name])
    objective, cautious, violation = values.T
    means = {limit.measure: violation}
    with_margin = {limit.measure: cautious}
    for name in limit.bounds.keys() - {limit.measure}:
        means[name], with_margin[name] = _largest_means(results[name], held_out)
    return Scores(
        objective,
        violation,
        cautious,
        objective_gradient=gradients[0],
        cautious_gradient=gradients[1],
        cost=results["mean_cost"].mean((1, 2)),
        excess=limit.excess(means),
        cautious_excess=limit.excess(with_margin),
    )


def _largest_means(values: np.ndarray, held_out: int) -> tuple[np.ndarray, np.ndarray]:
    """Over seeds, at the delay where it is largest: as it is, and with the margin."""
    with np.errstate(all="ignore"):
        mean = values.mean(-1)
        scatter = np.linalg.norm(values - mean[..., None], axis=-1)
        return mean.max(-1), (mean + _margin(values.shape[-1], held_out) * scatter).max(-1)


def sensitivities(
    results: Mapping[str, np.ndarray], goal: Goal, held_out: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """For each candidate: the derivatives of its objective and its cautious violation in each
    measure; and those two with its plain violation.
    """
    totals = {name: results[name] for name in _DIFFERENTIATED}
    margin = np.float64(_margin(totals["mean_cost"].shape[-1], held_out))
    with precision(float64=True):
        by_measure, values = _call(goal.staged(margin, totals), margin, totals)
    return jax.device_get(by_measure), np.asarray(values)


def _margin(seeds: int, held_out: int) -> float:
    """Times the root of the squared deviations, it gives `_STANDARD_ERRORS` standard errors."""
    if not held_out:
        return 0.0
    return float(_STANDARD_ERRORS * np.sqrt((1 / seeds + 1 / held_out) / max(seeds - 1, 1)))


@jax.jit
def _call(staged: Partial, margin: jax.Array, totals: Totals) -> tuple[Totals, jax.Array]:
    by_measure, values = staged(margin, totals)
    return by_measure, values
