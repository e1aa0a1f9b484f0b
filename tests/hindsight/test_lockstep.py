"""An accelerator's plan for the benchmarks, run on the CPU and held to the CPU's own."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_benchmarks import C, N, T, draws, highs, linear_program

import dtcoco_jax as dtc
from dtcoco_jax.backends import in_lockstep, launch, lockstep
from dtcoco_jax.engine import executors
from dtcoco_jax.engine.hardware import Hardware
from dtcoco_jax.hindsight import answers


@pytest.fixture
def stacked(monkeypatch):
    """How many calls each joint launch held, once it has succeeded."""
    counts, plain = [], lockstep._stacked

    def counted(function, calls):
        found = plain(function, calls)
        counts.append(len({id(call) for call in calls}))
        return found

    monkeypatch.setattr(lockstep, "_stacked", counted)
    return counts


def test_jobs_of_unequal_length_and_shape_each_get_their_own_answers(stacked):
    def job(value, rounds):
        for _ in range(rounds):
            value = launch(jnp.square, value)
        return np.asarray(value).tolist()

    starts = [(np.float32(2), 3), (np.float32(3), 1), (np.float32([1, 2]), 2), (np.float32(5), 2)]
    assert in_lockstep([partial(job, *each) for each in starts]) == [256, 9, [1, 16], 625]
    assert stacked == [3, 2]


def test_a_job_that_fails_holds_up_no_other_and_a_failed_launch_is_tried_alone(monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(lockstep, "_stacked", out_of_memory)
    found = []
    jobs = [lambda: found.append(float(launch(jnp.square, np.float32(3))))] * 2
    with pytest.raises(ZeroDivisionError), pytest.warns(dtc.InputWarning, match="each ran alone"):
        in_lockstep([*jobs, lambda: 1 / 0])
    assert found == [9, 9]


@pytest.mark.slow
def test_static_benchmarks_on_the_device_agree_with_highs(monkeypatch, stacked):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(answers, "follow_path", None)  # no step may be taken on the host
    programs = [(c, rows, abs(limits) + 0.1) for c, rows, limits in map(draws, range(3))]
    programs.append(draws(3))
    jobs = [partial(dtc.static_benchmark, linear_program(*each)) for each in programs]
    found = in_lockstep(jobs)
    optima = [highs(c.sum(0), rows.reshape(T * C, N), b.ravel()) for c, rows, b in programs]
    assert np.isnan(optima).tolist() == [False, False, False, True]
    assert all(each.certified for each in found) and max(stacked) == 4
    np.testing.assert_allclose([each.losses.sum() for each in found], optima, rtol=1e-6)


def own_data(key, horizon):
    """Each seed's numbers are constants of its functions."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    mixing, budget = random.normal(size=(3, 3)), random.uniform(0.2, 0.5, 1)
    return dtc.Problem(
        lambda x, a: jnp.sum((mixing @ x - a) ** 2),
        lambda x, a: jnp.sum(x**2) - budget * (1 + a[0] ** 2),
        domain=dtc.Ball(np.zeros(3), 1),
        slots=random.normal(1, size=(horizon, 3)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [{"J": 3, "K": 4}, {"name": own_data}])
def test_a_sweep_solves_its_seeds_together_and_gets_the_same(scenario, monkeypatch, stacked):
    spec = {"horizon": 200, "seeds": 5, "scenario": scenario}
    plain = dtc.sweep(spec)["dtc_oco"]
    assert not stacked
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(executors, "local_hardware", lambda _: Hardware("gpu", "a GPU", 1e9, 1))
    together = dtc.sweep(spec)["dtc_oco"]
    assert max(stacked) == 5 and np.isfinite(plain["static_regret"]).all()
    for name in ("dynamic_regret", "static_regret", "dynamic_regret_bound"):
        np.testing.assert_allclose(together[name], plain[name], rtol=1e-3)
