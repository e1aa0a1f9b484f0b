"""What the benchmarks share: a clock, a row of the table, and the command line as a process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomli_w

ROOT = Path(__file__).parents[1]
BASELINE = os.environ.get("BASELINE")
"""Another checkout, whose whole commands are timed beside this one's."""
DATA = Path(os.environ.get("DATA", ROOT.parent / "shared" / "data"))
"""Public traces, which the project does not hold. Parts that lack theirs are skipped."""


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def race(contenders, repeats=3):
    """Each one's result and best time. They take turns, after a first call that compiles."""
    results = {name: function() for name, function in contenders.items()}
    rounds = [{name: timed(f)[0] for name, f in contenders.items()} for _ in range(repeats)]
    return results, {name: min(each[name] for each in rounds) for name in contenders}


def row(work, product, unit, peer=None, ratio=None, target=""):
    if ratio is None and peer is not None:
        ratio = product / peer
    return {
        "work": work,
        "product": product,
        "peer": peer,
        "unit": unit,
        "ratio": ratio,
        "target": target,
    }


def process(arguments, cache, expected_code=0, checkout=ROOT):
    """Seconds and peak resident bytes of `python ARGUMENTS`, with this compilation cache."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(checkout)}
    start = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=environment,
            cwd=checkout,
            stdout=output,
            stderr=output,
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        assert child.returncode == expected_code, output.read().decode()
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def sweep_command(spec, folder, checkout=ROOT):
    """`dtcoco sweep` into `folder`/out, with an empty compilation cache."""
    folder = Path(folder)
    (folder / "spec.toml").write_text(tomli_w.dumps(spec))
    arguments = ["-m", "dtcoco_jax", "sweep", folder / "spec.toml", "--out", folder / "out"]
    return process(arguments, folder / "cache", checkout=checkout)


def network_spec(seeds, delays, alphas, etas, horizon=2000, **scenario):
    def axis(count):
        return {"log": [25, 400], "count": count} if count > 1 else [45.0]

    return {
        "horizon": horizon,
        "seeds": seeds,
        "delay": delays,
        "regret": False,
        "scenario": {"name": "network", **scenario},
        "algorithm": {"dtc_oco": {"alpha": axis(alphas), "eta": axis(etas), "gamma": 1}},
    }
