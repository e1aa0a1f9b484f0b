"""The whole product on a GPU, against a CPU."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
import tomli_w
import xarray as xr
from gpu_cases import ON_A_GPU, SPEC, STEP_SIZES, assert_equals_simulate_on_the_cpu

import dtcoco_jax as dtc
from dtcoco_jax.backends import Threaded
from dtcoco_jax.engine.cases import Case
from dtcoco_jax.results import Store

pytestmark = ON_A_GPU


@pytest.mark.parametrize(("backend", "path"), [("auto", "fused loop"), ("vmap", "vmap")])
def test_both_paths_equal_simulate_on_the_cpu(backend, path):
    results = dtc.sweep(SPEC | {"backend": backend})
    assert results["dtc_oco"].attrs["path"].startswith(path)
    assert "every slot" in results.attrs["verified"]
    assert_equals_simulate_on_the_cpu(results, SPEC, seed=0, delay=80, alpha=9)
    assert_equals_simulate_on_the_cpu(results, SPEC, seed=1, delay=80, alpha=2)


def aims(key, horizon):
    slots = jax.random.uniform(key, (horizon, 3))
    loss = lambda x, aim: ((x - aim) ** 2).sum()  # noqa: E731
    return dtc.Problem(loss, lambda x, _: x[:1] - 0.2, -1, np.ones(3), slots, affine=True)


def test_input_that_the_gpu_draws_is_the_input_of_the_cpu(monkeypatch):
    spec = SPEC | {"horizon": 400, "seeds": 12, "delay": [4], "scenario": {"name": aims}}
    stacked = Case.stacked_for_play
    drawn_there = []

    def watched(case, *others):
        drawn_there.append(case._device_draw is not None)
        return stacked(case, *others)

    monkeypatch.setattr(Case, "stacked_for_play", watched)
    results = dtc.sweep(spec | {"verify": False})
    assert drawn_there and all(drawn_there)
    assert_equals_simulate_on_the_cpu(results, spec, seed=11, delay=4, alpha=5)


def test_regrets_equal_those_of_a_process_with_no_gpu(tmp_path):
    spec = SPEC | {"regret": ["static", "dynamic"]}
    (tmp_path / "spec.toml").write_text(tomli_w.dumps(spec))
    code = "import sys, dtcoco_jax as dtc; dtc.sweep(*sys.argv[1:])"
    command = [sys.executable, "-c", code, tmp_path / "spec.toml", tmp_path / "cpu"]
    subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)
    theirs = dtc.load(tmp_path / "cpu")["dtc_oco"]
    ours = dtc.sweep(spec)["dtc_oco"]
    for name in ("mean_cost", "static_regret", "dynamic_regret"):
        assert np.isfinite(theirs[name]).all()
        np.testing.assert_allclose(ours[name], theirs[name], 1e-4, 1e-4)


def test_tuning_beats_the_rule_and_the_cpu_repeats_its_figure():
    options = {"budget": 256, "iterations": 3}
    search = {"algorithm": {"dtc_oco": {"alpha": [0.1, 100], "eta": 5}}, "tune": options}
    tuned = dtc.tune(SPEC | search | {"delay": 4, "violation_limit": 10})
    rule, best = tuned.table["mean_cost"]
    assert best < rule
    (spec,) = tuned.specs.values()
    with jax.default_device(jax.devices("cpu")[0]):
        plain = [np.mean(dtc.replay(spec, "dtc_oco", seed=seed).losses) for seed in spec["seeds"]]
    np.testing.assert_allclose(best, np.mean(plain), 2e-5)


def test_a_stopped_sweep_resumes_to_the_same_bits(tmp_path, monkeypatch, tasks):
    spec = SPEC | {"algorithm": {"first": STEP_SIZES, "second": STEP_SIZES | {"eta": 50}}}
    whole = dtc.sweep(spec)
    all_tasks = len(tasks["play_runs"])
    save = Store.save
    threads_before = set(threading.enumerate())

    def save_and_stop(store, piece):
        save(store, piece)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "save", save_and_stop)
        dtc.sweep(spec, tmp_path)
    for thread in set(threading.enumerate()) - threads_before:
        thread.join(60)  # as if the process had ended
    tasks.clear()
    resumed = dtc.sweep(spec, tmp_path)
    assert len(tasks["play_runs"]) == all_tasks - 1
    for label in spec["algorithm"]:
        xr.testing.assert_equal(resumed[label].dataset, whole[label].dataset)


def test_two_devices_share_the_runs_and_give_the_bits_of_one(monkeypatch):
    if jax.local_device_count() < 2:
        pytest.skip("JAX finds only one GPU")
    alone = dtc.sweep(SPEC, threads=1)
    bound = Threaded.bound
    used = set()

    def watched(threaded, state, *others):
        used.update(state[0].devices())
        return bound(threaded, state, *others)

    monkeypatch.setattr(Threaded, "bound", watched)
    shared = dtc.sweep(SPEC, threads=2)
    assert len(used) == 2
    xr.testing.assert_equal(shared["dtc_oco"].dataset, alone["dtc_oco"].dataset)
    assert_equals_simulate_on_the_cpu(shared, SPEC, seed=1, delay=80, alpha=2)
