"""The host's time for a run."""

from statistics import median

from timing import network_spec, race, row

import dtcoco_jax as dtc


def measure():
    spec = network_spec(16, [1, 2], 256, 128, 4) | {"scenario": {"name": "tracking"}}
    spec["curve_points"] = 0
    runs = 16 * 2 * 256 * 128
    warm = median(race({"sweep": lambda: dtc.sweep(spec)}, 1)[1]["sweep"] for _ in range(3))
    return [
        row("Time for each of a million runs of 4 slots", warm / runs * 1e6, "µs", target="≤ 1.75"),
    ]
