"""The fused loop beside C, and the whole command beside Numba, on the paper's network."""

import tempfile

import jax
import peers
from peer_numba import numba_block
from scaling import player
from throughput import (
    DELAYS,
    HORIZON,
    UNIT,
    c_block,
    check_equal,
    costs_of,
    in_blocks,
    runs_of,
)
from timing import network_spec, race, row, sweep_command, timed

import dtcoco_jax as dtc


def against_c():
    if not (block := c_block()):
        return [row("4,096 runs, against C: skipped, without a compiler for it", None, "")]
    spec = network_spec(8, DELAYS, 16, 8)
    results = dtc.sweep(spec)
    in_c = in_blocks(block, peers.stored_input(8, HORIZON), runs_of(results), 128)
    costs, seconds = race({"product": player(spec), "C": in_c}, repeats=9)
    check_equal(costs["C"], costs_of(results))
    ours, theirs = (4096 * HORIZON / 1e6 / each for each in seconds.values())
    return [row("4,096 runs, against C", ours, UNIT, theirs, target="≥ 0.8")]


def whole_command():
    """The best of three turns for each. Numba takes another size of block in each turn."""
    spec = network_spec(32, DELAYS, 32, 32)
    stored = peers.stored_input(32, HORIZON)
    turns = []
    for size in (128, 256, 512):
        with tempfile.TemporaryDirectory() as folder:
            seconds, _ = sweep_command(spec, folder)
            results = dtc.load(f"{folder}/out")
        # Numba plays every run too, so that both are averages over a machine's changing speed.
        runs = runs_of(results)
        in_blocks(numba_block, stored, [each[:size] for each in runs], size)()  # it compiles
        peer_seconds, costs = timed(in_blocks(numba_block, stored, runs, size))
        check_equal(costs, costs_of(results))
        turns.append((seconds, peer_seconds))
    speeds = [len(costs) * HORIZON / 1e6 / min(times) for times in zip(*turns, strict=True)]
    work = "Whole command, 131,072 runs, against warm vectorised Numba"
    return [row(work, speeds[0], UNIT, speeds[1], target="≥ 1")]


def measure():
    return against_c() + whole_command() if jax.default_backend() == "cpu" else []
