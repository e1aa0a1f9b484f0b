"""Many agents. `tests/combinations` holds their runs and measures to a plain loop."""

import json
import runpy
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dtcoco_jax as dtc

READY = runpy.run_path(str(Path(__file__).parents[2] / "sweeps" / "decentralised.py"))
T, N, KEY = 12, 4, jax.random.key(0)
RING = np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0)
slow = pytest.mark.slow


def regression_input():
    random = np.random.default_rng(0)
    features = random.uniform(-1, 1, (T, N, 4, 10))
    return {
        "features": features,
        "labels": features.sum(-1) + random.uniform(-1, 1, (T, N, 4)),
        "prices": random.uniform(0, 1, (T, N, 2, 10)),
        "budgets": random.uniform(0, 1, (T, N, 2)),
    }


def changing_graph():
    links = np.triu(np.random.default_rng(1).uniform(size=(T, N, N)) < 0.5, 1)
    weights = (links + links.swapaxes(1, 2)) / N
    return weights + np.eye(N) * (1 - weights.sum(-1, keepdims=True))


def regression(slots, agents, loss=READY["loss"], **more):
    upper = np.full(10, 5.0)
    return dtc.Problem(loss, READY["budgets"], -5.0, upper, slots, True, agents=agents, **more)


@slow
def test_a_decentralised_method_equals_published_code(float64):
    """The numbers are from yituo-liu/TON26-COLDQ, commit 47e1145, on this input."""
    theirs = json.loads((Path(__file__).parent / "outside_run.json").read_text())
    problem = regression(regression_input(), dtc.Agents(changing_graph()))
    run = dtc.simulate(problem, READY["PrimalDual"]())
    np.testing.assert_allclose(problem.unflatten(run.decisions[-1]), theirs["last_decisions"], 1e-9)
    np.testing.assert_allclose(np.cumsum(run.losses), theirs["total_cost"], 1e-9)


@slow
def test_one_agent_plays_the_plain_run_and_equal_agents_play_copies_of_it(float64):
    one = {name: rows[:, :1] for name, rows in regression_input().items()}
    alone = regression({name: rows[:, 0] for name, rows in one.items()}, None)
    bandit, plain = dtc.Bandit(dtc.DTCOCO(5.0, 20.0), 0.1), dtc.DTCOCO(5.0, 20.0)
    single = dtc.simulate(regression(one, dtc.Agents([[1]], link_delay=3)), bandit, 2, key=KEY)
    for ours, expected in zip(single, dtc.simulate(alone, bandit, 2, key=KEY), strict=True):
        np.testing.assert_allclose(ours, expected, 1e-10, 1e-12)
    equal = {name: rows.repeat(N, 1) for name, rows in one.items()}
    copies = dtc.simulate(regression(equal, dtc.Agents.on_graph(RING)), plain, 2)
    expected = dtc.simulate(alone, plain, 2)
    np.testing.assert_allclose(copies.decisions, np.tile(expected.decisions, N), 1e-10, 1e-12)
    np.testing.assert_allclose(copies.losses, expected.losses, 1e-10)


