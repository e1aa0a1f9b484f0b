"""CLASP, in its subgradient-projection form (github.com/ricardojnf/CLASP).

It is published for τ = 1; the delayed form is ours.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..core import Algorithm, Problem
from .hard_violation import worst_excess


class State(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    """Always 0."""
    steps: jax.Array


class _Step(float):
    """A step size that can be called too, so that `step` works as it does on any algorithm."""

    method: Any

    def __call__(self, *given: Any, **named: Any) -> Any:
        return self.method(*given, **named)


class CLASP(Algorithm):
    """Corrects the most violated constraint, and then takes a gradient step.

    With s = t - τ and h = max over c of g^c, in step k:

        y   = Π(x_{t-1} - [h_s(x_{t-1})]₊ ∇h_s(x_{t-1}) / |∇h_s(x_{t-1})|²)
        x_t = Π(y - step ∇f_s(y) / √k)

    Where the step size `step` is not a Python float, call the method `step` as `take_step`.

    Args:
        step: the length of the first gradient step.
    """

    step: Any = 1.0

    positive = ("step",)

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "step" and type(value) is float:
            value = _Step(value)
            value.method = self.take_step
        return value

    def _flatten(self) -> Any:
        return (vars(self)["step"], *super()._flatten()[0][1:]), super()._flatten()[1]

    def init(self, problem: Problem) -> State:
        return State(
            problem.start, jnp.zeros(problem.constraint_count, problem.dtype), jnp.int32(0)
        )

    def remember(self, state: State, gradient: jax.Array) -> Any:
        return ()

    def take_step(self, problem: Problem, state: State, slot: Any, memo: Any) -> tuple[State, bool]:
        excess, normal = worst_excess(problem, state.decision, slot)
        squared = jnp.sum(normal**2)
        near = problem.project(
            state.decision - excess / jnp.where(squared == 0, 1, squared) * normal
        )
        length = self.step / jnp.sqrt((state.steps + 1).astype(near.dtype))
        decision = problem.project(near - length * jax.grad(problem.loss)(near, slot))
        return State(decision, state.queue, state.steps + 1), True
