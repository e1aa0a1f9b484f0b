"""COLDQ and RECOO on `regression`: their speed beside a CVXPY loop, and how they compare."""

import cvxpy as cp
import jax
import numpy as np
from scaling import player
from timing import race, row

import dtcoco_jax as dtc

HORIZON, PEER_SLOTS = 1000, 200
SPEC = {"horizon": HORIZON, "seeds": 8, "regret": False, "scenario": {"name": "regression"}}


def cvxpy_loop(name):
    """One run at the default step sizes, with the subproblem compiled once."""
    slots = jax.vmap(dtc.scenarios.regression(jax.random.key(0), HORIZON).slot)(
        np.arange(PEER_SLOTS)
    )
    H, y, A, b = (np.asarray(slots[key], float) for key in "HyAb")
    x, centre, rows, levels = (
        cp.Variable(10),
        cp.Parameter(10),
        cp.Parameter((2, 10)),
        cp.Parameter(2),
    )
    objective = cp.sum_squares(x - centre) + cp.sum(cp.pos(rows @ x - levels))
    step = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 5])

    def run():
        point, queue, costs = np.zeros(10), np.zeros(2), []
        for s in range(PEER_SLOTS):
            k, over, residual = s + 1, np.maximum(A[s] @ point - b[s], 0), H[s] @ point - y[s]
            costs.append(residual @ residual / 2)
            if name == "coldq":
                prices = queue = np.maximum((1 - 1 / HORIZON) * queue + over, HORIZON / 2)
            else:
                queue = np.maximum(queue + k**0.51 * over, k**0.5)
                prices = k**0.51 * queue
            centre.value = point - H[s].T @ residual / (2 * k**0.5)
            rows.value, levels.value = prices[:, None] * A[s] / k**0.5, prices * b[s] / k**0.5
            step.solve(solver=cp.CLARABEL, enforce_dpp=True)
            point = x.value
        return costs

    return run


def speed(name):
    grid = {name: {"alpha": {"log": [0.1, 10], "count": 256}}}
    found, seconds = race({"product": player(SPEC | {"algorithm": grid}), "peer": cvxpy_loop(name)})
    plain = dtc.replay(SPEC | {"algorithm": {name: {}}}, name, seed=0).losses[:PEER_SLOTS]
    np.testing.assert_allclose(found["peer"], plain, rtol=2e-3, atol=2e-3)
    ours, peer = found["product"] / seconds["product"], PEER_SLOTS / 1e6 / seconds["peer"]
    return row(f"{name}, against a CVXPY loop", ours, "M slots/s", peer, target="≥ 1000")


def published_claim():
    """At the step sizes of COLDQ's authors, and a delay of 1."""
    tables = {"coldq": {}, "recoo": {"alpha": 0.5}}
    results = dtc.sweep(SPEC | {"seeds": 32, "horizon": [1000, 5000], "algorithm": tables})
    coldq, recoo = (results[name].to_dataset().mean("seed", skipna=False) for name in results)
    return [
        row(f"COLDQ's {name} at T = {T}, against RECOO's", ours, "", theirs)
        for T in (1000, 5000)
        for name in ("hard_violation", "mean_cost")
        for ours, theirs in [[float(each[name].sel(horizon=T)) for each in (coldq, recoo)]]
    ]


def measure():
    return [speed("coldq"), speed("recoo"), *published_claim()]
