"""A user's study of 1,000 slots with 8 variables, with the library or by hand.

python small_study.py library|hand few|many plays 8 seeds × 64 step sizes, or 4,096 × 2. It prints
the seconds of a second call at other step sizes, and the first call's mean cost.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

HORIZON, SEEDS, DELAY, SIZE, GAMMA = 1000, 8, 5, 8, 1.0


def loss(x, slot):
    return jnp.sum(slot["weight"] * (x - slot["target"]) ** 2)


def constraint(x, slot):
    return jnp.stack([x.sum() - 3.0, slot["weight"] @ x - 4.0])


def draw(key, horizon):
    weight, target = jax.random.uniform(key, (2, horizon, SIZE))
    return {"weight": 0.5 + weight, "target": target}


def with_the_library(alphas, etas):
    import dtcoco_jax as dtc

    def make(key, horizon):
        return dtc.Problem(loss, constraint, 0, np.ones(SIZE), draw(key, horizon), affine=True)

    spec = {"horizon": HORIZON, "seeds": SEEDS, "delay": DELAY, "regret": False}
    step_sizes = {"alpha": list(alphas), "eta": list(etas), "gamma": GAMMA}
    results = dtc.sweep(spec | {"scenario": {"name": make}, "algorithm": {"dtc_oco": step_sizes}})
    assert "verified" in results.attrs
    return results["dtc_oco"]["mean_cost"].values


def one_run(seed, alpha, eta):
    slots = draw(jax.random.key(seed), HORIZON)

    def step(carry, t):
        x, queue, price, line = carry
        old, now = (jax.tree.map(lambda a, i=i: a[i], slots) for i in (t - DELAY, t))
        (push,) = jax.vjp(lambda x: constraint(x, old), x)[1](GAMMA * price)
        moved = jnp.clip((line[t % DELAY] + eta * x - push / 2) / (alpha + eta), 0, 1)
        excess = jnp.where(t < DELAY, 0, GAMMA * constraint(moved, old))
        x, queue = jnp.where(t < DELAY, x, moved), jnp.maximum(-excess, queue + excess)
        cost, gradient = jax.value_and_grad(loss)(x, now)
        line = line.at[t % DELAY].set(alpha * x - gradient / 2)
        return (x, queue, queue + excess, line), (cost, constraint(x, now))

    first = (jnp.zeros(SIZE), jnp.zeros(2), jnp.zeros(2), jnp.zeros((DELAY, SIZE)))
    costs, violations = jax.lax.scan(step, first, jnp.arange(HORIZON))[1]
    return costs.mean(), violations.sum(0)


@jax.jit
def all_runs(alphas, etas):
    run = jax.vmap(jax.vmap(one_run, (None, None, 0)), (None, 0, None))
    return jax.vmap(run, (0, None, None))(jnp.arange(SEEDS), alphas, etas)


def by_hand(alphas, etas):
    return np.asarray(all_runs(alphas, etas)[0])


if __name__ == "__main__":
    study = {"library": with_the_library, "hand": by_hand}[sys.argv[1]]
    alphas = etas = np.geomspace(8, 80, 8)
    if sys.argv[2] == "many":
        SEEDS = 4096
        alphas = np.array([8.0, 80.0])
        etas = etas[:1]
    costs = study(alphas, etas)
    start = time.perf_counter()
    study(1.5 * alphas, 1.5 * etas)
    print(time.perf_counter() - start, costs.mean(dtype=float))
