"""Step sizes that change from slot to slot, for any algorithm."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..core import Algorithm, Now, Problem, Tree, Wrapper
from ..errors import InputError, require_choice, require_number
from ..tracing import is_traced


def Power(exponent: Any) -> Partial:
    """The schedule t^exponent, which needs no horizon.

    Args:
        exponent: any number.

    Returns:
        A factor for `Scheduled`.
    """
    if not is_traced(exponent):
        require_number("A schedule's power", exponent)
    return Partial(_power, exponent if is_traced(exponent) else float(exponent))


def Knots(slots: Sequence[float], factors: Any) -> Partial:
    """The schedule through these points: straight on log axes between them, and level outside.

    Args:
        slots: rising, from 1 or more.
        factors: one above 0 for each slot.

    Returns:
        A factor for `Scheduled`.
    """
    at = np.asarray(slots, float)
    factors = factors if is_traced(factors) else np.asarray(factors, float)
    if at.ndim != 1 or not at.size or jnp.shape(factors)[-1:] != at.shape:
        raise InputError("A schedule needs one factor for each of its slots, and at least one.")
    if not (at[0] >= 1 and np.all(np.diff(at) > 0) and np.isfinite(at[-1])):
        raise InputError(f"A schedule's slots must rise from 1 or more, not {at.tolist()}.")
    if not is_traced(factors) and not np.all((factors > 0) & (factors < np.inf)):
        raise InputError(
            f"A schedule's factors must be finite and above 0, not {factors.tolist()}."
        )
    return Partial(_through_knots, np.log(at), factors)


def _power(exponent: Any, t: jax.Array) -> jax.Array:
    return jnp.exp(exponent * jnp.log(t))


def _through_knots(log_slots: Any, factors: Any, t: jax.Array) -> jax.Array:
    passed = jnp.clip((jnp.log(t) - log_slots[:-1]) / jnp.diff(log_slots), 0, 1)
    return factors[0] * jnp.exp(jnp.sum(passed * jnp.diff(jnp.log(factors))))  # type: ignore[no-any-return]


class Scheduled(Wrapper):
    """`algorithm`, with step sizes multiplied by factors, as in `alpha=dtc.Power(0.5)`.

    A factor is a JAX function of the slot t, from 1; or an array of constant weights; or a tuple
    of those. A step uses its own slot's factors throughout.

    Args:
        algorithm: any plain algorithm, with its step sizes.
        **factors: by the name of a step size.

    Examples:
        >>> growing = dtc.Scheduled(dtc.DTCOCO(1.0, 2.0), alpha=dtc.Power(0.5))
        >>> float(growing.in_slot(16).algorithm.alpha)
        4.0
    """

    factors: Any

    def __init__(self, algorithm: Algorithm, /, **factors: Any) -> None:
        vars(self).update(algorithm=algorithm, factors={})
        self.__post_init__()
        if isinstance(algorithm, Wrapper):
            raise InputError("Schedule the innermost algorithm, once: Interleaved(Scheduled(…)).")
        sizes = [name for name, size in algorithm.step_size_values().items() if size is not None]
        for name, given in factors.items():
            require_choice("step size to schedule", name, sizes)
            self.factors[name] = tuple(map(_factor, given if isinstance(given, tuple) else [given]))

    def init(self, problem: Problem) -> Any:
        return self._scaled(1).init(problem)

    def remember(self, state: Any, gradient: jax.Array) -> Any:
        # The algorithm's own memo may hold a step size, which is known only when it arrives.
        return state, gradient

    def step(self, problem: Problem, state: Any, slot: Any, memo: Any) -> tuple[Any, Any]:
        if self.factors:
            raise InputError("A schedule needs the slot: call algorithm.in_slot(t).step(…).")
        return self.algorithm.take_step(problem, state, slot, self.algorithm.remember(*memo))  # type: ignore[no-any-return]

    def in_slot(self, t: Any) -> Algorithm:
        return self._around(self._scaled(t), factors={})

    def _inner_before_play(self, problem: Problem, state: Tree, now: Now) -> tuple[Tree, ArrayLike]:
        return self._scaled(now.t)._before_play(problem, state, now)

    def is_valid(self) -> jax.Array:
        return self._scaled(1).is_valid()

    def check_problem(self, problem: Problem) -> None:
        self._scaled(1).check_problem(problem)

    def _scaled(self, t: Any) -> Algorithm:
        if not self.factors:
            return self.algorithm
        sizes = self.algorithm.step_size_values()
        for name, factors in self.factors.items():
            size = sizes[name] = jnp.asarray(sizes[name])
            for factor in factors:
                value = factor(jnp.asarray(t, size.dtype)) if callable(factor) else factor
                # A function cannot be checked beforehand, so a negative value flags the run.
                value = jnp.where(value < 0, jnp.nan, value) if is_traced(value) else value
                sizes[name] = sizes[name] * jnp.asarray(value, size.dtype)
        return self.algorithm.with_step_sizes(**sizes)  # type: ignore[no-any-return]


def _factor(given: Any) -> Any:
    if callable(given):
        return given if isinstance(given, Partial) else Partial(given)
    return given if is_traced(given) else np.asarray(given, float)
