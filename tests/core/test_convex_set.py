"""A user's own projection: it gives what ours gives, or is refused with the cause."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc

pytestmark = pytest.mark.slow
T, N = 10, 3
AIMS = np.random.default_rng(0).normal(size=(T, N)) / 3 + [2, 1, -1]
AXES = np.array([1.0, 0.9, 0.8])


def onto_ball(x, radius=1.0):
    return x * radius / jnp.sqrt(jnp.maximum(x @ x, radius**2))


def ball(radius=1.0, described=True):
    excess = (lambda x: x @ x - radius**2) if described else None
    return dtc.ConvexSet(
        lambda x: onto_ball(x, radius), lower=-2, upper=2 * np.ones(N), excess=excess
    )


def by_bisection(x):
    """On the points of [0, 1]ⁿ that add up to 1.5."""

    def halve(_, ends):
        middle = ends.mean()
        is_low = jnp.clip(x - middle, 0, 1).sum() > 1.5
        return jnp.where(is_low, ends.at[0].set(middle), ends.at[1].set(middle))

    shift = jax.lax.fori_loop(0, 60, halve, jnp.stack([x.min() - 1, x.max()])).mean()
    return jnp.clip(x - shift, 0, 1)


def problem_on(domain, curved=False, **more):
    return dtc.Problem(
        lambda x, aim: jnp.sum((x - aim) ** 2),
        lambda x, _: (x[0] ** 2 if curved else x[0])[None] - 0.3,
        domain=domain,
        slots=AIMS,
        affine=not curved,
        **more,
    )


@pytest.mark.parametrize(
    ("algorithm", "curved"), [(dtc.DTCOCO(1, 0.5), True), (dtc.COLDQ(), False)]
)
def test_a_run_is_that_on_our_own_ball(algorithm, curved):
    own = dtc.simulate(problem_on(ball(described=curved), curved), algorithm, 2)
    ours = dtc.simulate(problem_on(dtc.Ball(np.zeros(N), 1.0), curved), algorithm, 2)
    assert own.status == 0
    np.testing.assert_allclose(own.decisions, ours.decisions, atol=2e-5)


def test_the_gradient_in_what_the_projection_reads(float64):
    @jax.jit
    def cost(radius):
        return dtc.simulate(problem_on(ball(radius), True), dtc.DTCOCO(1, 0.5), 2).losses.mean()

    expected = float(cost(1 + 1e-6) - cost(1 - 1e-6)) / 2e-6
    assert expected < -1
    assert float(jax.jit(jax.grad(cost))(1.0)) == pytest.approx(expected, rel=1e-5)


def test_a_bisection_runs_but_its_false_derivative_is_refused():
    problem = problem_on(dtc.ConvexSet(by_bisection, lower=0, upper=np.ones(N)))
    run = dtc.simulate(problem, dtc.DTCOCO(1.0, 0.5))
    assert run.status == 0
    np.testing.assert_allclose(run.decisions.sum(axis=1), 1.5, rtol=1e-5)
    with pytest.raises(dtc.InputError, match="disagrees with finite differences"):
        jax.grad(lambda alpha: dtc.simulate(problem, dtc.DTCOCO(alpha, 0.5)).losses.sum())(1.0)


def test_a_set_made_from_traced_values_flags_what_it_cannot_refuse():
    def run(project, scale):
        domain = dtc.ConvexSet(lambda x: project(x, scale), lower=-2, upper=2 * np.ones(N))
        return dtc.simulate(problem_on(domain), dtc.DTCOCO(1.0, 0.5))

    def along_rays(x, height):
        axes = jnp.ones(N).at[0].set(height)
        return axes * onto_ball(x / axes)

    def scaled_bisection(x, scale):
        return scale * by_bisection(x / scale)

    statuses = jax.jit(jax.vmap(lambda height: run(along_rays, height).status))
    assert statuses(jnp.array([1.0, 0.8])).tolist() == [0, 2]
    cost, slope = jax.jit(jax.value_and_grad(lambda s: run(scaled_bisection, s).losses.sum()))(1.0)
    assert np.isfinite(cost) and np.isnan(slope)


@pytest.mark.parametrize(
    ("project", "excess", "message"),
    [
        (lambda x: onto_ball(x) + jnp.log(x) * 0, None, "gives NaN or infinity"),
        (lambda x: onto_ball(x, 3), None, "outside the box"),
        (jnp.tanh, None, "moves again"),
        (lambda x: AXES * onto_ball(x / AXES), None, "acute angle"),  # along rays to an ellipsoid
        (lambda x: onto_ball(jnp.clip(x, -0.8, 0.8)), None, "acute angle"),
        (lambda x: x / jnp.linalg.norm(x), None, "acute angle"),  # a sphere is not convex
        (onto_ball, lambda x: x @ x - 0.98, "excess is above 0"),
        (onto_ball, lambda x: x @ x - 1.02, "excess is at most 0"),
        (onto_ball, lambda x: x @ x <= 1, "must return one or more floats"),
        (lambda x: x[:2], None, r"a point of shape \(3,\)"),
        (lambda x: np.clip(np.asarray(x), 0, 1), None, r"project\(x\) failed"),
    ],
)
def test_what_is_no_projection_is_refused(project, excess, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.ConvexSet(project, lower=-2, upper=2 * np.ones(N), excess=excess)


@pytest.mark.parametrize(("far_off", "status"), [(np.nan, 2), (1.5, 4)])
def test_a_projection_that_goes_wrong_only_far_off_flags_the_run(far_off, status):
    def project(x):
        return jnp.where(x @ x < 1e4, onto_ball(x), far_off)

    domain = dtc.ConvexSet(project, lower=-2, upper=2 * np.ones(N))
    assert dtc.simulate(problem_on(domain), dtc.DTCOCO(1e-3, 1e-3)).status == status


def test_a_bandit_and_a_start_outside_are_refused():
    with pytest.raises(dtc.InputError, match="which a ConvexSet does not tell"):
        dtc.simulate(problem_on(ball()), dtc.Bandit(dtc.DTCOCO(1, 1), 0.1), key=jax.random.key(0))
    with pytest.raises(dtc.InputError, match="move it inside"):
        problem_on(ball(), initial=np.ones(N))


def onto_tree(x):
    return {"disc": onto_ball(x["disc"]), "level": jnp.clip(x["level"], 0, 0.5)}


def test_a_set_of_trees_survives_pickling():
    upper = {"disc": np.ones(2), "level": 1.0}
    domain = pickle.loads(pickle.dumps(dtc.ConvexSet(onto_tree, lower=-1, upper=upper)))
    np.testing.assert_allclose(domain.project(jnp.array([3.0, 4, 2])), [0.6, 0.8, 0.5], rtol=1e-6)


def test_it_keeps_what_its_projection_read_when_it_was_made():
    radius = np.array([1.0])
    domain = dtc.ConvexSet(lambda x: onto_ball(x, radius), lower=-2, upper=2 * np.ones(N))
    radius[0] = 0.5
    np.testing.assert_allclose(domain.project(jnp.array([0.0, 4, 0])), [0, 1, 0])


def radius_of(key):
    return jax.random.uniform(key, minval=0.5, maxval=1.5)


def drawn(key, horizon):
    return problem_on(ball(radius_of(key)))


def test_a_sweep_whose_projection_differs_by_seed_is_fused_and_right():
    spec = {"horizon": T, "seeds": 10, "delay": 2, "regret": False, "backend": "fused"}
    spec["scenario"] = {"name": f"{__file__}:drawn"}
    spec["algorithm"] = {"dtc_oco": {"alpha": [1.0, 3.0], "eta": 0.5, "gamma": 1}}
    cost = dtc.sweep(spec)["dtc_oco"]["mean_cost"].sel(alpha=3.0, seed=9).item()
    ours = problem_on(dtc.Ball(np.zeros(N), radius_of(jax.random.key(9))))
    run = dtc.simulate(ours, dtc.DTCOCO(3.0, 0.5), 2)
    assert cost == pytest.approx(float(run.losses.mean()), rel=1e-5)
