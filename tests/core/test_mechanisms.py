"""A state, named decisions, every arrival and values only, with extending, tuning and reports."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dtcoco_jax as dtc

T, RANDOM = 40, np.random.default_rng(0)
AIMS = RANDOM.uniform(size=(T, 3))
KEY, slow = jax.random.key(3), pytest.mark.slow


def loss(x, aim, state):
    return ((x - aim) ** 2).sum() + 0.5 * ((x - state["last"]) ** 2).sum()


def constraint(x, aim, state):
    return (x.sum() * (1 + 0.1 * state["queue"]) - 1)[None]


def evolve(x, aim, state):
    return {"last": x, "queue": 0.5 * state["queue"] + x[0]}


def make(key, horizon):
    """With a state, and with x as a tree."""

    def on_tree(function):
        return lambda x, *rest: function(jnp.append(x["W"], x["b"]), *rest)

    aims = AIMS if key is None else jax.random.uniform(key, (horizon, 3), jnp.float32)
    return dtc.Problem(
        *map(on_tree, (loss, constraint)),
        lower=0.0,
        upper={"b": 1.0, "W": np.ones((1, 2))},
        slots=aims,
        affine=True,
        state={"last": np.zeros(3), "queue": 0},
        evolve=on_tree(evolve),
        measures={"queue": lambda x, aim, state: state["queue"]},
    )


def heater(bend=lambda heat: heat, effort=0.01, horizon=T, **options):
    """With no effort, its loss rests on the state alone."""

    def loss(x, aim, heat):
        return (heat - aim) ** 2 + (effort * x @ x if effort else 0)

    def evolve(x, aim, heat):
        return bend(0.8 * heat + 0.2 * x[0])

    aims = 0.5 + 0.1 * np.sin(np.arange(horizon))
    return dtc.Problem(loss, None, 0, np.ones(1), aims, state=0.0, evolve=evolve, **options)


def test_a_loss_of_the_state_alone_is_warned_of():
    with pytest.warns(dtc.InputWarning, match="memory=True") as caught:
        heater(effort=0)
    assert caught[0].filename == __file__


@slow
def test_memory_finds_the_best_fixed_decision_and_a_sweep_has_its_regret():
    def remembering(key, horizon):
        return heater(effort=0, horizon=horizon, memory=True)

    problem = remembering(None, 200)
    best = dtc.static_benchmark(problem)
    aims = 0.5 + 0.1 * np.sin(np.arange(200))
    slopes = 1 - 0.8 ** np.arange(200)
    assert best.decisions[0] == pytest.approx(slopes @ aims / (slopes @ slopes), rel=1e-6)
    run = dtc.simulate(problem, dtc.DTCOCO(0.0, 20.0), 2)
    assert run.decisions[-1, 0] == pytest.approx(best.decisions[0], abs=0.02)

    spec = {"horizon": 200, "seeds": 1, "delay": 2, "scenario": {"name": remembering}}
    spec |= {"forecast": {"error": 0.5}}
    results = dtc.sweep(spec | {"algorithm": {"dtc_oco": {"alpha": 0, "eta": 20}, "clasp": {}}})
    regret = results["dtc_oco"]["static_regret"].item()
    assert regret == pytest.approx(float(run.losses.sum()) - best.losses.sum(), rel=1e-4)
    assert results["clasp"]["status"] == 0


@slow
def test_equal_delays_give_the_fixed_delay_run():
    problem, algorithm = make(None, T), dtc.DTCOCO(2.0, 3.0)
    each = jax.jit(lambda d: dtc.simulate(problem, algorithm, d, max_delay=6, use="each"))(
        np.full(T, 4)
    )
    np.testing.assert_allclose(
        each.decisions, dtc.simulate(problem, algorithm, 4).decisions, 0, 1e-6
    )


def test_a_tree_names_the_groups_and_unflattens():
    problem = make(None, T)
    assert [(name, list(at)) for name, at in problem.groups] == [("W", [0, 1]), ("b", [2])]
    tree = problem.unflatten(np.arange(6.0).reshape(2, 3))
    assert tree["W"].tolist() == [[[0, 1]], [[3, 4]]] and tree["b"].tolist() == [2, 5]
    ball = dtc.Ball({"b": 5.0, "W": [1, 2]}, 1.0)
    problem = dtc.Problem(lambda x, _: x["b"] + x["W"].sum(), domain=ball, slots=AIMS)
    assert problem.loss(jnp.asarray(ball.center), None) == 8 and ball.center.tolist() == [1, 2, 5]


@pytest.mark.parametrize("domain", [dtc.Simplex(3, 2.0), dtc.Ball(np.ones(3), 0.5)])
@pytest.mark.slow
def test_a_bandit_plays_inside_the_domain_and_finds_its_edge(domain):
    outside = lambda x, _: jnp.max(jnp.append(domain.excess(x), -x))  # noqa: E731
    problem = dtc.Problem(
        lambda x, _: x[0], lambda x, s: outside(x, s)[None] - 1, domain=domain, slots=np.zeros(300)
    )
    run = dtc.simulate(problem, dtc.Bandit(dtc.CLASP(0.3), 0.1, 2), key=KEY)
    least = 0.1 * (2 / 3) ** 0.5 if isinstance(domain, dtc.Simplex) else 0.6
    assert run.constraints.max() <= -1 + 1e-5 and run.decisions[:, 0].min() == pytest.approx(
        least, abs=2e-3
    )


@pytest.mark.slow
def test_a_new_algorithm_needs_only_a_step_and_can_use_ours():
    class Proximal(dtc.Algorithm):
        def step(self, problem, state, slot, memo):
            x, converged = dtc.proximal_step(
                problem, state.decision, 2.0, lambda x: problem.loss(x, slot)
            )
            return state._replace(decision=x), converged

    problem = dtc.Problem(lambda x, aim: ((x - aim) ** 2).sum(), None, 0, np.ones(3), AIMS)
    run = dtc.simulate(problem, Proximal())
    np.testing.assert_allclose(
        run.decisions[1:], (2 * run.decisions[:-1] + AIMS[:-1]) / 3, atol=1e-6
    )
    clasp = dtc.CLASP(step=0.25)
    state, _ = clasp.step(problem, clasp.init(problem), AIMS[0], ())
    assert clasp.step == 0.25 and np.allclose(state.decision, AIMS[0] / 2)


def spec_of(**keys):
    bandit = {"alpha": [1, 2], "eta": 3, "bandit": {"radius": [0.05, 0.1], "points": 2}}
    spec = {"horizon": T, "seeds": 4, "delay": [2, 4], "scenario": {"name": make}}
    spec |= {"delay_model": {"name": "geometric", "use": "each"}, "algorithm": {"dtc_oco": bandit}}
    return spec | keys


@slow
@pytest.mark.parametrize("backend", ["fused", "vmap"])
def test_a_sweep_of_all_four_equals_replay_and_extends(backend, tmp_path):
    spec = spec_of(backend=backend, gradients=True, curves=["queue", "hard_violation"])
    results = dtc.sweep(spec, tmp_path)
    where = {"seed": 2, "delay": 4, "alpha": 2, "radius": 0.05}
    run, plain = results["dtc_oco"].dataset.sel(where), dtc.replay(spec, "dtc_oco", **where)
    np.testing.assert_allclose(run["mean_cost"], plain.losses.mean(), 1e-4)
    assert run["hard_violation_curve"][-1] == pytest.approx(run["hard_violation"].item())
    assert run["hard_violation"] > 1.01 * plain.constraints.clip(0).sum()
    assert (
        run["queue_curve"][-1] == pytest.approx(run["mean_queue"].item())
        and run["d_mean_cost_d_radius"] != 0
    )
    assert np.isnan(run["static_regret"]) and "together" in run["dynamic_regret_reason"].item()
    assert not run["violation_bound_applies"] and "every slot" in results.attrs["verified"]
    spec["algorithm"]["dtc_oco"]["bandit"]["radius"].append(0.2)
    wider = dtc.sweep(spec, tmp_path, extend=True)["dtc_oco"]["mean_cost"]
    xr.testing.assert_equal(wider.sel(radius=[0.05, 0.1]), results["dtc_oco"]["mean_cost"])


@slow
def test_all_four_can_be_tuned_and_learned():
    options = {"budget": 256, "iterations": 2, "learn": ["groups", "schedule"], "learning_steps": 3}
    tuned = dtc.tune(spec_of(delay=3, tune=options | {"held_out_seeds": 3}))
    again = dtc.sweep(tuned.specs[3])["dtc_oco"]["mean_cost"].mean()
    assert again == pytest.approx(tuned.comparison["mean_cost"].item(), rel=1e-4)


@slow
@pytest.mark.parametrize("name", ["battery", "values_only", "screening"])
def test_a_ready_spec_runs_and_reports(name, dtcoco, tmp_path):
    folder = Path(__file__).parents[2] / "sweeps"
    text = (folder / f"{name}.toml").read_text().replace(f'"{name}.py', f'"{folder / name}.py')
    (tmp_path / "spec.toml").write_text(text.replace("000\nseeds", "00\nseeds"))
    done = dtcoco("sweep", "spec.toml")
    assert done.returncode == 0 and "Verified" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("attempt", "advice"),
    [
        (lambda: dtc.Problem(loss, None, 0, np.ones(3), AIMS, state=1.0), "go together"),
        (
            lambda: dtc.Problem(loss, None, 0, np.ones(3), AIMS, state=1.0, evolve=lambda x, *_: x),
            "agree",
        ),
        (
            lambda: dtc.Problem(loss, None, {"a": 0}, {"b": np.ones(3)}, AIMS),
            "tree with the shapes",
        ),
        (lambda: dtc.static_benchmark(heater(jnp.tanh)), "applies tanh.*limits as constraints"),
        (lambda: heater(jnp.tanh, memory=True), "memory=True .* not affine"),
        (lambda: dtc.Problem(jnp.dot, None, 0, np.ones(3), AIMS, memory=True), "needs a state"),
        (
            lambda: dtc.simulate(heater(memory=True), dtc.Bandit(dtc.CLASP(), 0.1), key=KEY),
            "memory=True .* Bandit",
        ),
        (lambda: dtc.simulate(make(None, T), dtc.Bandit(dtc.CLASP(), 0.1)), "key="),
        (lambda: dtc.simulate(make(None, T), dtc.Bandit(dtc.CLASP(), 0.5), key=KEY), "below 0.5"),
        (lambda: dtc.simulate(make(None, T), dtc.CLASP(), use="all"), "each"),
        (
            lambda: dtc.sweep(spec_of(algorithm={"clasp": {"bandit": {"radius": [0.1, 9]}}})),
            "below 0.5",
        ),
    ],
)
def test_a_mistake_is_named(attempt, advice):
    with pytest.raises(dtc.InputError, match=advice):
        attempt()
