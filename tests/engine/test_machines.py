"""One sweep on other machines: their limits, their rounding and their signs."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study, collecting, hardware, local_executor
from dtcoco_jax.engine.executors import Machine
from dtcoco_jax.engine.resources import estimate_needs
from dtcoco_jax.spec import read_spec


def test_tasks_share_a_thread_for_each_core_and_none_outlives_its_machine():
    study = build_study(read_spec({"horizon": 10, "scenario": {"name": "tracking"}}))
    with local_executor(study, 2) as executor:
        used = set(executor.run([lambda _: threading.current_thread()] * 50))
    assert len(used) <= 2
    # A Dask worker never closes its machine, but drops it.
    ((dropped, _),) = Machine(study, 1).start(lambda _: threading.current_thread()).result()
    for thread in (*used, dropped):
        thread.join(30)
        assert not thread.is_alive()


def test_the_memory_estimate_follows_the_work_and_not_the_cores():
    study = build_study(read_spec({"horizon": 200_000, "seeds": 1}))
    few, many, gpu = (
        estimate_needs(study, hardware.Hardware(platform, "", 4e8, threads)).memory_bytes
        for platform, threads in (("cpu", 2), ("cpu", 64), ("gpu", 1))
    )
    decisions = 8 * 200_000 * 110
    assert decisions < few == many < 2e9 and gpu > decisions + 6e8


@pytest.mark.parametrize(
    ("groups", "files", "variables"),
    [
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/memory.max": "1048576"}, {}),
        (
            "3:cpu:/a\n4:memory:/a",
            {
                "cpu/a/cpu.cfs_quota_us": "100000",
                "cpu/a/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "1048576",
            },
            {},
        ),
        ("0::/", {"cpu.max": "max 100000"}, {"CPUS_ON_NODE": "1", "MEM_PER_CPU": "1"}),
    ],
)
def test_a_containers_or_a_jobs_limits_hold(groups, files, variables, tmp_path, monkeypatch):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(hardware, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(hardware, "OWN_GROUPS", tmp_path / "own")
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (hardware.usable_cores(), hardware.usable_memory()) == (1, 2**20)
    with pytest.raises(dtc.InputError, match="of memory"):
        dtc.sweep({"horizon": 20, "seeds": 1})


def test_the_user_sets_the_threads(monkeypatch):
    monkeypatch.setenv("DTCOCO_THREADS", "5")
    assert [hardware.local_hardware(each).threads for each in (None, 1)] == [5, 1]
    with pytest.raises(dtc.InputError, match="threads"):
        hardware.local_hardware(0)


@pytest.mark.slow
def test_the_runs_and_the_benchmarks_get_one_build_of_a_scenario():
    """On two devices, this scenario's sign differs, as that of a GPU's `eigh` may."""
    code = """
import jax, numpy as np, dtcoco_jax as dtc
def make(key, horizon):
    aims = jax.random.uniform(key, (horizon, 2))
    sign = 1 - 2 * jax.numpy.ones(()).device.id
    loss = lambda x, aim: ((x - aim) ** 2).sum()
    return dtc.Problem(loss, None, -np.ones(2), 0.1, sign * aims)
spec = {"horizon": 60, "seeds": 4, "regret": ["static"], "scenario": {"name": make}}
spec["algorithm"] = {"dtc_oco": {"alpha": 2, "eta": 1}}
costs = dtc.sweep(spec)["dtc_oco"]["static_benchmark_cost"]
plain = [dtc.static_benchmark(make(jax.random.key(s), 60)).losses.mean() for s in range(4)]
np.testing.assert_allclose(costs, plain, 1e-6)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True)


@pytest.mark.slow
def test_a_finished_folder_is_known_on_another_processor(
    dtcoco, environment, tmp_path, monkeypatch
):
    (tmp_path / "mine.py").write_text(
        "import os, jax, numpy as np, dtcoco_jax as dtc\n"
        "def make(key, horizon):\n"
        "    aims = jax.random.normal(key, (horizon, 9)) * float(os.environ.get('SCALE', 1))\n"
        "    return dtc.Problem(lambda x, a: ((x - a) ** 2).sum(), None, -1, np.ones(9), aims)\n"
    )
    (tmp_path / "spec.toml").write_text(
        'horizon = 300\nseeds = 2\nregret = false\n[scenario]\nname = "mine.py:make"\n'
        "[algorithm.dtc_oco]\nalpha = 5\neta = 5\n"
    )
    assert dtcoco("sweep", "spec.toml").returncode == 0
    stored = (tmp_path / "results/spec/results.nc").read_bytes()
    monkeypatch.setitem(environment, "XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    assert dtcoco("sweep", "spec.toml").returncode == 0
    monkeypatch.setitem(environment, "SCALE", "1.01")
    changed = dtcoco("sweep", "spec.toml")
    assert changed.returncode == 2 and "mean_cost was" in changed.stderr
    assert (tmp_path / "results/spec/results.nc").read_bytes() == stored


@pytest.mark.slow
def test_a_repeated_call_compiles_and_checks_nothing_but_notices_a_change(monkeypatch):
    from dtcoco_jax.engine import programs

    scale, checks, compiled = [1.0], [], []

    class Descent(dtc.DTCOCO):
        def remember(self, state, gradient):
            return super().remember(state, scale[0] * gradient)

    def make(key, horizon):
        aims = jax.random.uniform(key, (horizon, 2))
        return dtc.Problem(lambda x, aim: jnp.sum((x - aim) ** 2), None, 0, np.ones(2), aims)

    def cost(alpha):
        spec = {"horizon": 30, "seeds": 1, "regret": False, "backend": "vmap"}
        spec["algorithm"] = {"mine": {"name": Descent, "alpha": alpha, "eta": 1}}
        return dtc.sweep(spec | {"scenario": {"name": make}})["mine"]["mean_cost"].item()

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    real = programs.check
    monkeypatch.setattr(programs, "check", lambda *given: checks.append(1) or real(*given))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first, count = cost(2), len(compiled)
        assert count and cost(3) != first and (len(checks), len(compiled)) == (1, count)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    scale[0] = 0.5
    assert cost(2) != first and len(checks) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_cap_on_the_address_space_limits_the_memory(tmp_path, monkeypatch):
    import resource

    page = resource.getpagesize()
    (sizes := tmp_path / "statm").write_text("900 100 0 0 0 300 0")
    monkeypatch.setattr(hardware, "_OWN_MEMORY", sizes)
    caps = {resource.RLIMIT_AS: 1000 * page, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (caps[kind], caps[kind]))
    assert hardware.usable_memory() == 200 * page


def test_a_caller_that_follows_the_benchmarks_keeps_the_advice_from_its_user(caplog):
    shares = []
    with collecting.following_benchmarks(shares.append):
        collecting._Warning(("dynamic",), 1, saved=True)(100, 300)
    assert shares == [0.25] and not caplog.records
    collecting._Warning(("dynamic",), 1, saved=True)(100, 300)
    assert "regret = false" in caplog.text
