"""The product beside its peers on the paper's network, with the costs checked equal."""

import tempfile

import numpy as np
import peers
from timing import network_spec, race, row, sweep_command, timed

import dtcoco_jax as dtc

HORIZON = 2000
DELAYS = [1, 5, 10, 20]
UNIT = "M slots/s"


def costs_of(results):
    return results["dtc_oco"]["mean_cost"].values.ravel()


def runs_of(results):
    """Seed, delay, α, η and γ of every run."""
    cost = results["dtc_oco"]["mean_cost"]
    kinds = {"seed": "i4", "delay": "i4", "alpha": "f4", "eta": "f4", "gamma": "f4"}
    return [cost[k].broadcast_like(cost).values.ravel().astype(kind) for k, kind in kinds.items()]


def check_equal(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def shared_input():
    spec = network_spec(8, DELAYS, 16, 8)
    runs, stored = runs_of(dtc.sweep(spec)), peers.stored_input(8, HORIZON)
    sample = range(0, 4096, 129)
    wide = [part.astype(float) for part in stored]

    def numpy_sample():
        return [
            peers.numpy_loop(*(part[runs[0][r]] for part in wide), *(v[r].item() for v in runs[1:]))
            for r in sample
        ]

    costs, seconds = race(
        {
            "product": lambda: costs_of(dtc.sweep(spec)),
            "Numba": lambda: peers.numba_shared(*stored, *runs),
            "NumPy loop": numpy_sample,
        }
    )
    flat = peers.flat_vmap.lower(max(DELAYS), stored, *runs).compile()
    seconds["flat vmap"], costs["flat vmap"] = timed(lambda: np.asarray(flat(stored, *runs)[0]))
    seconds["NumPy loop"] *= 4096 / len(sample)
    speeds = {name: 4096 * HORIZON / 1e6 / time for name, time in seconds.items()}
    rows = []
    for name, target in (("Numba", "≥ 1"), ("flat vmap", ""), ("NumPy loop", "≥ 50")):
        check_equal(costs[name], costs["product"][sample if name == "NumPy loop" else slice(None)])
        rows.append(
            row(f"4,096 runs, against {name}", speeds["product"], UNIT, speeds[name], target=target)
        )
    return rows


def own_input():
    spec = network_spec(1024, [10], 1, 1)
    sizes = np.float32([45, 45, 1])
    costs, seconds = race(
        {
            "product": lambda: costs_of(dtc.sweep(spec)),
            "Numba": lambda: peers.numba_drawing(1024, HORIZON, 10, *sizes),
        },
        repeats=5,
    )
    check_equal(*costs.values())
    product, peer = (1024 * HORIZON / 1e6 / time for time in seconds.values())
    return [row("1,024 seeds, against Numba drawing its input", product, UNIT, peer, target="≥ 1")]


def whole_command():
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = sweep_command(network_spec(32, DELAYS, 32, 32), folder)
        results = dtc.load(f"{folder}/out")
    # Numba plays every run too, so that both are averages over a machine's changing speed.
    runs, stored = runs_of(results), peers.stored_input(32, HORIZON)
    peers.numba_shared(*stored, *(values[:64] for values in runs))
    peer_seconds, costs = timed(lambda: peers.numba_shared(*stored, *runs))
    check_equal(costs, costs_of(results))
    speeds = [len(costs) * HORIZON / 1e6 / time for time in (seconds, peer_seconds)]
    work = "Whole command, 131,072 runs, against warm Numba"
    return [row(work, speeds[0], UNIT, speeds[1], target="≥ 1.5")]


def measure():
    return shared_input() + own_input() + whole_command()
