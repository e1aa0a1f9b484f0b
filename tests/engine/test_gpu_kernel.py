"""Sweeps through the GPU kernel, whose threads run one after another on the CPU."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from emulated_gpu import Emulated

import dtcoco_jax as dtc
from dtcoco_jax.backends import Threaded, Unsupported, probe
from dtcoco_jax.engine import executors, programs
from dtcoco_jax.results import Store

CURVED = {"name": f"{Path(__file__).parents[2] / 'sweeps/energy_budget.py'}:make"}
slow = pytest.mark.slow


@pytest.fixture
def gpu(monkeypatch, forgetful):
    real = executors.local_hardware
    monkeypatch.setattr(programs, "fused_target", lambda: Emulated)
    monkeypatch.setattr(executors, "local_hardware", lambda n: real(n)._replace(platform="gpu"))
    monkeypatch.setattr(Emulated, "launches", 0)


def waves(key, horizon):
    def loss(x, phase):
        return jnp.sum((x - jnp.sin(phase)) ** 2) + jnp.sum((1.5 + x) ** 2.5)

    phases = jax.random.uniform(key, (horizon, 3), jnp.float32, 0, 6)
    return dtc.Problem(loss, lambda x, _: x[:1] + 0.2, -1, np.ones(3), phases, affine=True)


def spec_of(label="dtc_oco", **keys):
    base = {"horizon": 60, "seeds": 3, "delay": [1, 4], "regret": False}
    return (
        base | {"scenario": {"name": "tracking"}, "algorithm": {label: {"alpha": [2, 5, 9]}}} | keys
    )


ALL_FOUR = spec_of(
    scenario={"name": f"{Path(__file__).parents[2] / 'sweeps/battery.py'}:make"},
    delay_model={"name": "geometric", "use": "each"},
    algorithm={"dtc_oco": {"alpha": [2, 5, 9], "eta": 50, "bandit": {"radius": 0.2}}},
)


@pytest.mark.parametrize(
    "spec",
    [
        spec_of(),
        pytest.param(spec_of(scenario={"name": "network"}), marks=slow),
        pytest.param(spec_of(scenario=CURVED, dtype="float64"), marks=slow),
        pytest.param(spec_of("coldq", scenario={"name": "regression"}), marks=slow),
        pytest.param(spec_of(delay_model={"name": "geometric"}, trajectories=True), marks=slow),
        pytest.param(spec_of(scenario={"name": waves}), marks=slow),
        pytest.param(ALL_FOUR, marks=slow),
    ],
    ids=["tracking", "network", "curved", "COLDQ", "geometric", "sin and pow", "a bandit's state"],
)
def test_the_kernel_equals_plain_simulate(spec, gpu):
    results = dtc.sweep(spec | {"backend": "fused"})
    ((label, runs),) = results.children.items()
    assert Emulated.launches and "every slot" in results.attrs["verified"]
    for where in ({"seed": 0, "delay": 4, "alpha": 9}, {"seed": 2, "delay": 1, "alpha": 2}):
        plain, run = jax.device_get(dtc.replay(spec, label, **where)), runs.dataset.sel(where)
        np.testing.assert_allclose(run["mean_cost"], np.mean(plain.losses), 2e-5)
        np.testing.assert_allclose(run["violation"], np.sum(plain.constraints, 0), 1e-4, 1e-3)


@slow
def test_every_algorithm_and_its_gradients_equal_vmap(gpu):
    names = ("dtc_oco", "recoo", "clasp", "sinha_vaze", "drift_plus_penalty", "saddle_point")
    spec = spec_of(gradients=True, verify=False, algorithm={name: {} for name in names})
    fused, mapped = (dtc.sweep(spec | {"backend": each}) for each in ("fused", "vmap"))
    for name in names:
        xr.testing.assert_allclose(fused[name].dataset, mapped[name].dataset, 2e-3, 1e-4)


@slow
def test_a_state_too_large_for_a_thread_goes_to_vmap(gpu):
    path = dtc.sweep(spec_of(scenario={"name": "network"}, delay=50))["dtc_oco"].attrs["path"]
    assert path.startswith("vmap") and "local memory" in path


@slow
@pytest.mark.parametrize("faster", ["vmap", "fused"])
def test_a_long_sweep_takes_the_faster_path_and_keeps_it(faster, gpu, monkeypatch, tmp_path):
    real, trials, save = programs.trial_seconds, [], Store.save

    def seconds(route, *others):
        trials.append(real(route, *others))
        return not route.path.startswith(faster)

    def save_and_stop(store, piece):
        save(store, piece)
        raise KeyboardInterrupt

    monkeypatch.setattr(programs, "LONG_SWEEP", 1)
    monkeypatch.setattr(programs, "trial_seconds", seconds)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "save", save_and_stop)
        dtc.sweep(spec_of(), tmp_path)
    assert dtc.load(tmp_path).attrs["missing_runs"]
    assert dtc.sweep(spec_of(), tmp_path)["dtc_oco"].attrs["path"].startswith(faster)
    assert len(trials) == 2 and min(trials) > 0


def test_every_rounding_becomes_an_instruction():
    """Where LLVM knows none for the GPU, it aborts the process."""
    roundings = {"rni": jnp.round, "rmi": jnp.floor, "rpi": jnp.ceil, "rzi": jax.lax.round}
    threaded = Threaded(
        lambda _, x: [each(x) for each in roundings.values()], None, (np.float32(0),), ["k"]
    )
    assert all(f"cvt.{mode}.f32.f32" in threaded.compile() for mode in roundings)


def test_the_probe_passes_a_sound_kernel_and_no_other(monkeypatch):
    monkeypatch.setattr(probe, "Threaded", Emulated)
    assert probe.fault_of_a_launch() == ""
    monkeypatch.setattr(Emulated, "call", lambda _, __, given, results: given[1:3])
    assert "wrong numbers" in probe.fault_of_a_launch()


def test_the_probe_gives_the_real_error():
    """A CPU does not know the GPU's custom call."""
    assert "__gpu$xla.gpu.ptx" in probe.fault_of_a_launch()


