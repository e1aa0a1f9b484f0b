"""Many agents, beside the same study written by hand in JAX, with every measure checked equal."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from timing import ROOT, race, row

import dtcoco_jax as dtc

sys.path.append(str(ROOT / "sweeps"))
from decentralised import budgets, loss, make

DELAY, LINK_DELAY = 5, 2
MEASURES = ("cost", "own_cost", "own_violation", "network_violation", "disagreement")


def by_hand(agents, horizon):
    """DTC-OCO with α = 0 and γ = 1. A seed's input is drawn once for all its step sizes."""
    ring = np.roll(np.eye(agents), 1, 0)
    others = np.float32((ring + ring.T) / 3)

    def mean_norm(rows):
        return jnp.sqrt(jnp.sum(rows**2, tuple(range(1, rows.ndim)))).mean()

    def run(slots, eta):
        def play(carry, given):
            (x, queue, price, gradients, sent, sums), (t, slot, old) = carry, given
            sent = sent.at[jnp.maximum(t - 1, 0) % (LINK_DELAY + 1)].set(x)
            theirs = sent[jnp.maximum(t - 1 - LINK_DELAY, 0) % (LINK_DELAY + 1)]
            x = x / 3 + others @ theirs
            push = gradients[t % DELAY] + jnp.sum(price[:, :, None] * old["prices"], 1)
            x = jnp.where(t < DELAY, x, jnp.clip(x - push / (2 * eta), -5, 5))
            excess = jnp.where(t < DELAY, 0, jax.vmap(budgets)(x, old))
            queue = jnp.maximum(-excess, queue + excess)
            own, gradient = jax.vmap(jax.value_and_grad(loss))(x, slot)
            costs, every = (
                jax.vmap(jax.vmap(f, (None, 0)), (0, None))(x, slot) for f in (loss, budgets)
            )
            measures = [costs.mean(), own.mean()]
            measures += [mean_norm(jnp.maximum(g, 0)) for g in (jax.vmap(budgets)(x, slot), every)]
            sums += jnp.stack([*measures, mean_norm(x - x.mean(0))])
            return (x, queue, queue + excess, gradients.at[t % DELAY].set(gradient), sent, sums), 0

        x, queue = jnp.zeros((agents, 5)), jnp.zeros((agents, 2))
        rings = (jnp.zeros((length, *x.shape)) for length in (DELAY, LINK_DELAY + 1))
        delayed = jax.tree.map(lambda leaf: jnp.roll(leaf, DELAY, 0), slots)
        given = jnp.arange(horizon), slots, delayed
        return jax.lax.scan(play, (x, queue, queue, *rings, jnp.zeros(5)), given)[0][-1] / horizon

    @jax.jit
    def one_seed(seed, etas):
        slots = jax.vmap(make(jax.random.key(seed), horizon, agents=agents).slot)(
            jnp.arange(horizon)
        )
        return jax.vmap(run, (None, 0))(slots, etas)

    def study(seeds, etas):
        with ThreadPoolExecutor() as pool:
            return np.array(list(pool.map(lambda s: np.asarray(one_seed(s, etas)), range(seeds))))

    return study


def compared(agents, seeds, step_sizes, horizon, target=""):
    etas = np.geomspace(30, 1000, step_sizes, dtype=np.float32)
    spec = {"horizon": horizon, "seeds": seeds, "delay": DELAY, "regret": False}
    spec["scenario"] = {"name": make, "agents": agents, "link_delay": LINK_DELAY}
    spec["algorithm"] = {"dtc_oco": {"alpha": 0, "eta": etas, "gamma": 1}}
    peer = by_hand(agents, horizon)
    found, seconds = race({"ours": lambda: dtc.sweep(spec), "peer": lambda: peer(seeds, etas)}, 2)
    ours = np.stack([found["ours"]["dtc_oco"][f"mean_{name}"] for name in MEASURES], -1)
    np.testing.assert_allclose(ours, found["peer"], 1e-3, 1e-5)
    work = f"{agents} agents × {seeds * step_sizes} runs × {horizon:,} slots, warm"
    ratio = seconds["peer"] / seconds["ours"]
    return row(work, seconds["ours"], "s", seconds["peer"], ratio, target)


def measure():
    return [compared(20, 8, 64, 1000, "≥ 1"), compared(200, 2, 16, 1000)]
