"""The dynamic benchmark on the paper's network, against CVXPY with Clarabel.

Both sides run in float64 and are warmed up first. CVXPY's problem follows its rules for
parameters (DPP), so it is canonicalised once. The product's time includes tracing the problem and
drawing its input; CVXPY is handed its input.
"""

import math
import time
import warnings

import cvxpy as cp
import jax
import numpy as np

from dtcoco_jax.analysis.benchmarks import dynamic_benchmark
from dtcoco_jax.scenarios.network import network

HORIZON, PEER_SLOTS, REPEATS, NODES = 2000, 200, 3, 10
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
        # Clarabel calls a few slots inaccurate; `measure` checks every value.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return program.solve(solver=cp.CLARABEL, enforce_dpp=True) * PEER_UNIT

    return solve


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def measure() -> list[dict]:
    rows = []
    for pattern in ("iid", "periodic"):
        dynamic_benchmark(network(jax.random.key(0), HORIZON, pattern=pattern))
        problem = network(jax.random.key(1), HORIZON, pattern=pattern)
        slots = [
            jax.tree.map(lambda leaf: np.asarray(leaf, float), problem.slot(index))
            for index in range(PEER_SLOTS)
        ]
        solve = peer_solver(problem)
        solve(slots[0])
        product = peer = math.inf
        for _ in range(REPEATS):
            seconds, benchmark = timed(lambda problem=problem: dynamic_benchmark(problem))
            product = min(product, 1e3 * seconds / HORIZON)
            seconds, losses = timed(lambda solve=solve, slots=slots: list(map(solve, slots)))
            peer = min(peer, 1e3 * seconds / PEER_SLOTS)
        assert benchmark.feasible.all()
        np.testing.assert_allclose(benchmark.losses[:PEER_SLOTS], losses, rtol=1e-6)
        rows.append(
            {
                "work": f"dynamic benchmark, {pattern} network, against CVXPY with Clarabel",
                "product": product,
                "peer": peer,
                "unit": "ms a slot",
                "ratio": peer / product,
                "target": 25,
            }
        )
    return rows


if __name__ == "__main__":
    for row in measure():
        print(
            "{work}: {product:.3f} against {peer:.3f} {unit}, {ratio:.1f} times as fast "
            "(target {target})".format(**row)
        )
