"""The algorithms for hard violation, descent steps and interleaving, against outside answers."""

import copy
import json
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_loops as loops

import dtcoco_jax as dtc
from dtcoco_jax.core import kinks

OUTSIDE = json.loads(Path(__file__).with_name("outside_trajectories.json").read_text())
DOMAINS = {
    "box": (None, lambda x, p: [x >= p.lower, x <= p.upper]),
    "ball": (dtc.Ball(np.zeros(3), 0.6), lambda x, p: [cp.norm(x) <= 0.6]),
    "simplex": (dtc.Simplex(3), lambda x, p: [x >= 0, cp.sum(x) == 1]),
}


def on_domain(p, shape):
    box, domain = p.problem(), DOMAINS[shape][0]
    if domain is None:
        return box
    return dtc.Problem(box.loss, box.constraint, None, None, box.slots, box.affine, domain=domain)


@pytest.mark.parametrize(
    ("shape", "curved"), [("box", False), ("box", True), ("ball", False), ("simplex", False)]
)
@pytest.mark.parametrize("name", ["coldq", "recoo"])
@pytest.mark.slow
def test_each_slot_matches_cvxpy(name, shape, curved):
    p, delay = loops.Quadratic.random(5, curved, horizon=16), 2
    algorithm = dtc.COLDQ(0.7, 0.1, 1.5) if name == "coldq" else dtc.RECOO(0.7, 0.05)
    # A copy, or JAX would reuse its float32 conversion of these arrays in float64.
    single = dtc.simulate(on_domain(copy.deepcopy(p), shape), algorithm, delay)
    with jax.enable_x64(True):
        run = dtc.simulate(on_domain(p, shape), algorithm, delay)
    assert run.status == single.status == 0
    np.testing.assert_allclose(single.decisions, run.decisions, atol=1e-4)
    played, x, queue = np.asarray(run.decisions), cp.Variable(3), np.zeros(2)
    for s in range(16 - delay):
        k, over = s + 1, np.maximum(p.g(s, played[s]), 0)
        if name == "coldq":
            prices = queue = np.maximum((0.9 * queue + over) * (k > 1), 1.5)
        else:
            queue = np.maximum(queue + k**0.55 * over, k**0.5)
            prices = k**0.55 * queue
        g = p.curve @ cp.square(x) + p.slope[s] @ x + p.offset[s]
        near = 0.7 * k**0.5 * cp.sum_squares(x - played[s + delay - 1])
        objective = cp.Minimize(p.gradient(s, played[s]) @ x + near + prices @ cp.pos(g))
        cp.Problem(objective, DOMAINS[shape][1](x, p)).solve(solver=cp.CLARABEL)
        np.testing.assert_allclose(played[s + delay], x.value, atol=2e-4)
        np.testing.assert_allclose(run.queues[s + delay], queue, rtol=1e-9)


@pytest.mark.slow
def test_a_subproblem_that_is_not_solved_flags_its_run(monkeypatch):
    monkeypatch.setattr(kinks, "_MAX_ITERATIONS", 1)
    problem = dtc.scenarios.regression(jax.random.key(0), 50)
    assert dtc.simulate(problem, dtc.COLDQ()).status == dtc.Status.NOT_CONVERGED


@pytest.mark.parametrize(("name", "kind"), [("clasp", dtc.CLASP), ("sinha_vaze", dtc.SinhaVaze)])
def test_decisions_match_outside_code(name, kind, float64):
    problem = dtc.Problem(
        lambda x, slot: jnp.sum((slot["H"] @ x - slot["y"]) ** 2) / 2,
        lambda x, slot: slot["A"] @ x - slot["b"],
        0.0,
        np.ones(3),
        {key: np.array(OUTSIDE[key]) for key in "HyAb"},
        initial=OUTSIDE["initial"],
    )
    run = dtc.simulate(problem, kind(**OUTSIDE["step_sizes"][name]))
    np.testing.assert_allclose(run.decisions, OUTSIDE["decisions"][name][:12], atol=1e-10)


def test_descent_steps_follow_a_plain_loop(float64):
    p = loops.Quadratic.random(2, False)
    x, queue, price = p.empty()[0], 0, np.zeros(2)
    for t in range(3, 60):
        near = x[s := t - 3]
        for _ in range(4):
            near = p.clip(near - p.gradient(s, near) / 4)
        x[t] = p.clip(
            (2 * near + 3 * x[t - 1] - (p.gradient(s, near) + price @ p.slope[s]) / 2) / 5
        )
        queue = np.maximum(-p.g(s, x[t]), queue + p.g(s, x[t]))
        price = queue + p.g(s, x[t])
    run = dtc.simulate(p.problem(), dtc.DTCOCO(2, 3, descent_steps=4), 3)
    np.testing.assert_allclose(run.decisions, x, atol=1e-12)


