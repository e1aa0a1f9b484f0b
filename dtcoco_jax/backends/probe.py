"""Whether a GPU runs our kernels at all. A child process tries, since a bad launch can kill it."""

import hashlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from .. import __version__
from ..cache import cache_folder
from ..errors import explained
from ..tracing import Memory
from .batched import Batched
from .fused import Unsupported
from .jobs import Job, current_job, working_on
from .looped import Looped
from .threaded import Threaded, turned_down

_SECONDS = 120
_LONGEST_FAULT = 300
_BEGUN = "has the GPU"
_VERDICT = "verdict: "
CHILD = "import json, sys; sys.path[:] = json.loads(sys.argv[1]); import {0}; {0}.report()"
_PASSED: set[Path] = set()
_FAULTS: Memory[Hashable, str] = Memory(4)


def fused_target() -> type[Batched]:
    """The fused loop for this machine's devices. It raises `Unsupported` if they have none."""
    if jax.default_backend() == "cpu":
        return Looped
    device = jax.local_devices()[0]
    if "cuda" not in (platform := device.client.platform_version).lower():
        raise Unsupported("the fused loop needs a CPU or an NVIDIA GPU")
    gpu = f"{device.device_kind} {platform}"
    this_sweep = current_job().cancelled  # all its threads share that event
    if fault := _FAULTS.get((gpu, this_sweep), partial(verdict, gpu)):
        raise turned_down(f"a trial launch of the GPU kernel failed: {fault}")
    return Threaded


def verdict(gpu: str) -> str:
    """What went wrong, or nothing. Only a pass is kept, since a failure's cause may go away."""
    record = _record_of_a_pass(gpu)
    if record in _PASSED or os.path.exists(record):
        return ""
    fault = _fault_in_a_child()
    if fault is None:
        fault = fault_of_a_launch()
    if not fault:
        _PASSED.add(record)
        with suppress(OSError):
            record.parent.mkdir(parents=True, exist_ok=True)
            record.touch()
    return fault


def _record_of_a_pass(gpu: str) -> Path:
    driver = Path("/proc/driver/nvidia/version")
    known = [gpu, driver.exists() and driver.read_text(), version("jaxlib"), version("llvmlite")]
    name = hashlib.sha256(json.dumps([*known, __version__]).encode()).hexdigest()[:16]
    return cache_folder() / f"gpu-{name}.passed"


def _fault_in_a_child() -> str | None:
    """None if it never got the GPU, which in exclusive-process mode only this process can hold."""
    command = [sys.executable, "-P", "-c", CHILD.format(__name__), json.dumps(sys.path)]
    settings = os.environ | {"JAX_PLATFORMS": "cuda", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        child = subprocess.run(command, capture_output=True, env=settings, timeout=_SECONDS)
    except subprocess.TimeoutExpired as late:
        return f"it took over {_SECONDS} s" if _BEGUN.encode() in (late.stdout or b"") else None
    except OSError:
        return None
    printed = child.stdout.decode(errors="replace")
    if _BEGUN not in printed:
        return None
    for line in printed.splitlines():
        if line.startswith(_VERDICT):
            return line.removeprefix(_VERDICT)
    return _cause_of_death(child.returncode, child.stderr.decode(errors="replace"))


def _cause_of_death(code: int, errors: str) -> str:
    ending = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    # XLA's fatal line begins with F and the date, and a stack trace follows it.
    fatal = [
        line.partition("] ")[2] or line
        for line in errors.splitlines()
        if line.startswith(("F0", "F1", "LLVM ERROR"))
    ]
    return ": ".join([f"its process died ({ending})", *fatal[:1]])[:_LONGEST_FAULT]


def report() -> None:
    """What the child does."""
    jax.device_put(0).block_until_ready()
    print(_BEGUN, flush=True)
    print(_VERDICT + fault_of_a_launch(), flush=True)


def fault_of_a_launch() -> str:
    try:
        with working_on(Job(notes=[])):  # the caller gives the warning
            return "" if _launches_rightly() else "it gave wrong numbers"
    except Unsupported as refusal:
        return str(refusal)
    except Exception as error:
        return explained(error)[:_LONGEST_FAULT]


def _launches_rightly() -> bool:
    """Two launches of a loop, with every kind of argument, in a batch that ends inside a warp."""
    shape = (2, 3, 7)
    weights = np.arange(1, 10, dtype=np.float32)
    start = np.arange(42 * 9, dtype=np.float32).reshape(*shape, 9)
    by_seed = weights[:3]

    def function(state: list[jax.Array], own: jax.Array, count: jax.Array) -> list[jax.Array]:
        return [jax.lax.fori_loop(0, count, lambda _, x: x + own * weights, state[0]), state[1] + 1]

    state = [start, np.zeros(shape, np.int32)]
    one = [leaf[0, 0, 0] for leaf in state]
    threaded = Threaded(function, one, (by_seed[0], np.int32(0)), ["s", ""])
    launch = threaded.bound(jax.device_put(state), threaded.placed([by_seed], shape), shape)
    launch(np.int32(2))
    sums, counts = threaded.fetched(launch(np.int32(3)), shape)
    expected = start + 5 * by_seed[:, None, None] * weights
    return bool(np.array_equal(sums, expected) and (counts == 2).all())
