"""A CPU batch of several delays and seeds, which the loop plays cohort by cohort."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dtcoco_jax as dtc
from dtcoco_jax.backends import program
from dtcoco_jax.engine import batching
from dtcoco_jax.engine.hardware import local_hardware

HORIZON = 90
ALPHAS = np.geomspace(2, 200, 19)  # they end inside a vector
SCALES = np.array([1e-3, 1.0, 40.0, 1.0])
slow = pytest.mark.slow


def draw(key):
    """Float64 and integer input, a box that differs by seed, and a pinned variable."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    aims = SCALES * random.uniform(size=(HORIZON, 4))
    upper = SCALES * np.r_[random.uniform(0.6, 1, 3), 0]
    return {"aim": aims, "count": random.integers(1, 4, HORIZON)}, upper


def problem(slots, upper, **more):
    def loss(x, slot):
        return slot["count"] * jnp.sum((x - slot["aim"]) ** 2)

    def constraint(x, slot):
        return jnp.stack([x[1] + x[2] / 40 - slot["count"] / 4])

    return dtc.Problem(loss, constraint, 0.0, upper, slots, affine=True, **more)


def stored(key, horizon):
    return problem(*draw(key))


def by_function(key, horizon):
    slots, upper = draw(key)
    slots = jax.tree.map(jnp.asarray, slots)
    return problem(lambda t: jax.tree.map(lambda rows: rows[t], slots), upper, horizon=horizon)


def spec_of(make, **keys):
    spec = {"horizon": HORIZON, "seeds": 9, "delay": [7, 1, 70], "regret": False}
    algorithm = {"dtc_oco": {"alpha": ALPHAS.tolist(), "eta": 5, "gamma": 1}}
    return spec | {"scenario": {"name": make}, "algorithm": algorithm, "backend": "fused"} | keys


def plain_costs(seed, delay):
    """In float64, for all α at once."""
    slots, upper = draw(jax.random.key(seed))
    alpha = ALPHAS[:, None]
    row = np.array([0, 1, 1 / 40, 0])
    xs = np.zeros((HORIZON, len(ALPHAS), 4))
    queue = price = np.zeros(len(ALPHAS))
    for t in range(delay, HORIZON):
        s = t - delay
        slope = 2 * slots["count"][s] * (xs[s] - slots["aim"][s]) + price[:, None] * row
        xs[t] = np.clip((alpha * xs[s] + 5 * xs[t - 1] - slope / 2) / (alpha + 5), 0, upper)
        excess = xs[t] @ row - slots["count"][s] / 4
        queue = np.maximum(-excess, queue + excess)
        price = queue + excess
    return slots["count"] @ np.sum((xs - slots["aim"][:, None]) ** 2, 2) / HORIZON


def cohorts_in_a_batch(tasks):
    return {route.shape[:2] for _, route in tasks["play_runs"]}


@pytest.mark.parametrize("make", [stored, pytest.param(by_function, marks=slow)])
def test_every_cohort_has_its_own_delay_and_input(make, tasks):
    results = dtc.sweep(spec_of(make), threads=1)
    assert cohorts_in_a_batch(tasks) == {(3, 2)} and "every slot" in results.attrs["verified"]
    costs = results["dtc_oco"]["mean_cost"].transpose("seed", "delay", "alpha")
    expected = [[plain_costs(seed, delay) for delay in (7, 1, 70)] for seed in range(9)]
    np.testing.assert_allclose(costs.sel(delay=[7, 1, 70]), expected, rtol=1e-4)


@slow
def test_input_too_large_to_convert_whole_comes_in_tables(monkeypatch, forgetful):
    in_place = dtc.sweep(spec_of(stored))["dtc_oco"]["mean_cost"]
    forgetful()
    monkeypatch.setattr(program, "_MOST_BYTES_IN_PLACE", 0)
    xr.testing.assert_allclose(dtc.sweep(spec_of(stored))["dtc_oco"]["mean_cost"], in_place)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        pytest.param({"delay_model": {"name": "geometric"}, "trajectories": True}, marks=slow),
        pytest.param({"delay_model": {"name": "uniform", "use": "each"}}, marks=slow),
        pytest.param({"gradients": True, "regret": ["dynamic"]}, marks=slow),
    ],
)
def test_the_number_of_cohorts_changes_no_bit_and_no_program(
    keys, tasks, monkeypatch, kernel_compilations
):
    together = dtc.sweep(spec_of(stored, **keys), threads=1)
    compiled = kernel_compilations()
    tasks.clear()
    monkeypatch.setattr(batching, "_cohorts", lambda *_: (1, 1))
    apart = dtc.sweep(spec_of(stored, **keys), threads=1)
    assert cohorts_in_a_batch(tasks) == {(1, 1)} and kernel_compilations() == compiled
    xr.testing.assert_equal(together["dtc_oco"].dataset, apart["dtc_oco"].dataset)


@pytest.mark.parametrize(("threads", "cohorts"), [(2, (4, 2)), (8, (4, 1)), (64, (1, 1))])
def test_no_core_is_left_without_a_batch(threads, cohorts):
    size = batching.RunSize(130, 2000, state_bytes=10**4, input_bytes=10**6, stackable=True)
    hardware = local_hardware()._replace(platform="cpu", threads=threads)
    assert batching.batch_shape((4, 8, 128), size, hardware, fused=True) == (*cohorts, 128)


@slow
@pytest.mark.parametrize("lost", ["d", "s"])
def test_the_self_check_sees_a_cohort_that_reads_the_first_ones_input(lost, monkeypatch, forgetful):
    real = program.by_cohort
    monkeypatch.setattr(
        program, "by_cohort", lambda leaf, axes: real(leaf[:1] if axes == lost else leaf, axes)
    )
    with pytest.raises(dtc.InputError, match="failed the self-check"):
        dtc.sweep(spec_of(stored), threads=1)
