"""Starts one sweep again and again, and kills it at a random moment each time.

It forks before JAX has a backend, which spares each attempt the imports.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path

from dtcoco_jax.cli.compilation_cache import use_compilation_cache

use_compilation_cache()

from dtcoco_jax import sweep  # noqa: E402

spec, out = map(Path, sys.argv[1:])
random.seed(0)


def start(die_in, on):
    if child := os.fork():
        return child
    real = getattr(Path, die_in)

    def fatal(path, *arguments, **keywords):
        if on(path):
            os.kill(os.getpid(), signal.SIGKILL)
        return real(path, *arguments, **keywords)

    setattr(Path, die_in, fatal)
    sweep(spec, out)
    os._exit(0)


def stall_at(count):
    """However late its kill comes, an attempt must leave work for the later ones."""

    def stall(_):
        while pieces() >= count:
            time.sleep(1)

    return stall


def assert_killed(child):
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL


def pieces():
    return len(list(out.glob("unfinished/piece-*")))


for attempt in range(17):
    before = pieces()
    child = start("replace", stall_at(before + 3))
    deadline = time.monotonic() + (120 if attempt % 3 else random.uniform(0, 1))
    while pieces() == before and time.monotonic() < deadline:
        time.sleep(0.001)
    time.sleep(random.uniform(0, 0.01))
    os.kill(child, signal.SIGKILL)
    assert_killed(child)
assert pieces() > 0

# The final write: before results.nc has its name, before its checksum is noted, while tidying.
assert_killed(start("replace", lambda path: "results.nc" in path.name))
assert_killed(
    start("replace", lambda path: "sweep.json" in path.name and (out / "results.nc").exists())
)
assert_killed(start("unlink", lambda path: path.name.startswith("piece-")))
