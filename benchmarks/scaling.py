"""How the kernel's speed follows the batch, the network and the delay."""

import numpy as np
from timing import network_spec, race, row

from dtcoco_jax.engine import build_study, local_executor, routes_of
from dtcoco_jax.engine.hardware import local_hardware
from dtcoco_jax.engine.plan import run_tasks
from dtcoco_jax.spec import read_spec


def player(spec):
    """A function that plays all the runs, and gives the millions of slots in them."""
    study = build_study(read_spec(spec))
    with local_executor(study) as executor:
        ((runs, route),) = routes_of(study, executor)
    tasks = list(run_tasks(study, runs, route, np.ones(runs.shape, bool)))

    def play():
        with local_executor(study) as executor:
            count = sum(len(piece.index) for piece in executor.run(tasks))
        return count * spec["horizon"] / 1e6

    return play


def side_by_side(players):
    """Each speed, and its ratio to the first."""
    slots, seconds = race(players, repeats=3)
    speeds = {work: slots[work] / seconds[work] for work in players}
    first = next(iter(speeds.values()))
    return [row(work, speed, "M slots/s", ratio=speed / first) for work, speed in speeds.items()]


def measure():
    scale = 1 if local_hardware().platform == "cpu" else 16
    batches = {
        f"{size:,} step sizes for each seed": player(
            network_spec(4096 * scale // size, [10], size, 1)
        )
        for size in (16, 32, 64, 128, 256, 1024)
    }
    networks = {}
    for nodes in (10, 20, 50, 100):
        spec = network_spec(2 * scale, [10], 16, 8, 200_000 // nodes**2 + 100, J=nodes, K=nodes)
        spec["algorithm"]["dtc_oco"]["eta"] = {"log": [250, 400], "count": 8}
        networks[f"Network of {nodes} × {nodes}"] = player(spec)
    delays = {
        f"Delay {delay:,}": player(network_spec(4 * scale, [delay], 16, 8, 10_000))
        for delay in (1, 10, 100, 1000)
    }
    return side_by_side(batches) + side_by_side(networks) + side_by_side(delays)
