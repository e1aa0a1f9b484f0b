"""A real Dask scheduler and two worker processes, all on loopback."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr
from notebook_cell import CELL

import dtcoco_jax as dtc
from dtcoco_jax.results.folder import Store
from dtcoco_jax.spec.parsing import read_spec

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    def start(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *arguments]
        processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))

    processes, found = [], tmp_path / "scheduler.json"
    try:
        start("scheduler", "--port", "0", "--scheduler-file", found)
        deadline = time.monotonic() + 60
        while not (found.exists() and found.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads(found.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_that_loses_a_worker_gives_the_local_results(cluster, tmp_path, monkeypatch):
    client, workers = cluster
    code, trace = tmp_path / "mine.py", tmp_path / "trace.csv"
    code.write_text((Path(__file__).parents[2] / "sweeps" / "energy_budget.py").read_text())
    trace.write_text("a,b\n" + "5,7\n3,1\n9,4\n" * 5)
    grid = {"dtc_oco": {"alpha": {"log": [1, 50], "count": 128}}}
    own = {"horizon": 200, "seeds": 32, "delay": [1, 2, 3, 4], "regret": False, "algorithm": grid}
    own = read_spec(own | {"scenario": {"name": f"{code}:make"}})
    traced = read_spec({"seeds": 2, "scenario": {"arrivals": trace, "K": 2}})
    expected_own, expected_traced = dtc.sweep(own), dtc.sweep(traced)

    # The workers cannot be reading the user's files, because they are gone by then.
    code.unlink()
    begin, save, saved = Store.begin, Store.save, []

    def save_and_kill(store, piece):
        save(store, piece)
        saved.append(piece)
        if len(saved) == 3:
            workers[0].kill()

    monkeypatch.setattr(Store, "save", save_and_kill)
    remote = dtc.sweep(own, tmp_path / "own", scheduler=client.scheduler.address)
    assert len(saved) > 8 and len(client.nthreads()) == 1
    xr.testing.assert_equal(remote, expected_own)

    monkeypatch.setattr(Store, "begin", lambda *arguments: trace.unlink() or begin(*arguments))
    xr.testing.assert_equal(
        dtc.sweep(traced, tmp_path / "traced", scheduler=client), expected_traced
    )


def test_objects_from_a_notebook_travel_to_the_workers(cluster, tmp_path):
    cell = {"__name__": "__main__"}
    exec(CELL, cell)
    remote = dtc.sweep(cell["spec"], tmp_path / "out", scheduler=cluster[0])
    xr.testing.assert_equal(remote, dtc.sweep(cell["spec"]))


def test_a_worker_with_one_thread_uses_all_its_devices():
    code = """
import distributed, dtcoco_jax as dtc
import jax
from dtcoco_jax.backends import Program
real, used = Program.play, set()
Program.play = lambda *a, **k: used.add(jax.config.jax_default_device) or real(*a, **k)
options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
options["dashboard_address"] = "127.0.0.1:0"
with distributed.Client(n_workers=1, threads_per_worker=1, **options) as client:
    spec = {"horizon": 50, "seeds": 12, "regret": False, "backend": "vmap"}
    dtc.sweep(spec | {"algorithm": {"dtc_oco": {"alpha": range(1, 65)}}}, scheduler=client)
print(len(used))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    assert int(subprocess.check_output([sys.executable, "-c", code], env=os.environ | flags)) == 3


def test_a_helper_module_and_a_cached_function_travel(cluster, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "here" / "only_here.py").write_text("def miss(x, aim): return ((x - aim)**2).sum()")
    monkeypatch.syspath_prepend(tmp_path / "here")
    cell = {"__name__": "__main__"}
    exec(
        "import functools, jax, numpy as np, only_here, dtcoco_jax as dtc\n"
        "@functools.lru_cache\n"
        "def top(size): return np.ones(size)\n"
        "def make(key, horizon):\n"
        "    aims = jax.random.uniform(key, (horizon, 2))\n"
        "    budget = lambda x, aim: x[:1] - aim[1]\n"
        "    return dtc.Problem(lambda x, a: only_here.miss(x, a), budget, 0, top(2), aims)\n",
        cell,
    )
    spec = {"horizon": 40, "seeds": 2, "scenario": {"name": cell["make"]}}
    spec["regret"] = ["long_term_static", "long_term_dynamic"]
    remote = dtc.sweep(spec, scheduler=cluster[0])
    xr.testing.assert_equal(remote, dtc.sweep(spec))
    assert json.loads(remote.attrs["worker_versions"]) == json.loads(remote.attrs["versions"])

    ours = json.loads(remote.attrs["versions"]) | {"jax": "0.0.1"}
    monkeypatch.setattr("dtcoco_jax.engine.cluster.library_versions", lambda: ours)
    with pytest.raises(
        dtc.InputError, match=r"worker at tcp.* has jax .* this process has 0\.0\.1"
    ):
        dtc.sweep(spec, scheduler=cluster[0])


def test_a_bandit_with_a_state_and_every_arrival_travels(cluster):
    spec = {
        "horizon": 50,
        "seeds": 2,
        "delay": 3,
        "delay_model": {"name": "uniform", "use": "each"},
    }
    spec["scenario"] = {"name": f"{Path(__file__).parents[2] / 'sweeps/battery.py'}:make"}
    spec["algorithm"] = {"dtc_oco": {"eta": 50, "bandit": {"radius": [0.1, 0.2]}}}
    xr.testing.assert_equal(dtc.sweep(spec, scheduler=cluster[0]), dtc.sweep(spec))


def test_workers_in_this_process_leave_a_users_class_as_it_was():
    cell = {"__name__": "__main__"}
    exec(CELL, cell)
    alone = {
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
        "protocol": "tcp",
    }
    with distributed.Client(n_workers=1, **alone) as client:
        first = dtc.sweep(cell["spec"], scheduler=client)["mine"]["mean_cost"].values
    cell["SLOWDOWN"] = 2.0
    assert (dtc.sweep(cell["spec"])["mine"]["mean_cost"].values != first).all()
