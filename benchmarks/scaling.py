"""How the kernel's speed follows the batch, the network and the delay, and what XLA makes of it."""

import re
from dataclasses import replace

import jax
import numpy as np
from timing import network_spec, race, row

from dtcoco_jax.engine.executors import local_executor
from dtcoco_jax.engine.plan import local_hardware
from dtcoco_jax.engine.preparation import Prepared
from dtcoco_jax.engine.worker import jitted_kernel
from dtcoco_jax.spec.parsing import read_spec


def planned(spec):
    prepared = Prepared(read_spec(spec))
    nothing_done = np.zeros(prepared.spec.runs, bool)
    return prepared, list(prepared.run_tasks("dtc_oco", local_hardware(), nothing_done, {}))


def player(spec, lanes=None):
    """A function that plays all the runs, and gives the millions of slots in them."""
    prepared, tasks = planned(spec)
    if lanes:
        whole = prepared.grids["dtc_oco"]
        settings = whole.counts[3]
        first = replace(tasks[0], batching=replace(tasks[0].batching, lanes=lanes))
        tasks = []
        for seed in prepared.spec.seeds:
            index = np.arange(settings) + seed * settings
            same = np.ones(settings, int)
            runs = {"seeds": seed * same, "delays": first.delays[0] * same, "index": index}
            tasks.append(replace(first, step_sizes=whole.step_sizes_of(index), **runs))

    def play():
        with local_executor(prepared.worker) as executor:
            runs = sum(len(piece.index) for piece in executor.run(tasks))
        return runs * spec["horizon"] / 1e6

    return play


def side_by_side(players):
    """Each speed, and its ratio to the first."""
    slots, seconds = race(players, repeats=5)
    speeds = {work: slots[work] / seconds[work] for work in players}
    first = next(iter(speeds.values()))
    return [row(work, speed, "M slots/s", ratio=speed / first) for work, speed in speeds.items()]


def analysis():
    prepared, (task, *_) = planned(network_spec(8, [10], 16, 8))
    lanes = task.batching.lanes
    form, inputs = prepared.worker.batch(task, task.batching, range(min(lanes, len(task.index))))
    compiled = jitted_kernel(form.cpu_lanes).lower(form, inputs).compile()
    # XLA counts a loop's body once, so its totals are one slot's plus the set-up and the finish.
    costs = compiled.cost_analysis()
    bodies = re.findall(r"body=(%[\w.]+)", compiled.as_text())
    texts = [compiled.as_text().split(f"\n{name} ")[1].split("\n}")[0] for name in bodies]
    return [
        row("Flops for each run and slot", costs["flops"] / lanes, ""),
        row("Transcendentals for each run and slot", costs["transcendentals"] / lanes, ""),
        row("Bytes accessed for each run and slot", costs["bytes accessed"] / lanes, ""),
        row(f"Fusions for each slot ({lanes} runs)", max(t.count(" fusion(") for t in texts), ""),
    ]


def measure():
    on_cpu = jax.default_backend() == "cpu"
    side, scale = (32, 1) if on_cpu else (256, 16)
    batches = {
        f"Batch of {lanes:,}": player(network_spec(2, [10], side, side), lanes)
        for lanes in ((16, 32, 64, 128, 256, 1024) if on_cpu else (256, 1024, 4096, 16384, 65536))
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
    return side_by_side(batches) + side_by_side(networks) + side_by_side(delays) + analysis()
