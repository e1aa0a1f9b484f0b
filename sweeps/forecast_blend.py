"""A blend of DTC-OCO with and without a forecast, which leans to whichever has cost less."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import dtcoco_jax as dtc


class State(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    plain: tuple
    ahead: tuple
    t: jax.Array
    """The last slot that was played."""
    saving: jax.Array
    """Σ d_s"""
    spread: jax.Array
    """Σ τ_s d_s², where τ_s is the delay of slot s."""


class Blend(dtc.Algorithm):
    """Plain DTC-OCO chooses z and Ahead chooses y, each as if alone. This plays z + λ(y - z).

    Over the slots heard, with d_s = f_s(z_s) - f_s(y_s):

        λ = sigmoid(3 Σ d_s / √(τ Σ d_s²))

    While λ moves, the blend can break a limit on violation that both of its parts keep. Under
    Ahead, α and η do the same, so `ahead_eta` stands for their sum.
    """

    alpha: float
    eta: float
    gamma: float
    ahead_eta: float
    ahead_gamma: float

    non_negative = ("alpha",)
    positive = ("eta", "gamma", "ahead_eta", "ahead_gamma")

    @property
    def plain(self):
        return dtc.DTCOCO(self.alpha, self.eta, self.gamma)

    @property
    def ahead(self):
        return dtc.Ahead(dtc.DTCOCO(0.0, self.ahead_eta, self.ahead_gamma))

    def init(self, problem):
        plain = self.plain.init(problem)
        ahead = self.ahead.init(problem)
        zero = jnp.zeros(())
        return State(plain.decision, plain.queue, plain, ahead, jnp.int32(0), zero, zero)

    def remember(self, state, gradient):
        # This gradient is the blend's. Each part needs its own, which step finds from the slot.
        return state.plain, state.ahead, state.t

    def step(self, problem, state, slot, memo):
        plain_then, ahead_then, s = memo

        def heard_by(part, latest, then):
            cost, gradient = jax.value_and_grad(problem.loss)(then.decision, slot)
            return cost, *part.step(problem, latest, slot, part.remember(then, gradient))

        plain_cost, plain, plain_converged = heard_by(self.plain, state.plain, plain_then)
        ahead_cost, ahead, ahead_converged = heard_by(self.ahead, state.ahead, ahead_then)
        saved = plain_cost - ahead_cost
        delay = state.t + 1 - s
        state = state._replace(
            plain=plain,
            ahead=ahead,
            saving=state.saving + saved,
            spread=state.spread + delay * saved**2,
        )
        return state, plain_converged & ahead_converged

    def before_play(self, problem, state, now):
        plain = state.plain
        ahead = self.ahead.before_play(problem, state.ahead, now)
        scale = jnp.sqrt(jnp.where(state.spread > 0, state.spread, 1))
        trust = jax.nn.sigmoid(3 * state.saving / scale)
        decision = problem.project(plain.decision + trust * (ahead.decision - plain.decision))
        queue = plain.queue + trust * (ahead.queue - plain.queue)
        return state._replace(decision=decision, queue=queue, ahead=ahead, t=now.t)