@slow
def test_the_benchmarks_are_those_of_one_common_decision():
    slots = regression_input()
    lasso = lambda x, slot: READY["loss"](x, slot) + 0.1 * jnp.abs(x).sum()  # noqa: E731
    problem = regression(slots, dtc.Agents.on_graph(RING), lasso)
    for benchmark, count in ((dtc.static_benchmark, 1), (dtc.dynamic_benchmark, T)):
        xs = [cp.Variable(10, bounds=[-5, 5]) for _ in range(count)] * (T // count)
        rows = {name: value.reshape(T, -1, *value.shape[3:]) for name, value in slots.items()}
        cost = sum(
            cp.sum_squares(rows["features"][t] @ x - rows["labels"][t]) / (2 * N) + cp.norm1(x) / 10
            for t, x in enumerate(xs)
        )
        excess = [rows["prices"][t] @ x - rows["budgets"][t] for t, x in enumerate(xs)]
        for long_term in (False, True):
            limits = [sum(excess) <= 0] if long_term else [each <= 0 for each in excess]
            best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
            found = benchmark(problem, long_term)
            assert np.all(found.certified) and found.losses.sum() == pytest.approx(best, rel=1e-5)


@slow
def test_a_sweep_has_regret_and_extends_and_tunes(tmp_path):
    table = {"eta": [30, 100], "alpha": 0, "weights": {"eta": [1, 2, 1]}}
    spec = {"horizon": 40, "seeds": 3, "delay": 2, "regret": ["static"], "curves": ["disagreement"]}
    spec["scenario"] = {"name": READY["make"], "agents": N, "dimension": 3, "link_delay": [0]}
    spec["algorithm"] = {"dtc_oco": table}
    first = dtc.sweep(spec, tmp_path)
    group = first["dtc_oco"]
    problem = READY["make"](jax.random.key(2), 40, agents=N, dimension=3)
    best = dtc.static_benchmark(problem).losses.sum()
    cost = float(dtc.replay(spec, "dtc_oco", seed=2, eta=30).losses.sum())
    assert group["static_regret"].sel(seed=2, eta=30) == pytest.approx(cost - best, rel=1e-4)
    assert "many agents" in group.attrs["uncovered"] and "every slot" in first.attrs["verified"]
    prices = np.asarray(jax.vmap(problem.slot)(jnp.arange(40))["prices"])
    assert group["beta"].sel(seed=2) == pytest.approx(np.linalg.norm(prices, 2, (2, 3)).max())

    spec["scenario"]["link_delay"] = [0, 3]
    wider = dtc.sweep(spec, tmp_path, extend=True)["dtc_oco"]["mean_disagreement"]
    xr.testing.assert_equal(wider.sel(link_delay=[0]), group["mean_disagreement"])
    assert (wider.sel(link_delay=3) > wider.sel(link_delay=0)).all()

    spec["scenario"]["link_delay"] = 3
    tuned = dtc.tune(spec | {"tune": {"budget": 128, "iterations": 0, "held_out_seeds": 3}})
    again = dtc.sweep(tuned.specs[2] | {"regret": False})["dtc_oco"]["mean_cost"].mean()
    assert again == pytest.approx(tuned.comparison["mean_cost"].item(), rel=1e-4)


def test_a_graph_gets_the_weights_of_the_larger_degree():
    path = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 0]])
    expected = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    np.testing.assert_allclose(dtc.Agents.on_graph(path).weights[0], expected)


def test_only_a_graph_that_is_never_connected_gets_a_warning():
    pairs = np.eye(N)[[[1, 0, 3, 2], [0, 2, 1, 3]]]
    dtc.Agents.on_graph(pairs)
    with pytest.warns(dtc.InputWarning, match="agent 2 never hears of agent 0"):
        dtc.Agents.on_graph(pairs[0])


@slow
def test_traced_weights_that_are_unsound_flag_the_run():
    def status(weights):
        problem = regression(regression_input(), dtc.Agents(weights))
        return dtc.simulate(problem, dtc.DTCOCO(0.0, 50.0)).status

    weights = np.array([np.full((N, N), share) for share in (1 / N, 0.2)])
    assert jax.vmap(status)(weights).tolist() == [dtc.Status.SOUND, dtc.Status.INVALID]


@pytest.mark.parametrize(
    ("attempt", "advice"),
    [
        (lambda: dtc.Agents([[1.5, -0.5], [-0.5, 1.5]]), r"negative.*\(0, 1\) is -0.5"),
        (lambda: dtc.Agents([[0.5, 0.5], [0.4, 0.6]]), "column 0 adds up to 0.9"),
        (lambda: dtc.Agents([np.eye(2), np.ones((2, 2))]), r"weights\[1\].*row 0 adds up to 2"),
        (lambda: dtc.Agents(np.ones((2, 3))), r"shape \(2, 3\)"),
        (lambda: dtc.Agents([[1]], link_delay=-1), "link_delay"),
        (lambda: dtc.Agents.on_graph([[0, 1], [0, 0]]), "Directed"),
        (lambda: dtc.Agents.on_graph([[0, 0.5], [0.5, 0]]), "1 for a link"),
        (lambda: regression(regression_input(), dtc.Agents([[1]])), r"shape \(T, 1, …\)"),
        (lambda: regression(regression_input(), RING), "must be a dtc.Agents"),
        (
            lambda: regression(
                regression_input(),
                dtc.Agents.on_graph(RING),
                measures={"disagreement": lambda x, slot: x[0]},
            ),
            "Rename your measure",
        ),
    ],
)
def test_a_mistake_is_named(attempt, advice):
    with pytest.raises(dtc.InputError, match=advice):
        attempt()
