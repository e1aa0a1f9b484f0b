"""A sweep uses each problem as it was made, and knows it by all that it holds."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dtcoco_jax as dtc
from dtcoco_jax.core import staged
from dtcoco_jax.engine import build_study, cases, cluster, pieces
from dtcoco_jax.engine.signatures import signature_of
from dtcoco_jax.results import Store, library_versions
from dtcoco_jax.spec import read_spec

STEPS = {"dtc_oco": {"alpha": 2, "eta": 2}}


def squared(x, aim):
    return jnp.sum((x - aim) ** 2)


def aims_of(key, horizon):
    return jax.random.uniform(key, (horizon, 2))


def plain(key, horizon):
    return dtc.Problem(squared, None, 0.0, np.ones(2), aims_of(key, horizon))


def spec_of(make, **keys):
    return {"horizon": 50, "regret": False, "scenario": {"name": make}, "algorithm": STEPS} | keys


def swept(make, out=None, **keys):
    return dtc.sweep(spec_of(make, **keys), out)["dtc_oco"]


class Market:
    def loss(self, x, aim):
        return jnp.sum(self.price * (x - aim) ** 2)

    def make(self, key, horizon):
        self.price = jax.random.uniform(key, (2,), minval=1, maxval=10)
        return dtc.Problem(self.loss, None, 0.0, np.ones(2), aims_of(key, horizon))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_draw_that_is_kept_on_an_object_stays_with_its_seed(dtype):
    spec = spec_of(Market().make, seeds=3, regret=True, dtype=dtype)
    runs = dtc.sweep(spec)["dtc_oco"]
    for seed in range(3):
        with jax.enable_x64(dtype == "float64"):
            price = np.asarray(jax.random.uniform(jax.random.key(seed), (2,), minval=1, maxval=10))
            aims = np.asarray(aims_of(jax.random.key(seed), 50), float)
        decisions = np.asarray(dtc.replay(spec, "dtc_oco", seed=seed).decisions)
        regret = np.sum(((decisions - aims) ** 2 - (aims - aims.mean(0)) ** 2) @ price)
        assert runs["static_regret"].sel(seed=seed).item() == pytest.approx(regret, rel=1e-4)
        slope = np.linalg.norm(2 * price * np.maximum(aims, 1 - aims), axis=1).max()
        assert runs["D"].sel(seed=seed).item() == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_a_refilled_buffer_gives_each_seed_its_own_input_in_a_sweep_and_in_tuning():
    data = np.zeros((50, 2))

    def refilling(key, horizon):
        data[:] = aims_of(key, horizon)
        return dtc.Problem(squared, None, 0.0, np.ones(2), data)

    costs = swept(refilling, seeds=3)["mean_cost"]
    np.testing.assert_allclose(costs, [0.2065, 0.2361, 0.2303], atol=5e-5)
    keys = {"seeds": 4, "tune": {"budget": 128, "iterations": 0, "held_out_seeds": 4}}
    keys["algorithm"] = {"dtc_oco": {"alpha": [1, 100], "eta": 2}}
    ours, expected = (dtc.tune(spec_of(make, **keys)).table for make in (refilling, plain))
    np.testing.assert_allclose(ours["mean_cost"], expected["mean_cost"], 1e-6)


def on_the_host(function, *arguments):
    result = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(function, result, *arguments, vmap_method="sequential")


@pytest.mark.slow
def test_a_folder_notices_a_changed_callback_in_evolve(tmp_path):
    def make(key, horizon):
        leaky = lambda x, charge: np.float32(leak * charge + x[0])  # noqa: E731
        parts = {"state": 0.0, "evolve": lambda x, aim, charge: on_the_host(leaky, x, charge)}
        loss = lambda x, aim, charge: squared(x, aim) + charge  # noqa: E731
        return dtc.Problem(loss, None, 0.0, np.ones(2), aims_of(key, horizon), **parts)

    leak = 0.5
    xr.testing.assert_identical(swept(make, tmp_path), swept(make, tmp_path))
    leak = 0.9
    with pytest.raises(dtc.InputError, match="what the scenario computes has changed"):
        swept(make, tmp_path)


@pytest.mark.slow
def test_a_callback_that_reads_what_the_seeds_share_is_refused():
    data = np.zeros(50, "f4")

    def make(key, horizon):
        data[:] = aims_of(key, horizon)[:, 0]
        slots = lambda t: on_the_host(lambda at: data[np.asarray(at)], t)  # noqa: E731
        return dtc.Problem(squared, None, 0.0, np.ones(2), slots, horizon=horizon)

    with pytest.raises(dtc.InputError, match="callback in the problem of seed 0"):
        swept(make, seeds=2)


@pytest.mark.slow
def test_a_program_notices_a_changed_derivative_of_the_state():
    clip = jax.custom_jvp(lambda level: jnp.clip(level, 0, 0.4))
    clip.defjvp(lambda at, tangents: (clip(at[0]), slope * tangents[0]))

    def make(key, horizon):
        parts = {"state": 0.0, "evolve": lambda x, aim, level: 0.5 * clip(level) + x[0]}
        loss = lambda x, aim, level: squared(x, aim) + level  # noqa: E731
        return dtc.Problem(loss, None, 0.0, np.ones(2), aims_of(key, horizon), **parts)

    found = []
    for slope in (1.0, 0.0):  # noqa: B007
        found.append(swept(make, gradients=True)["d_mean_cost_d_alpha"].item())
    np.testing.assert_allclose(found, [-0.02036, -0.00995], atol=1e-5)


def test_a_problem_that_is_made_again_must_be_the_same(monkeypatch):
    monkeypatch.setattr(cases, "_KEPT_BYTES", 0)
    data = np.zeros((50, 2))
    make = lambda key, horizon: dtc.Problem(squared, None, 0.0, np.ones(2), data)  # noqa: E731
    (case,) = build_study(read_spec(spec_of(make, seeds=4))).cases
    data[7] = 1
    with pytest.raises(dtc.InputError, match="two different problems"):
        case.staged(1)


@pytest.mark.parametrize("seeds", [1, 2, 9])
@pytest.mark.parametrize("alike", [False, True])
def test_a_study_knows_whether_its_seeds_meet_the_same_input(seeds, alike):
    make = lambda key, horizon: plain(jax.random.key(0) if alike else key, horizon)  # noqa: E731
    assert build_study(read_spec(spec_of(make, seeds=seeds))).same_input == (alike and seeds > 1)


def test_a_signature_forgives_rounding_but_no_changed_number():
    def signature(data, fee=1.0):
        loss = lambda x, aim: squared(x, aim) + jnp.maximum(x[0] - 0.99, 0) * fee  # noqa: E731
        return signature_of(staged(dtc.Problem(loss, None, 0.0, np.ones(2), data)))

    random = np.random.default_rng(0)
    data = random.uniform(size=(10_000, 2)) * [1e6, 1]
    ours = signature(data)
    assert ours.matches(signature(data * (1 + 1e-6 * random.normal(size=data.shape))))
    assert not ours.matches(signature(data, fee=1.01))
    assert not ours.matches(signature(data[::-1]))
    data[4000, 1] += 0.01
    assert not ours.matches(signature(data))


def test_a_worker_with_another_python_is_refused_by_name():
    ours = library_versions() | {"python": "3.11.7"}
    cluster._require_same("The worker", ours | {"python": "3.11.9"}, ours)
    with pytest.raises(dtc.InputError, match=r"has python 3\.12\.1, but this process has 3\.11\.7"):
        cluster._require_same("The worker", ours | {"python": "3.12.1"}, ours)


@pytest.mark.slow
def test_a_worker_gets_a_problem_that_was_made_here_and_its_own_data_is_compared(
    tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    data = np.random.default_rng(0).uniform(size=(50, 2))
    np.savetxt(tmp_path / "data.txt", data)
    (there := tmp_path / "there").mkdir()
    price = np.array([1.0, 3.0])
    made = dtc.Problem(lambda x, aim: price @ (x - aim) ** 2, None, 0.0, np.ones(2), data)
    price[:] = 0
    data[40] = 99
    np.savetxt(there / "data.txt", data)

    def reading(key, horizon):
        return dtc.Problem(lambda x, aim: x @ aim, None, 0.0, np.ones(2), np.loadtxt("data.txt"))

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, **options) as client:
        client.run(os.chdir, there)
        monkeypatch.chdir(tmp_path)
        remote = dtc.sweep(spec_of(lambda key, horizon: made), scheduler=client)["dtc_oco"]
        with pytest.raises(dtc.InputError, match="another problem than it gives here"):
            dtc.sweep(spec_of(reading), scheduler=client)
    cost = dtc.simulate(made, dtc.DTCOCO(2.0, 2.0)).losses.mean().item()
    assert cost > 0.1 and remote["mean_cost"].item() == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
def test_an_option_that_had_one_value_extends(tmp_path):
    def spec(steps):
        return spec_of("tracking", algorithm={"dtc_oco": {"descent_steps": steps}})

    old = dtc.sweep(spec(2), tmp_path)["dtc_oco"]
    new = dtc.sweep(spec([0, 2]), tmp_path, extend=True)["dtc_oco"]
    assert new["mean_cost"].sel(descent_steps=2).item() == old["mean_cost"].item()
    xr.testing.assert_allclose(new["mean_cost"], dtc.sweep(spec([0, 2]))["dtc_oco"]["mean_cost"])


def stored_by_release_0_3(spec, out, monkeypatch, finished, spoilt=None):
    """With other hashes, no hash of the source, and one number of seed 1 perhaps wrong."""
    real = pieces.Piece

    def piece(label, index, values):
        if spoilt in values:
            values[spoilt] = np.where(index == 1, 1.01, 1).astype("f4") * values[spoilt]
        return real(label, index, values)

    with monkeypatch.context() as patch:
        patch.setattr(pieces, "Piece", piece)
        if not finished:
            patch.setattr(Store, "finish", lambda *_: None)
        dtc.sweep(spec, out)
    manifest = json.loads((path := Path(out) / "sweep.json").read_text())
    del manifest["source"]
    manifest["libraries"]["dtcoco-jax"] = "0.3.0"
    manifest["computation"] = dict.fromkeys(manifest["computation"], "#0")
    path.write_text(json.dumps(manifest))


@pytest.mark.slow
@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("spoilt", [None, "mean_cost", "static_benchmark_cost"])
def test_an_older_folder_goes_on_only_if_its_numbers_are_right(
    spoilt, finished, tmp_path, monkeypatch
):
    spec = spec_of(Market().make, seeds=6, regret=["static"])
    stored_by_release_0_3(spec, tmp_path, monkeypatch, finished, spoilt)
    wider = spec | {"seeds": 7} if finished else spec
    if spoilt is None:
        found = dtc.sweep(wider, tmp_path, extend=finished)["dtc_oco"]["static_regret"]
        xr.testing.assert_allclose(found, dtc.sweep(wider)["dtc_oco"]["static_regret"])
        return
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(dtc.InputError, match=f"seed = 1, {spoilt} was .* and is now"):
        dtc.sweep(wider, tmp_path, extend=finished)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
