"""Whether a GPU runs our kernels at all. A child process tries, since a bad launch can kill it."""

import hashlib
import json
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from .. import __version__
from ..cache import cache_folder
from .batched import Batched
from .fused import Unsupported
from .looped import Looped
from .threaded import Threaded

_SECONDS, _BEGUN, _PASSED = 120, "launching", "passed"
CHILD = "import json, sys; sys.path[:] = json.loads(sys.argv[1]); import {0}; {0}.try_a_launch()"


def fused_target() -> type[Batched]:
    """The fused loop for this machine's devices. It raises `Unsupported` if they have none."""
    if jax.default_backend() == "cpu":
        return Looped
    device = jax.local_devices()[0]
    if "cuda" not in (platform := device.client.platform_version).lower():
        raise Unsupported("the fused loop needs a CPU or an NVIDIA GPU")
    if fault := verdict(f"{device.device_kind} {platform}"):
        raise Unsupported(f"a trial launch of the GPU kernel failed: {fault}")
    return Threaded


@cache
def verdict(gpu: str) -> str:
    """What went wrong, or nothing. It is kept on disk for this GPU, driver and JAX."""
    driver = Path("/proc/driver/nvidia/version")
    known = [gpu, driver.exists() and driver.read_text(), version("jaxlib"), version("llvmlite")]
    name = hashlib.sha256(json.dumps([*known, __version__]).encode()).hexdigest()[:16]
    file = cache_folder() / f"gpu-{name}.json"
    with suppress(OSError, ValueError):
        return str(json.loads(file.read_text()))
    command = [sys.executable, "-P", "-c", CHILD.format(__name__), json.dumps(sys.path)]
    sparing = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        child = subprocess.run(command, capture_output=True, env=sparing, timeout=_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        return type(error).__name__
    printed, errors = (text.decode(errors="replace") for text in (child.stdout, child.stderr))
    last = errors.strip().rpartition("\n")[2][:200]
    fault = "" if _PASSED in printed else last or f"exit code {child.returncode}"
    if _BEGUN in printed:  # otherwise the GPU may only have been busy
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(fault))
    return fault


def try_a_launch() -> None:
    """Two launches of a loop, with every kind of argument, in a batch that ends inside a warp."""
    shape, weights = (2, 3, 7), np.arange(1, 10, dtype=np.float32)
    start, by_seed = np.arange(42 * 9, dtype=np.float32).reshape(*shape, 9), weights[:3]

    def function(state: list[jax.Array], own: jax.Array, count: jax.Array) -> list[jax.Array]:
        return [jax.lax.fori_loop(0, count, lambda _, x: x + own * weights, state[0]), state[1] + 1]

    state = [jnp.asarray(start), jnp.zeros(shape, np.int32).block_until_ready()]
    one = [leaf[0, 0, 0] for leaf in state]
    threaded = Threaded(function, one, (by_seed[0], np.int32(0)), ["s", ""])
    print(_BEGUN, flush=True)
    launch = threaded.bound(state, threaded.placed([by_seed], shape), shape)
    launch(np.int32(2))
    sums, counts = threaded.fetched(launch(np.int32(3)), shape)
    if not (
        np.array_equal(sums, start + 5 * by_seed[:, None, None] * weights) and (counts == 2).all()
    ):
        sys.exit("it gave wrong numbers")
    print(_PASSED)
