"""No run lies above a bound whose conditions hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dtcoco_jax import DTCOCO, Problem, scenarios, simulate
from dtcoco_jax.algorithms import dtc_oco_theorems as bounds
from dtcoco_jax.bounds.constants import instance_constants
from dtcoco_jax.hindsight.benchmarks import dynamic_benchmark, slater_margin, static_benchmark

HORIZON, MAX_DELAY, RUNS = 80, 9, 48
TERMS = {
    "static_regret": bounds.static_regret_terms,
    "dynamic_regret": bounds.dynamic_regret_terms,
    "violation": bounds.violation_terms,
    "lemma6": bounds.lemma6_terms,
    "queue": bounds.queue_terms,
}


def wandering(random, *shape):
    """A sequence within ±1 that is steady, or changes at random slots."""
    changes = np.cumsum(random.random(HORIZON) < random.choice([0, 0, 0.05, 1]))
    return random.uniform(-1, 1, (HORIZON + 1, *shape))[changes]


def loss(x, slot):
    return slot["price"] @ x + slot["curvature"] * (x @ x)


def planes(x, slot):
    return slot["matrix"] @ x - slot["room"]


def disc(x, slot):
    return slot["size"] * (jnp.sum(x**2, keepdims=True) - slot["room"])


def random_losses(random, size):
    scale = size**2 * 10 ** random.uniform(0, 2.5)
    curvature = random.choice([0, 0, 0.5]) * (1 + wandering(random))
    return {
        "price": scale * (random.choice([0.2, 1]) * wandering(random, 2) - 0.7),
        "curvature": scale * curvature,
    }


def random_affine(random):
    size = 10 ** random.uniform(-1.5, 0.5)
    slots = {"matrix": size * (wandering(random, 2, 2) + 0.5)}
    slots["room"] = size * (0.55 + wandering(random, 2) / 2)
    return Problem(loss, planes, 0, [1.0, 0.5], slots | random_losses(random, size), affine=True)


def random_curved(random):
    """g = size (|x|² - room) on [0, 1]², with its constants worked out by hand."""
    size, room = 10 ** random.uniform(-1.5, 0), 0.6 + wandering(random) / 2
    changes, peaks = size * np.abs(np.diff(room)), size * np.maximum(room, 2 - room)
    constants = {
        "beta": size * 8**0.5,
        "G": peaks.max(),
        "delta_g": peaks[0] ** 2 + np.sum(changes**2),
        "delta_g_tilde": changes.sum(),
    }
    slots = {"size": np.full(HORIZON, size), "room": room} | random_losses(random, size)
    return Problem(loss, disc, 0, [1.0, 1.0], slots, constants=constants)


def built_in(name, **settings):
    make = getattr(scenarios, name)
    return lambda random: make(jax.random.key(random.integers(1000)), HORIZON, **settings)


@jax.jit
def play(problem, alpha, eta, gamma, delay):
    def one(alpha, eta, gamma, delay):
        return simulate(problem, DTCOCO(alpha, eta, gamma), delay, max_delay=MAX_DELAY)

    return jax.vmap(one)(alpha, eta, gamma, delay)


def largest_ratios(problem, random):
    dynamic, static = dynamic_benchmark(problem), static_benchmark(problem)
    found = instance_constants(problem, dynamic.decisions, slater_margin(problem))
    assert "estimated" not in {constant.source for constant in found.values()}
    c = {name: constant.value for name, constant in found.items()}
    assert static.feasible and c["epsilon"] > 0
    c["horizon"], c["delay"] = HORIZON, random.integers(1, MAX_DELAY + 1, RUNS)
    c["alpha"] = c["D"] / c["R"] * 10 ** random.uniform(-1.5, 1.5, RUNS)
    c["gamma"] = 10 ** random.uniform(-1, 0.7, RUNS)
    c["eta"] = (c["gamma"] * c["beta"]) ** 2 * random.choice([0.1, 1, 1, 5], RUNS)
    runs = jax.device_get(play(problem, c["alpha"], c["eta"], c["gamma"], c["delay"]))
    assert not runs.status.any()

    cost, queues = runs.losses.sum(axis=1, dtype=float), np.linalg.norm(runs.queues, axis=2)
    violation = runs.constraints.sum(axis=1, dtype=float).max(axis=1)
    c["final_queue"], applies = queues[:, -1], bounds.regret_step_sizes_apply(c)
    measured = {
        "static_regret": np.where(applies, cost - static.losses.sum(), -np.inf),
        "dynamic_regret": np.where(applies, cost - dynamic.losses.sum(), -np.inf),
        "violation": violation,
        "lemma6": violation,
        "queue": queues.max(axis=1),
    }
    return [np.max(measured[name] / sum(terms(c).values())) for name, terms in TERMS.items()]


@pytest.mark.parametrize(
    ("make", "instances", "reach"),
    [
        pytest.param(random_affine, 10, 0.2, id="affine"),
        pytest.param(random_curved, 6, 0.1, id="curved"),
        pytest.param(built_in("tracking", delta=0.5, nu=0.4, kappa=0.6), 1, 0, id="tracking"),
        pytest.param(built_in("fixed_constraints", delta=0), 1, 0, id="fixed_constraints"),
        pytest.param(built_in("linear", bias=1.0, jitter=0.1), 1, 0, id="linear"),
    ],
)
@pytest.mark.slow
def test_no_run_is_above_a_bound(make, instances, reach):
    random = np.random.default_rng(0)
    ratios = np.max([largest_ratios(make(random), random) for _ in range(instances)], axis=0)
    # The lower limit keeps the sample close enough to the bounds to mean something.
    assert (ratios > reach).all() and (ratios <= 1).all(), dict(zip(TERMS, ratios, strict=True))


def test_terms_match_the_theorems_worked_by_hand():
    c = {"D": 2, "G": 3, "R": 5, "epsilon": 0.5, "path_length": 7, "delta_g": 11}
    c |= {"delta_g_tilde": 13, "horizon": 100, "delay": 3, "alpha": 4, "eta": 6, "gamma": 2}
    totals = {name: sum(terms(c | {"final_queue": 8}).values()) for name, terms in TERMS.items()}
    assert totals == {
        "static_regret": 25 + 18 + 44 + 450 + 30,
        "dynamic_regret": 25 + 18 + 44 + 18 * (25 + 70) + 30,
        "violation": 6 + (72 + 10 + 250) / 2 + 39 + 9,
        "lemma6": 4 + 39 + 9,
        "queue": 12 + (72 + 10 + 250) / 1,
    }
