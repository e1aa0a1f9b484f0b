"""Small studies, as from a notebook, beside code written by hand; and the host's time for a run."""

import subprocess
import sys
from statistics import median

import numpy as np
from timing import ROOT, network_spec, race, row, timed

import dtcoco_jax as dtc


def small_study(*arguments):
    """Seconds of a new process, seconds of its second call, and the mean cost."""
    command = [sys.executable, ROOT / "benchmarks" / "small_study.py", *arguments]
    seconds, printed = timed(lambda: subprocess.check_output(command, text=True))
    return seconds, *map(float, printed.split())


def measure():
    rounds = [
        [small_study("library"), small_study("hand"), small_study("library", "twice")]
        for _ in range(5)
    ]
    ours, hand, twice = np.median(rounds, axis=0)
    np.testing.assert_allclose(ours[2], hand[2], rtol=1e-5)
    spec = network_spec(16, [1, 2], 256, 128, 4) | {"scenario": {"name": "tracking"}}
    spec["curve_points"] = 0
    runs = 16 * 2 * 256 * 128
    warm = median(race({"sweep": lambda: dtc.sweep(spec)}, 1)[1]["sweep"] for _ in range(3))
    work = "512 runs × 1,000 slots, against jit(vmap(scan))"
    return [
        row(f"{work}: a new process", ours[0], "s", hand[0], target="≤ 1.75"),
        row(
            f"{work}: other step sizes, against its first time",
            twice[1],
            "s",
            hand[0],
            target="≤ 0.2",
        ),
        row("Time for each of a million runs of 4 slots", warm / runs * 1e6, "µs", target="≤ 1.75"),
    ]
