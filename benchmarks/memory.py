"""Peak memory and time of whole commands, as the runs and the horizon grow."""

import tempfile

from timing import BASELINE, ROOT, network_spec, process, row, sweep_command

GRADIENT = """
import jax, jax.numpy as jnp, dtcoco_jax as dtc
from dtcoco_jax.scenarios import network
problem = network(jax.random.key(0), 100_000)
cost = lambda sizes: dtc.simulate(problem, dtc.DTCOCO(*sizes), 10).losses.mean()
assert jnp.isfinite(jax.{}(cost)(jnp.array([316.0, 20.5, 1.0]))).all()
"""


def command(spec, checkout=ROOT):
    with tempfile.TemporaryDirectory() as folder:
        return sweep_command(spec, folder, checkout)


def measure():
    pairs = {
        "1,000,000 runs of 200 slots": [
            network_spec(n, [1, 5, 10, 20], 50, 50, 200) for n in (10, 100)
        ],
        "64 runs of 1,000,000 slots": [network_spec(1, [10], 8, 8, T) for T in (10**5, 10**6)],
    }
    rows = []
    for work, specs in pairs.items():
        (tenth, _), (seconds, peak) = map(command, specs)
        rows.append(row(f"{work}, peak memory", peak / 1e9, "GB", target="< 2"))
        rows.append(row(f"{work}, against a tenth", seconds, "s", tenth, target="≤ 11"))
        if BASELINE:
            rows.append(
                row(f"{work}, against BASELINE", seconds, "s", command(specs[1], BASELINE)[0])
            )
    for name, mode in (("Reverse", "grad"), ("Forward", "jacfwd")):
        with tempfile.TemporaryDirectory() as cache:
            _, peak = process(["-c", GRADIENT.format(mode)], cache)
        rows.append(row(f"{name}-mode gradient at T = 100,000", peak / 1e9, "GB", target="< 2"))
    return rows