BEGUN = "import os, sys, time; print('has the GPU', flush=True); "
FATAL = "F1224 22:00:00.1 7 thunk.cc:9] Check failed: sizes\\n    @ 0x7f  start_thread"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signal")
@pytest.mark.parametrize(
    ("child", "fault"),
    [
        (BEGUN + "print('verdict: ')", ""),
        (BEGUN + "print('verdict: no room'); exit('For simplicity, JAX has')", "no room"),
        (BEGUN + "os.kill(os.getpid(), 9)", "Killed"),
        (BEGUN + f"exit('{FATAL}')", "Check failed: sizes"),
        ("exit('the GPU is busy')", "tried here"),
    ],
    ids=["a pass", "an error", "a kill", "a fatal check", "no GPU for the child"],
)
def test_the_probe_survives_a_crash_and_keeps_only_a_pass(child, fault, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(probe, "fault_of_a_launch", lambda: "tried here")
    monkeypatch.setattr(probe, "CHILD", child)
    found = probe.verdict("T4")
    assert fault in found and bool(found) == bool(fault)
    monkeypatch.setattr(probe, "_PASSED", set())  # as in a new process
    monkeypatch.setattr(probe, "CHILD", BEGUN + "print('verdict: asked again')")
    assert probe.verdict("T4") == ("asked again" if fault else "")
    assert probe.verdict("A100") == "asked again"


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_full_pool_is_left_to_a_smaller_batch(kind):
    threaded = Threaded(lambda x, step: x + step, np.float32(0), (np.float32(0),), [""])
    full = "RESOURCE_EXHAUSTED: failed to allocate 64GiB: CUDA_ERROR_OUT_OF_MEMORY"
    with pytest.raises(kind, match="64GiB"), threaded.refusals():
        raise kind(full)
    with (
        pytest.warns(dtc.InputWarning),
        pytest.raises(Unsupported, match="local memory"),
        threaded.refusals(),
    ):
        raise kind("RESOURCE_EXHAUSTED: Failed to launch CUDA kernel: CUDA_ERROR_OUT_OF_MEMORY")
