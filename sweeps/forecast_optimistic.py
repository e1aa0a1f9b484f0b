"""Optimistic descent with delay (Flaspohler et al., 2021), and a moving target to try it on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import dtcoco_jax as dtc


class State(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    anchor: jax.Array
    """v, which only real feedback moves."""
    hint: jax.Array
    """h_t, for the slot that is played."""
    unheard: jax.Array
    """The sum of the hints of the slots that are not yet heard."""


class OptimisticDescent(dtc.Algorithm):
    """Gradient descent in which a hint stands in for each gradient that is still on its way.

        when slot s arrives:  v = Π(v - rate · ∇f_s(x_s))
        in every slot:        x_t = Π(v - rate · Σ h_s),  over the slots s ≤ t not yet heard

    The hint h_s is the forecast's gradient at x_{s-1}. It takes no notice of long-term constraints.
    """

    rate: float

    positive = ("rate",)

    def init(self, problem):
        zeros = jnp.zeros_like(problem.start)
        no_queue = jnp.zeros(problem.constraint_count)
        return State(problem.start, no_queue, problem.start, zeros, zeros)

    def remember(self, state, gradient):
        return state.hint, gradient

    def step(self, problem, state, slot, memo):
        hint, gradient = memo
        anchor = problem.project(state.anchor - self.rate * gradient)
        return state._replace(anchor=anchor, unheard=state.unheard - hint), True

    def before_play(self, problem, state, now):
        if now.forecast is None:
            raise dtc.InputError("Optimistic descent needs a forecast. Add [forecast] to the spec.")
        if now.repeats_feedback:
            raise dtc.InputError('Each hint must be taken back once. Set use = "each".')
        hint = jax.grad(problem.loss)(state.decision, now.forecast)
        unheard = state.unheard + hint
        decision = problem.project(state.anchor - self.rate * unheard)
        return state._replace(decision=decision, hint=hint, unheard=unheard)


def make(key, horizon, period=100, noise=0.1):
    """Follow a target that goes round a circle."""
    angles = 2 * jnp.pi * jnp.arange(horizon) / period
    targets = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    targets += noise * jax.random.normal(key, targets.shape)
    return dtc.Problem(
        loss=lambda x, target: jnp.sum((x - target) ** 2),
        domain=dtc.Ball(jnp.zeros(2), 2.0),
        slots=targets,
    )
