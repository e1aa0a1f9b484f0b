"""Regression by many agents. Each has its own samples and budgets; all seek the same weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dtcoco_jax as dtc


def loss(x, slot):
    return 0.5 * jnp.sum((slot["features"] @ x - slot["labels"]) ** 2)


def budgets(x, slot):
    return slot["prices"] @ x - slot["budgets"]


def make(key, horizon, graph="ring", link_delay=0, agents=10, dimension=5):
    ring = np.roll(np.eye(agents), 1, axis=0)
    links = {"ring": np.maximum(ring, ring.T), "complete": np.ones((agents, agents))}[graph]
    # Each agent's samples suit other weights, so none of them can find the best ones alone.
    first, rest = jax.random.split(key)
    suited = jax.random.uniform(first, (agents, dimension), maxval=2)

    def slots(t):
        features, noise, prices, limits = jax.random.split(jax.random.fold_in(rest, t), 4)
        features = jax.random.uniform(features, (agents, 4, dimension), minval=-1)
        labels = jnp.einsum("isn,in->is", features, suited)
        return {
            "features": features,
            "labels": labels + 0.3 * jax.random.normal(noise, labels.shape),
            "prices": jax.random.uniform(prices, (agents, 2, dimension)),
            "budgets": dimension * jax.random.uniform(limits, (agents, 2), minval=0.3, maxval=0.5),
        }

    return dtc.Problem(
        loss,
        budgets,
        lower=-5.0,
        upper=np.full(dimension, 5.0),
        slots=slots,
        horizon=horizon,
        affine=True,
        agents=dtc.Agents.on_graph(links, link_delay),
    )


class Counted(NamedTuple):
    decision: jax.Array
    queue: jax.Array
    steps: jax.Array


class PrimalDual(dtc.Algorithm):
    """The primal-dual method of Yi et al. (2023), as github.com/yituo-liu/TON26-COLDQ runs it.

    It is written for one agent. `state.decision` is already mixed with the neighbours'.
    """

    rate: float = 2.0
    decay: float = 0.2
    dual_rate: float = 5.0

    def init(self, problem):
        return Counted(problem.start, jnp.zeros(problem.constraint_count), jnp.ones(()))

    def step(self, problem, state, slot, memo):
        then, gradient = memo
        steps = state.steps + 1
        rate, decay, dual_rate = jnp.array([self.rate, self.decay, self.dual_rate]) / steps**0.5
        excess, slope = jax.linearize(
            lambda x: jax.nn.relu(problem.constraint(x, slot)), then.decision
        )
        (pressure,) = jax.linear_transpose(slope, then.decision)(state.queue)
        decision = problem.project(state.decision - rate * (gradient + pressure))
        expected = excess + slope(decision - then.decision)
        queue = jnp.maximum((1 - decay * dual_rate) * state.queue + dual_rate * expected, 0)
        return Counted(decision, queue, steps), True
