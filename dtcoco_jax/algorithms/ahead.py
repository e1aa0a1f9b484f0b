"""Any algorithm, stepping on the forecast. The rule is this project's, and has no regret proof."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..core import Nested, Now, Observer, Problem, Tree, Wrapper, nested, replaced
from ..errors import InputError


class _Errors(NamedTuple):
    predicted: jax.Array
    """ĝ_t(x_t), for the slot that is played."""
    unused: jax.Array
    """The sum of g_s(x_s) - ĝ_s(x_s) over the slots s that have just arrived."""


class _Missed(NamedTuple):
    """A memo that spares the delay line the decision."""

    error: jax.Array
    """g_s(x_s) - ĝ_s(x_s)"""


class Ahead(Wrapper):
    """`algorithm`, with one step in every slot on that slot's forecast, as if it were feedback.

    The step starts from x_{t-1} and the forecast's gradient there. Real feedback takes no step. It
    only corrects the forecast constraint ĝ, so that each slot's error counts once:

        g̃_t(x) = ĝ_t(x) + Σ over the slots s that arrive at t of (g_s(x_s) - ĝ_s(x_s))

    For DTC-OCO, total violation is then at most Q_T / γ plus the errors not yet heard. With a
    state, the forecast goes with the newest state that was heard.

    The problem needs a `forecast`, and delays that vary need `use="each"`.

    Args:
        algorithm: any other that is told the gradient, with its step sizes.

    Examples:
        >>> aims = jnp.sin(jnp.arange(100.0) / 5)
        >>> loss = lambda x, aim: jnp.sum((x - aim) ** 2)
        >>> problem = dtc.Problem(loss, None, -1.0, jnp.ones(1), aims, forecast=aims)
        >>> run = dtc.simulate(problem, dtc.Ahead(dtc.DTCOCO(0.0, 1.0)), delay=10)
        >>> bool(run.losses.max() < 1e-6)
        True
    """

    departure = "steps on a forecast"

    def __post_init__(self) -> None:
        super().__post_init__()
        inner = self.algorithm
        while isinstance(inner, Wrapper):
            if isinstance(inner, Ahead):
                raise InputError("This algorithm is Ahead already. Wrap it once.")
            inner = inner.algorithm
        if type(self.algorithm._observer()) is not Observer:
            raise InputError(
                "Ahead steps on the forecast's gradient, and has no use for the loss's values. "
                f"Remove one of Ahead and {type(self.algorithm).__name__}."
            )

    def init(self, problem: Problem) -> Nested:
        zeros = jnp.zeros(problem.constraint_count, problem.dtype)
        return nested(self.algorithm.init(problem), _Errors(zeros, zeros))

    def remember(self, state: Nested, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
        return state.decision, state.own.predicted

    def step(self, problem: Problem, state: Nested, slot: Tree, memo: Tree) -> tuple[Nested, bool]:
        if isinstance(memo, _Missed):
            error = memo.error
        else:
            played, predicted = memo
            error = problem.constraint(played, slot) - predicted
        return state._replace(own=state.own._replace(unused=state.own.unused + error)), True

    def _memo(self, state: Nested, gradient: jax.Array, constraints: jax.Array) -> Tree:
        if type(self) is not Ahead:  # a subclass may rely on what `remember` gives
            return self.remember(state, gradient)
        return _Missed(constraints - state.own.predicted)

    def _inner_before_play(
        self, problem: Problem, state: Nested, now: Now
    ) -> tuple[Nested, ArrayLike]:
        if now.forecast is None:
            raise InputError(
                "Ahead needs a forecast. Give the Problem forecast=, or add a [forecast] table to "
                "the spec."
            )
        if now.repeats_feedback:
            raise InputError(
                "Ahead must count each slot's error once, but with delays that vary, "
                'use = "newest" repeats some feedback and drops some. Set use = "each".'
            )

        def corrected(x: jax.Array, slot: Tree) -> Tree:
            return problem.constraint(x, slot) + state.own.unused

        algorithm = self.algorithm.in_slot(now.t)
        last = state.inner_state()
        memo = algorithm.remember(last, jax.grad(problem.loss)(last.decision, now.forecast))
        told = replaced(problem, constraint=corrected)
        stepped, converged = algorithm._checked_step(told, last, now.forecast, memo)
        ready, also_converged = algorithm._checked_before_play(problem, stepped, now)
        predicted = problem.constraint(ready.decision, now.forecast)
        errors = _Errors(predicted, jnp.zeros_like(predicted))
        return nested(ready, errors), converged & also_converged
