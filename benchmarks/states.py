"""The dynamic benchmark of a battery with a switching cost, beside CVXPY with Clarabel.

CVXPY's time includes building its programme, as ours includes tracing. Its seeds are solved one
after another, and ours as a sweep does it, one on each core.
"""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from timing import race, row, timed

import dtcoco_jax as dtc
from dtcoco_jax.engine.hardware import usable_cores

SEEDS = 32


def battery(seed, horizon):
    """The best plan fills and empties it every day."""
    day = np.sin(2 * np.pi * np.arange(horizon) / 96)
    noise = np.random.default_rng(seed).uniform(-0.1, 0.1, (2, horizon))

    def loss(x, slot, state):
        bought = slot["demand"] + x[0]
        return slot["price"] * bought**2 + 0.05 * jnp.abs(x[0] - state["last"])

    return dtc.Problem(
        loss,
        lambda x, slot, state: jnp.stack([-state["charge"] - x[0], state["charge"] + x[0] - 10]),
        lower=-1.0,
        upper=np.ones(1),
        slots={"price": 1 + 0.6 * day + noise[0], "demand": 1 + 0.3 * day + noise[1]},
        state={"last": 0.0, "charge": 5.0},
        evolve=lambda x, slot, state: {"last": x[0], "charge": state["charge"] + x[0]},
    )


def ours(problem):
    found = dtc.dynamic_benchmark(problem)
    assert found.feasible
    return found.losses.sum()


def peer(problem):
    price, demand = (np.asarray(problem.slots[name], float) for name in ("price", "demand"))
    power = cp.Variable(len(price), bounds=[-1, 1])
    charge = 5 + cp.cumsum(power)
    switching = cp.norm1(cp.diff(cp.hstack([0, power])))
    total = cp.sum_squares(cp.multiply(np.sqrt(price), demand + power)) + 0.05 * switching
    return cp.Problem(cp.Minimize(total), [charge >= 0, charge <= 10]).solve(cp.CLARABEL)


def one_seed(horizon):
    problem = battery(0, horizon)
    first_seconds, _ = timed(lambda: ours(problem))
    totals, seconds = race({"ours": lambda: ours(problem), "peer": lambda: peer(problem)})
    np.testing.assert_allclose(*totals.values(), rtol=1e-6)
    work = f"Dynamic benchmark of a battery, T = {horizon:,}"
    yield row(f"{work}, first call, against CVXPY", first_seconds, "s", seconds["peer"])
    yield row(
        f"{work}, compiled, against CVXPY", seconds["ours"], "s", seconds["peer"], target="≤ 2"
    )


def many_seeds(horizon, seeds=SEEDS):
    problems = [battery(seed, horizon) for seed in range(seeds)]
    with ThreadPoolExecutor(usable_cores()) as pool:
        seconds, totals = timed(lambda: list(pool.map(ours, problems)))
    peer_seconds, least = timed(lambda: list(map(peer, problems)))
    np.testing.assert_allclose(totals, least, rtol=1e-6)
    work = f"The same for {seeds} seeds, T = {horizon:,}, against CVXPY"
    return row(work, seconds, "s", peer_seconds, target="< 1")


def measure():
    for horizon in (1000, 10_000):
        yield from one_seed(horizon)
        yield many_seeds(horizon)
