import gc
import logging
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

# On loading a cached program, XLA logs its own tuning flags as errors.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import jax
import pytest

ROOT = Path(__file__).parents[1]


def pytest_configure(config):
    """Tests, their workers and the commands that they start all share compiled programs."""
    if "DTCOCO_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["DTCOCO_TEST_CACHE"] = folder.name
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["DTCOCO_TEST_CACHE"]
    jax.config.update("jax_compilation_cache_dir", os.environ["DTCOCO_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_finish():
    """What was imported lives to the end, so the garbage collector need not walk it again."""
    gc.freeze()


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item):
    """Each loaded program maps memory. At Linux's limit of 65,530 maps, XLA would crash."""
    maps = Path("/proc/self/maps")
    if (
        item.get_closest_marker("slow")
        and maps.exists()
        and maps.read_bytes().count(b"\n") > 20_000
    ):
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For commands that a test starts, which must leave the user's own cache alone."""
    return os.environ | {"XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}


@pytest.fixture
def dtcoco(environment, tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "dtcoco_jax", *map(str, arguments)]
        return subprocess.run(
            command, capture_output=True, text=True, env=environment, cwd=tmp_path
        )

    return run


@pytest.fixture
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real traces are not beside this checkout")
    return folder


@pytest.fixture
def kernel_compilations(caplog):
    """Counts how often the sweep's kernel has been compiled since the test began."""
    caplog.set_level(logging.DEBUG, "dtcoco_jax.backends.fused")
    # A kernel has three routines: to start, to play and to finish.
    return lambda: caplog.messages.count("Compiling a fused loop") / 3


@pytest.fixture
def tasks(monkeypatch):
    """By the name of its function, the arguments of each task that a sweep has started."""
    from dtcoco_jax.engine.executors import Machine

    real, seen = Machine.start, defaultdict(list)

    def start(machine, task):
        seen[task.func.__name__].append(task.args)
        return real(machine, task)

    monkeypatch.setattr(Machine, "start", start)
    return seen


@pytest.fixture
def forgetful(monkeypatch):
    """For a test that breaks a program: it meets no other test's, and leaves none behind."""
    from dtcoco_jax.engine import programs, surveys
    from dtcoco_jax.tracing import Memory

    def forget():
        for module, name in ((programs, "_PROGRAMS"), (programs, "_READY"), (surveys, "_SEEN")):
            monkeypatch.setattr(module, name, Memory(99))

    forget()
    return forget
