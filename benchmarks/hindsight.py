"""The dynamic benchmark on the paper's network, against CVXPY with Clarabel.

Both sides run in float64 and are warmed up first. CVXPY's problem follows its rules for
parameters (DPP), so it is canonicalised once. The product's time includes tracing the problem and
drawing its input; CVXPY is handed its input.
"""

import math
import warnings

import cvxpy as cp
import jax
import numpy as np
from timing import race, row

import dtcoco_jax as dtc
from dtcoco_jax.scenarios import network

HORIZON, PEER_SLOTS, NODES = 2000, 200, 10
# Clarabel is accurate on costs near 1, so it works in units of 100 W.
PEER_UNIT = 1e5


def peer_solver(problem):
    upper = np.asarray(problem.upper, float)
    sent, served = cp.Variable(NODES**2, nonneg=True), cp.Variable(NODES, nonneg=True)
    arrivals = cp.Parameter(NODES)
    link_cost = cp.Parameter(NODES**2, nonneg=True)
    server_cost = cp.Parameter(NODES, nonneg=True)
    # Rates are in units of 100 MB/s, for the same reason.
    links = cp.reshape(sent, (NODES, NODES), order="C")
    program = cp.Problem(
        cp.Minimize(link_cost @ (cp.exp(10 * math.log(2) * sent) - 1) + server_cost @ served**2),
        [
            arrivals <= cp.sum(links, 1),
            cp.sum(links, 0) <= served,
            cp.hstack([sent, served]) <= upper / 100,
        ],
    )

    def solve(slot):
        arrivals.value = slot["arrivals"] / 100
        link_cost.value = slot["link_cost"] / PEER_UNIT
        server_cost.value = slot["server_cost"] * 100**2 / PEER_UNIT
        # Clarabel calls a few slots inaccurate; `compare` checks every value.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return program.solve(solver=cp.CLARABEL, enforce_dpp=True) * PEER_UNIT

    return solve


def compare(pattern):
    problem = network(jax.random.key(1), HORIZON, pattern=pattern)
    slots = [
        jax.tree.map(lambda leaf: np.asarray(leaf, float), problem.slot(index))
        for index in range(PEER_SLOTS)
    ]
    solve = peer_solver(problem)
    losses, seconds = race(
        {
            "product": lambda: dtc.dynamic_benchmark(problem).losses[:PEER_SLOTS],
            "peer": lambda: [solve(slot) for slot in slots],
        },
        repeats=5,
    )
    np.testing.assert_allclose(*losses.values(), rtol=1e-6)
    speeds = (HORIZON / seconds["product"], PEER_SLOTS / seconds["peer"])
    work = f"Dynamic benchmark, {pattern}, against CVXPY with Clarabel"
    return row(work, speeds[0], "slots/s", speeds[1], target="≥ 100")


def measure():
    return [compare(pattern) for pattern in ("iid", "periodic")]
