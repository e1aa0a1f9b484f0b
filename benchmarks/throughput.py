"""The product beside its peers on the paper's network, with the costs checked equal."""

import ctypes
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import ordinary_code
import peers
from peer_numba import numba_block
from scaling import player
from timing import ROOT, network_spec, race, row

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study
from dtcoco_jax.spec import read_spec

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


def c_block():
    """The C peer, called like `numba_block`; None where it does not compile."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "peer.so"
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
        try:
            subprocess.run(["cc", *flags, ROOT / "benchmarks/peer.c", "-o", library], check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        play = ctypes.CDLL(library).play

    def block(top, d, a, b, delay, alpha, eta):
        out = np.empty((2, len(alpha)), np.float32)
        pointers = (ctypes.c_void_p(x.ctypes.data) for x in (top, d, a, b, alpha, eta, out))
        play(*pointers, len(d), int(delay), len(alpha))
        return out

    return block


def in_blocks(function, stored, runs, size):
    """Blocks of runs with one seed and delay, on all cores. Their input is drawn beforehand."""
    link, server, arrivals, upper = stored
    demand = np.concatenate([arrivals, 0 * arrivals], axis=2)

    def block(start):
        (seed, *_), (delay, *_), alpha, eta, _ = (each[start : start + size] for each in runs)
        return function(upper[seed], demand[seed], link[seed], server[seed], delay, alpha, eta)[0]

    def play():
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return np.concatenate(list(pool.map(block, range(0, len(runs[0]), size))))

    return play


def shared_input():
    spec = network_spec(8, DELAYS, 16, 8)
    results, stored = dtc.sweep(spec), peers.stored_input(8, HORIZON)
    runs, sample = runs_of(results), range(0, 4096, 513)
    wide = [part.astype(float) for part in stored]

    def numpy_sample():
        return [
            peers.numpy_loop(*(part[runs[0][r]] for part in wide), *(v[r].item() for v in runs[1:]))
            for r in sample
        ]

    contenders = {
        "product": player(spec),
        "geometric": player(spec | {"delay_model": {"name": "geometric"}}),
        "vectorised Numba": in_blocks(numba_block, stored, runs, 128),
        "a NumPy loop": numpy_sample,
    }
    costs, seconds = race(contenders, repeats=9)
    seconds["a NumPy loop"] *= 4096 / len(sample)
    seconds |= race({"vmap": player(spec | {"backend": "vmap"})}, repeats=1)[1]
    speed = {name: 4096 * HORIZON / 1e6 / time for name, time in seconds.items()}
    rows, ours = [], speed["product"]
    for name, target in (("vectorised Numba", "≥ 1"), ("a NumPy loop", "")):
        check_equal(costs[name], costs_of(results)[sample if "loop" in name else slice(None)])
        rows.append(row(f"4,096 runs, against {name}", ours, UNIT, speed[name], target=target))
    return [
        *rows,
        row("4,096 runs, against our vmap path", ours, UNIT, speed["vmap"]),
        row("Geometric delays, against fixed", speed["geometric"], UNIT, ours, target="≥ 0.7"),
    ]


def own_problems():
    """The fused loop against the vmap path, on problems that no one tuned it for."""
    rows, own = [], f"{ROOT / 'sweeps/energy_budget.py'}:make"
    for work, name in (("A small problem", "tracking"), ("A curved constraint", own)):
        spec = network_spec(8, [5], 16, 16, 1000) | {"scenario": {"name": name}}
        slots, seconds = race({path: player(spec | {"backend": path}) for path in ("auto", "vmap")})
        fused, mapped = (slots[path] / seconds[path] for path in slots)
        rows.append(row(f"{work}, against our vmap path", fused, UNIT, mapped))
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


def on_a_gpu():
    """Both paths and the plain way, with enough runs to fill the device."""
    spec = network_spec(8, [ordinary_code.DELAY], 4096, 1, ordinary_code.HORIZON)
    case, alphas = build_study(read_spec(spec)).cases[0], np.geomspace(25, 400, 4096)
    problems = jax.tree.map(lambda *each: np.stack(each), *map(case.staged, range(8)))
    slots = jax.vmap(lambda problem: jax.vmap(problem.slot)(np.arange(spec["horizon"])))(problems)
    plain = jax.jit(jax.vmap(ordinary_code.by_hand, (None, 0, 0)))
    contenders = {path: player(spec | {"backend": path}) for path in ("fused", "vmap")}
    found, seconds = race(
        contenders | {"plain": lambda: np.asarray(plain(alphas, problems, slots)[0])}
    )
    check_equal(found["plain"].ravel() / spec["horizon"], costs_of(dtc.sweep(spec)))
    speeds = {name: found["fused"] / each for name, each in seconds.items()}
    return [
        row(f"32,768 runs, {path}, against jit(vmap(scan))", speeds[path], UNIT, speeds["plain"])
        for path in contenders
    ]


def measure():
    if jax.default_backend() != "cpu":
        return on_a_gpu() + own_problems()
    return shared_input() + own_input() + own_problems()