@pytest.mark.parametrize("algorithm", [dtc.DTCOCO(2, 3), dtc.RECOO(), dtc.CLASP()], ids=repr)
@pytest.mark.slow
def test_interleaving_is_independent_copies_at_delay_1(algorithm, float64):
    whole = loops.Quadratic.random(4, False).problem()
    run = dtc.simulate(whole, dtc.Interleaved(algorithm), 3)
    slots = jax.tree.map(lambda leaf: leaf[1::3], whole.slots)
    own = dtc.Problem(whole.loss, whole.constraint, whole.lower, whole.upper, slots, True)
    np.testing.assert_allclose(
        run.decisions[1::3], dtc.simulate(own, algorithm).decisions, atol=1e-12
    )


CONTRACT = [
    dtc.COLDQ(2.0, 0.1, 1.5),
    dtc.RECOO(2.0, 0.05),
    dtc.SinhaVaze(0.3, 0.5, 0.4),
    dtc.CLASP(0.3),
    dtc.DTCOCO(2, 3, 0.8, descent_steps=2),
    dtc.Interleaved(dtc.DriftPlusPenalty(2, 9)),
    dtc.Scheduled(dtc.SaddlePoint(0.1, 2), primal_step=dtc.Power(-0.3)),
]


@pytest.mark.parametrize(
    "shape", ["box", *(pytest.param(s, marks=pytest.mark.slow) for s in ("ball", "simplex"))]
)
@pytest.mark.parametrize("algorithm", CONTRACT, ids=lambda each: type(each).__name__)
@pytest.mark.slow
def test_jit_vmap_and_gradients_under_varying_delays(algorithm, shape, float64):
    problem = on_domain(loops.Quadratic.random(1, False, horizon=14), shape)
    delays = np.random.default_rng(0).integers(1, 4, 14)
    sizes, structure = jax.tree.flatten(algorithm)

    def cost(sizes):
        run = dtc.simulate(problem, jax.tree.unflatten(structure, list(sizes)), delays)
        return run.losses.sum(), (run.status, run.decisions)

    steps = 1e-6 * np.r_[np.eye(len(sizes)), -np.eye(len(sizes)), [np.zeros(len(sizes))]]
    (costs, (status, decisions)), slopes = jax.jit(
        jax.vmap(jax.value_and_grad(cost, has_aux=True))
    )(np.array(sizes) + steps)
    assert not status.any() and np.abs(slopes).max() > 1e-3
    np.testing.assert_allclose(jax.vmap(problem.project)(decisions[-1]), decisions[-1], atol=1e-12)
    up, down = np.reshape(costs[:-1], (2, -1))
    np.testing.assert_allclose(slopes[-1], (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_sweep_of_them_equals_the_plain_runs():
    tables = {name: {} for name in ("coldq", "recoo", "sinha_vaze")}
    tables |= {"clasp": {"interleave": True}, "dtc_oco": {"descent_steps": 2}}
    spec = {"horizon": 60, "seeds": 2, "delay": 3, "algorithm": tables}
    spec["scenario"] = {"name": "regression"}
    results = dtc.sweep(spec)
    for label in tables:
        run = dtc.replay(spec, label, seed=1)
        found = results[label].sel(seed=1)
        assert found["mean_cost"] == pytest.approx(float(run.losses.mean()), rel=1e-4)
        assert found["hard_violation"] == pytest.approx(
            float(run.constraints.clip(0).sum()), rel=1e-3
        )
    assert (results["coldq"]["decay"], results["coldq"]["floor"]) == (1 / 60, 30)
    assert results["recoo"]["epsilon"] == 0.01
    assert (results["recoo"]["problem_epsilon"] == results["coldq"]["epsilon"]).all()
    assert float(results["sinha_vaze"]["diameter"]) == pytest.approx(250**0.5)


@pytest.mark.slow
def test_regression_draws_what_it_says():
    slots = jax.vmap(dtc.scenarios.regression(jax.random.key(0), 5000).slot)(jnp.arange(5000))
    noise = slots["y"] - slots["H"].sum(2)
    assert slots["H"].shape[1:] == (4, 10) and slots["A"].shape[1:] == (2, 10)
    found = [(each.mean(), each.var()) for each in (noise, slots["H"], slots["A"], slots["b"])]
    np.testing.assert_allclose(
        found, [(0, 1), (0, 1 / 3), (0.5, 1 / 12), (0.5, 1 / 12)], atol=0.025
    )
