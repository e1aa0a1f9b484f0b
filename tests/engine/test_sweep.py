import json
import os
import re
import subprocess
import sys
import tomllib
from functools import partial

import jax
import numpy as np
import pytest
import reference_loops
import xarray as xr

import dtcoco_jax as dtc
from dtcoco_jax.backends import Mapped, Program
from dtcoco_jax.engine import build_study, describe_needs, runs_of
from dtcoco_jax.engine.batching import batch_shape, run_size
from dtcoco_jax.engine.hardware import Hardware
from dtcoco_jax.engine.plan import run_tasks
from dtcoco_jax.engine.programs import Route
from dtcoco_jax.scenarios import network
from dtcoco_jax.spec.parsing import read_spec

SMALL = {"horizon": 300, "regret": False, "scenario": {"J": 2, "K": 3}}


def grid(**table):
    return {"algorithm": {"dtc_oco": table}}


@pytest.mark.parametrize(
    ("seeds", "alphas"),
    [
        pytest.param(3, 70, id="seed shared", marks=pytest.mark.slow),
        pytest.param(40, 1, id="delay shared", marks=pytest.mark.slow),
        pytest.param(4, 2, id="nothing shared"),
        pytest.param(1, 1, id="few lanes", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("backend", ["auto", pytest.param("vmap", marks=pytest.mark.slow)])
def test_every_way_of_batching_gives_the_measures_of_a_lone_run(seeds, alphas, backend, float64):
    spec = SMALL | {"seeds": seeds, "delay": [7, 2], "dtype": "float64", "curve_points": 7}
    spec["backend"] = backend
    results = dtc.sweep(spec | grid(alpha=np.linspace(20, 40, alphas)))["dtc_oco"]
    assert results["mean_cost"].dims == ("seed", "delay", "alpha")
    for seed, delay, alpha in ((0, 0, 0), (-1, 1, -1), (seeds // 2, 0, alphas // 2)):
        one = results.isel(seed=seed, delay=delay, alpha=alpha)
        problem = network(jax.random.key(int(one["seed"])), 300, J=2, K=3)
        run = dtc.simulate(
            problem, dtc.DTCOCO(float(one["alpha"]), float(one["eta"])), int(one["delay"])
        )
        losses, constraints = np.asarray(run.losses), np.asarray(run.constraints)
        for name, value in reference_loops.measures(losses, constraints).items():
            np.testing.assert_allclose(one[name], value, rtol=1e-8, err_msg=name)
        slots = one["slot"].values
        assert slots[-1] == 300
        np.testing.assert_allclose(one["cost_curve"], np.cumsum(losses)[slots - 1] / slots)
        np.testing.assert_allclose(
            one["violation_curve"], np.cumsum(constraints.sum(1))[slots - 1] / slots
        )


@pytest.mark.slow
def test_a_seeds_input_depends_on_the_seed_alone():
    spec = SMALL | grid(alpha=10) | {"trajectories": True}
    many = dtc.sweep(spec | {"seeds": [9, 5, 2**32 - 1], "horizon": [30, 50]})["dtc_oco"]
    one = dtc.sweep(spec | {"seeds": [5], "horizon": 50})["dtc_oco"].sel(seed=5)
    short, long = many["losses"].sel(seed=5).values
    np.testing.assert_allclose(long, one["losses"], rtol=1e-5)
    np.testing.assert_allclose(short[:30], long[:30], rtol=1e-5)
    assert np.isnan(short[30:]).all()
    assert one["decisions"].dims == ("time", "variable")


@pytest.mark.slow
def test_one_compilation_serves_all_delays_step_sizes_seeds_and_settings(kernel_compilations):
    spec = {"horizon": 23, "seeds": 3, "delay": [1, 2, 9], "regret": False}
    spec["scenario"] = {"J": 2, "K": 2, "pattern": ["iid", "periodic"], "theta": [60, 120]}
    dtc.sweep(spec | grid(alpha={"log": [1, 9], "count": 300}))
    assert kernel_compilations() == 1


def test_regrets_and_bounds_follow_from_the_benchmarks():
    spec = {"horizon": 60, "seeds": [3, 4], "delay": 2, "constraint_delay": [1, 4]}
    spec |= {"scenario": {"J": 2, "K": 6, "arrival_high": 40}} | grid(alpha=8, eta=[1, 50])
    results = dtc.sweep(spec)["dtc_oco"].sel(seed=4, constraint_delay=4)
    problem = network(jax.random.key(4), 60, J=2, K=6, arrival_high=40)
    run = dtc.simulate(problem, dtc.DTCOCO(8, 50), 4)
    one = results.sel(eta=50)
    for kind, solve in (("dynamic", dtc.dynamic_benchmark), ("static", dtc.static_benchmark)):
        regret = np.cumsum(np.asarray(run.losses) - solve(problem).losses)
        assert one[f"{kind}_regret"] == pytest.approx(regret[-1], rel=1e-4)
        np.testing.assert_allclose(
            one[f"{kind}_regret_curve"], regret[one["slot"] - 1], rtol=1e-4, atol=1
        )
    D, G, R, variation = (float(one[name]) for name in ("D", "G", "R", "delta_g"))
    bound = D**2 * 60 / 32 + G**2 / 2 + variation + (8 * 4 + 50) * R**2 + D * R * 4
    assert one["static_regret_bound"] == pytest.approx(bound)
    assert one["peak_queue"] == pytest.approx(np.linalg.norm(run.queues, axis=1).max(), rel=1e-4)
    assert results["static_regret_bound_applies"].values.tolist() == [False, True]
    assert np.isnan(results["static_regret_bound"].sel(eta=1))


@pytest.mark.slow
def test_regret_over_feasible_slots_leaves_out_the_others(tmp_path):
    arrivals = np.random.default_rng(0).uniform(2, 9, (40, 2)).round(2)
    arrivals[[5, 30], 0] = 900
    np.savetxt(tmp_path / "trace.csv", arrivals, "%.2f", ",", header="a,b", comments="")
    spec = {"seeds": 2, "scenario": {"arrivals": tmp_path / "trace.csv", "K": 2}}
    one = dtc.sweep(spec | grid(alpha=8, eta=9))["dtc_oco"].sel(seed=1)
    problem = network(jax.random.key(1), 40, K=2, arrivals=arrivals)
    gaps = (
        np.asarray(dtc.simulate(problem, dtc.DTCOCO(8, 9)).losses)
        - dtc.dynamic_benchmark(problem).losses
    )
    assert one["infeasible_slots"] == 2
    assert np.isnan(one["dynamic_regret"]) and np.isnan(one["static_regret"])
    assert one["feasible_dynamic_regret"] == pytest.approx(np.delete(gaps, [5, 30]).sum(), rel=1e-4)
    with pytest.raises(dtc.InputError, match="only 40 slots"):
        dtc.sweep(spec | {"horizon": 41})


@pytest.mark.parametrize("backend", ["auto", pytest.param("vmap", marks=pytest.mark.slow)])
def test_a_flagged_run_is_never_best_and_disturbs_no_other(backend):
    small = SMALL | {"backend": backend}
    sizes = np.geomspace(5, 50, 15).tolist()
    mixed = dtc.sweep(small | grid(alpha=10, eta=20, gamma=[1e30, *sizes]))
    clean = dtc.sweep(small | grid(alpha=10, eta=20, gamma=[1, *sizes]))
    assert mixed["dtc_oco"]["status"].values.tolist() == [[1] + [0] * 15]
    assert np.isnan(mixed["dtc_oco"]["mean_cost"][0, 0])
    xr.testing.assert_equal(*(r["dtc_oco"]["mean_cost"][:, 1:] for r in (mixed, clean)))
    assert "1e+30" not in dtc.best_step_sizes(mixed, np.inf).to_string()


@pytest.mark.slow
def test_the_file_describes_itself(tmp_path):
    spec = SMALL | {
        "algorithm": {"ours": {"name": "dtc_oco"}, "<b>theirs": {"name": "saddle_point"}}
    }
    results = dtc.sweep(spec, tmp_path)
    loaded = dtc.load(tmp_path)
    xr.testing.assert_identical(loaded, results)
    assert list(loaded.children) == ["ours", "<b>theirs"]
    assert tomllib.loads(loaded.attrs["spec"]) == spec
    assert json.loads(loaded.attrs["versions"])["jax"] == jax.__version__
    assert loaded.attrs["format_version"] == 1 and jax.default_backend() in loaded.attrs["device"]
    assert loaded["ours"]["mean_cost"].attrs["units"] == "mW"


@pytest.mark.parametrize("failure", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_batch(failure, monkeypatch):
    spec = SMALL | grid(alpha={"log": [5, 50], "count": 250})
    expected = dtc.sweep(spec)["dtc_oco"]["mean_cost"]
    real, tried = Program.play, set()

    def small_device(program, batch, **how):
        tried.add(batch.shape[2])
        if batch.shape[2] > 64:
            raise failure("RESOURCE_EXHAUSTED: Out of memory")
        return real(program, batch, **how)

    monkeypatch.setattr(Program, "play", small_device)
    with pytest.warns(dtc.InputWarning, match="smaller batches"):
        halved = dtc.sweep(spec)
    xr.testing.assert_allclose(halved["dtc_oco"]["mean_cost"], expected, rtol=1e-6)
    assert "smaller batches" in halved.attrs["notes"]
    assert max(tried) > 64 and max(size for size in tried if size <= 64) > 32


@pytest.mark.slow
def test_all_local_devices_are_used():
    spec = SMALL | {"seeds": 12, "backend": "vmap"} | grid(alpha={"log": [5, 50], "count": 64})
    code = f"""
import dtcoco_jax as dtc
from dtcoco_jax.backends import Mapped
real, used = Mapped.fetched, set()
Mapped.fetched = lambda *a: used.update(a[1][0].devices()) or real(*a)
print(float(dtc.sweep({spec!r})["dtc_oco"]["mean_cost"].sum()), len(used))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    total, used = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | flags
    ).split()
    assert int(used) == 3
    assert float(total) == pytest.approx(
        float(dtc.sweep(spec)["dtc_oco"]["mean_cost"].sum()), rel=1e-6
    )


def test_a_sweep_too_large_for_memory_is_refused():
    with pytest.raises(dtc.InputError, match="of memory"):
        dtc.sweep({"horizon": 1e7, "seeds": 1000, "regret": False, "trajectories": True})


MATRIX_SCENARIO = """
import jax, jax.numpy as jnp, dtcoco_jax as dtc
def make(key, horizon):
    A = jax.random.normal(key, (3, 5))
    return dtc.Problem(lambda x, t: x @ x, lambda x, t: (A @ x) ** 2 - 1, -1.0, jnp.ones(5),
                       lambda t: t, horizon=horizon)
"""


def exported(batched, shape):
    return jax.export.export(jax.jit(partial(batched.batch, shape)), platforms=["cuda"])(
        *batched.shapes(shape)
    )


@pytest.mark.parametrize("name", ["network", "matrix"])
@pytest.mark.slow
def test_the_kernel_lowers_for_cuda(name, tmp_path, monkeypatch):
    (tmp_path / "matrix.py").write_text(MATRIX_SCENARIO)
    scenario = {"name": f"{tmp_path / 'matrix.py'}:make" if name == "matrix" else name}
    spec = {"horizon": 100, "seeds": 8, "delay": [1, 5], "regret": False, "scenario": scenario}
    study = build_study(read_spec(spec | grid(alpha={"log": [1, 9], "count": 50})))
    on_cpu, runs = dtc.sweep(study.spec)["dtc_oco"]["mean_cost"], runs_of(study, "dtc_oco", 0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with study.precision():
        program = Program(Mapped, runs.form, batch := runs.batch(study))
        found, text = program.play(batch), exported(program.loop, batch.shape).mlir_module()
    assert "callback" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert bool(products) == (name == "matrix")
    assert all("HIGHEST, HIGHEST" in product for product in products)
    # The GPU's plan, run here, gives the CPU plan's numbers.
    np.testing.assert_allclose(found["mean_cost"], on_cpu.values.ravel()[runs.index], rtol=1e-4)


NUMPY_SCENARIO = """
import jax, numpy as np, dtcoco_jax as dtc
def make(key, horizon):
    data = np.random.default_rng(np.asarray(jax.random.key_data(key))).random((horizon, 50))
    return dtc.Problem(lambda x, a: ((x - a) ** 2).sum(), None, 0.0, np.ones(50), data)
"""


@pytest.mark.parametrize("gpus", [1, 8])
@pytest.mark.parametrize("name", ["network", "numpy"])
def test_a_gpu_plan_shares_input_and_has_work_for_every_device(name, gpus, tmp_path):
    (tmp_path / "mine.py").write_text(NUMPY_SCENARIO)
    spec = {"horizon": 100, "seeds": 32, "delay": list(range(1, 33)), "regret": False}
    spec["scenario"] = {"name": f"{tmp_path / 'mine.py'}:make" if name == "numpy" else name}
    study = build_study(read_spec(spec | grid(alpha={"log": [1, 9], "count": 128})))
    runs, gpu = runs_of(study, "dtc_oco", 0), Hardware("gpu", "a GPU", 8e9, gpus)
    route = Route(batch_shape(runs.shape, run_size(study, runs), gpu, True), "")
    parts = [task.args[0] for task in run_tasks(study, runs, route, np.ones(runs.shape, bool))]
    assert len(parts) >= max(8, 4 * gpus)
    assert sorted(np.concatenate([part.index.ravel() for part in parts])) == list(range(2**17))
    inputs, _, shape, _ = parts[0].batch(study)
    assert shape[1:] == route.shape[1:] == (32, 128) and inputs.timing.delay.size == shape[0]
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(inputs.problem)) < 32 * 5200


@pytest.mark.slow
def test_what_cannot_be_fused_falls_back_and_a_dry_run_says_so():
    def make(key, horizon):
        matrix = np.eye(3) + 0.1
        return dtc.Problem(
            lambda x, t: jax.numpy.linalg.eigvalsh(matrix * t + jax.numpy.diag(x))[-1] + x @ x,
            domain=dtc.Ball(np.zeros(3), 1),
            slots=np.linspace(0, 1, horizon),
        )

    spec = SMALL | {"scenario": {"name": make}}
    assert "vmap (the fused loop lacks the operation" in describe_needs(read_spec(spec))
    assert "Path of dtc_oco: fused loop" in describe_needs(read_spec(SMALL))
    expected = dtc.replay(spec, "dtc_oco").losses.mean()
    np.testing.assert_allclose(dtc.sweep(spec)["dtc_oco"]["mean_cost"], expected, rtol=1e-5)
