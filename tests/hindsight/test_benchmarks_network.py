"""The benchmarks in hindsight on the paper's network, against CVXPY."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest

from dtcoco_jax.hindsight import evaluator
from dtcoco_jax.hindsight.benchmarks import dynamic_benchmark, solve_benchmarks, static_benchmark
from dtcoco_jax.scenarios.network import network

TWEETS = Path(__file__).parents[3] / "shared" / "data" / "tweet_volume.csv"


def inputs(problem):
    slots = jax.jit(jax.vmap(problem.slot))(np.arange(problem.horizon))
    return [np.asarray(slots[name], float) for name in ("arrivals", "link_cost", "server_cost")]


def flows(problem):
    """A decision in units of 100 MB/s, and the constraints without the arrivals."""
    x = cp.Variable(110, bounds=[0, np.asarray(problem.upper, float) / 100])
    sent = 100 * cp.reshape(x[:100], (10, 10), order="C")
    return x, -cp.sum(sent, 1), cp.sum(sent, 0) - 100 * x[100:]


def optimum(problem, arrivals, link_cost, server_cost):
    x, unsent, unserved = flows(problem)
    cost = link_cost @ (cp.exp(10 * math.log(2) * x[:100]) - 1) + 1e4 * server_cost @ x[100:] ** 2
    # Clarabel is accurate on costs near 1. Its default tolerances miss a quiet slot's by 2e-6.
    unit = 1e4 * server_cost.mean()
    program = cp.Problem(cp.Minimize(cost / unit), [arrivals + unsent <= 0, unserved <= 0])
    return unit * program.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def margins(problem, arrivals):
    _, unsent, unserved = flows(problem)
    margin, demand = cp.Variable(), cp.Parameter(10)
    program = cp.Problem(cp.Maximize(margin), [demand + unsent <= -margin, unserved <= -margin])
    for demand.value in arrivals:
        yield program.solve(cp.HIGHS)


@pytest.mark.parametrize(("pattern", "unit"), [("iid", "mW"), ("periodic", "mW"), ("iid", "W")])
@pytest.mark.slow
def test_all_three_agree_with_cvxpy(pattern, unit):
    problem = network(jax.random.key(0), 150, pattern=pattern, cost_unit=unit)
    dynamic, static, margin = all_benchmarks(problem)
    arrivals, links, servers = inputs(problem)
    assert dynamic.feasible.all() and dynamic.certified.all()
    for t in range(4, 150, 15):
        expected = optimum(problem, arrivals[t], links[t], servers[t])
        assert dynamic.losses[t] == pytest.approx(expected, rel=1e-6)
    expected = optimum(problem, arrivals.max(0), links.sum(0), servers.sum(0))
    assert static.losses.sum() == pytest.approx(expected, rel=1e-6)
    exact = min(margins(problem, arrivals))
    assert exact * (1 - 1e-6) <= margin <= exact


def all_benchmarks(problem):
    solved, margin = solve_benchmarks(problem, ["dynamic", "static"])
    return solved["dynamic"][0], solved["static"][0], margin


@pytest.mark.slow
def test_seeds_horizons_and_threads_share_one_compilation():
    all_benchmarks(network(jax.random.key(1), 20))
    problems = [network(jax.random.key(seed), horizon) for seed, horizon in ((2, 7), (3, 200))]
    compiled = []

    def count(event, *_, fun_name="", **__):
        # Only the small program that draws the input follows the horizon.
        if event.endswith("backend_compile_duration") and "_draw" not in fun_name:
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(all_benchmarks, problems))
        assert not compiled
        jax.jit(lambda x: x + 1)(0.0)
        assert compiled, "the listener must be able to see a compilation"
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    np.testing.assert_array_equal(together[1][0].losses, dynamic_benchmark(problems[1]).losses)


def test_static_is_the_same_when_slots_are_too_many_to_keep(monkeypatch):
    problem = network(jax.random.key(4), 200)
    kept = static_benchmark(problem)
    monkeypatch.setattr(evaluator, "KEPT_FLOATS", 0)
    assert kept.feasible
    np.testing.assert_array_equal(static_benchmark(problem).losses, kept.losses)


@pytest.mark.skipif(not TWEETS.exists(), reason="the tweet volumes are not beside the checkout")
@pytest.mark.slow
def test_every_slot_of_a_real_trace_is_certified():
    trace = np.loadtxt(TWEETS, delimiter=",", skiprows=1, usecols=range(1, 11))
    problem = network(jax.random.key(0), len(trace), arrivals=trace, arrival_mean=55)
    dynamic = dynamic_benchmark(problem)
    assert dynamic.certified.all()
    assert np.mean(~dynamic.feasible) > 0.04
    arrivals, links, servers = inputs(problem)
    sample = slice(None, None, 100)
    serviceable = [margin >= 0 for margin in margins(problem, arrivals[sample])]
    np.testing.assert_array_equal(dynamic.feasible[sample], serviceable)
    idle = ~arrivals.any(1)
    np.testing.assert_allclose(dynamic.losses[idle], 0, atol=1e-12)
    busy = np.flatnonzero(dynamic.feasible & ~idle)
    by_cost = busy[np.argsort(dynamic.losses[busy])]
    for t in by_cost[np.linspace(0, len(by_cost) - 1, 8).astype(int)]:
        expected = optimum(problem, arrivals[t], links[t], servers[t])
        assert dynamic.losses[t] == pytest.approx(expected, rel=1e-6)
