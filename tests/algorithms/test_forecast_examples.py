"""The two algorithms in `sweeps/` that read a forecast."""

import json
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc

SWEEPS = Path(__file__).parents[2] / "sweeps"
OptimisticDescent = runpy.run_path(SWEEPS / "forecast_optimistic.py")["OptimisticDescent"]
Blend = runpy.run_path(SWEEPS / "forecast_blend.py")["Blend"]

T = 60
RANDOM = np.random.default_rng(0)
AIMS = np.sin(np.arange(T) / 3)[:, None] + RANDOM.uniform(size=(T, 4))
GUESSES = AIMS + RANDOM.normal(size=(T, 4)) * np.linspace(0, 3, T)[:, None] ** 2
"""It starts well and ends badly, so that the blend must change its mind."""
WEIGHTS = np.array([0.05, 1, 4, 1])
UPPER = np.array([30, 0.5, 2, 0])
VARYING = RANDOM.integers(1, 7, T)
DELAYS = pytest.mark.parametrize("delay", [4, VARYING], ids=["fixed", "varying"])


def loss(x, aim):
    return (WEIGHTS * (x - aim) ** 2).sum()


def gradient(x, aim):
    return 2 * WEIGHTS * (x - aim)


def excess(x, aim):
    return x.sum() - aim[0] - 1


def project(x):
    return np.clip(x, 0, UPPER)


def make(forecast=GUESSES):
    def constraint(x, aim):
        return excess(x, aim)[None]

    return dtc.Problem(loss, constraint, 0.0, UPPER, AIMS, True, forecast=forecast)


@pytest.mark.slow
def test_optimistic_descent_equals_pynol(float64):
    case = json.loads(Path(__file__).with_name("outside_optimistic.json").read_text())
    problem = dtc.Problem(
        lambda x, aim: jnp.sqrt(1 + (x - aim) ** 2) @ np.array(case["weights"]),
        domain=dtc.Ball(np.array(case["center"]), case["radius"]),
        initial=np.array(case["initial"]),
        slots=np.array(case["aims"]),
        forecast=np.array(case["guesses"]),
    )
    run = dtc.simulate(problem, OptimisticDescent(case["rate"]))
    np.testing.assert_allclose(run.decisions, case["decisions"], rtol=0, atol=1e-11)


@pytest.mark.slow
@DELAYS
def test_optimistic_descent_equals_a_plain_loop(delay, float64):
    arrivals = np.arange(T) + delay
    anchor = x = np.zeros(4)
    hints = np.zeros((T, 4))
    played = []
    for t in range(T):
        for s in np.flatnonzero(arrivals == t):
            anchor = project(anchor - 0.02 * gradient(played[s], AIMS[s]))
        hints[t] = gradient(x, GUESSES[t])
        x = project(anchor - 0.02 * hints[arrivals > t].sum(axis=0))
        played.append(x)
    run = dtc.simulate(make(), OptimisticDescent(0.02), delay, use="each")
    assert run.status == 0
    np.testing.assert_allclose(run.decisions, played, atol=1e-12)


class PlainDTCOCO:
    def __init__(self, alpha, eta, gamma):
        self.alpha = alpha
        self.eta = eta
        self.gamma = gamma
        self.x = np.zeros(4)
        self.queue = self.price = 0.0

    def step(self, then, aim, correction=0.0):
        push = gradient(then, aim) + self.gamma * self.price
        self.x = project(
            (self.alpha * then + self.eta * self.x - push / 2) / (self.alpha + self.eta)
        )
        scaled = self.gamma * (excess(self.x, aim) + correction)
        self.queue = max(-scaled, self.queue + scaled)
        self.price = self.queue + scaled


@pytest.mark.slow
@DELAYS
def test_the_blend_equals_a_plain_loop(delay, float64):
    delays = np.broadcast_to(delay, T)
    plain = PlainDTCOCO(9, 20, 0.7)
    ahead = PlainDTCOCO(0, 6, 0.4)
    z, y = np.zeros((2, T, 4))
    trust = np.full(T, 0.5)
    for t in range(T):
        arriving = np.flatnonzero(np.arange(T) + delays == t)
        for s in arriving:
            plain.step(z[s], AIMS[s])
        errors = [excess(y[s], AIMS[s]) - excess(y[s], GUESSES[s]) for s in arriving]
        ahead.step(ahead.x, GUESSES[t], sum(errors))
        z[t] = plain.x
        y[t] = ahead.x
        heard = np.flatnonzero(np.arange(T) + delays <= t)
        d = np.array([loss(z[s], AIMS[s]) - loss(y[s], AIMS[s]) for s in heard])
        if heard.size:
            trust[t] = 1 / (1 + np.exp(-3 * d.sum() / np.sqrt(delays[heard] @ d**2)))
    assert trust.max() > 0.9 and trust[-1] < trust.max() - 0.2
    run = dtc.simulate(make(), Blend(9, 20, 0.7, 6, 0.4), delay, use="each")
    assert run.status == 0
    np.testing.assert_allclose(run.decisions, z + trust[:, None] * (y - z), atol=1e-12)


@pytest.mark.parametrize("algorithm", [OptimisticDescent(0.1), Blend(1, 1, 1, 1, 1)])
def test_each_refuses_what_it_cannot_run(algorithm):
    with pytest.raises(dtc.InputError, match="needs a forecast"):
        dtc.simulate(make(forecast=None), algorithm)
    with pytest.raises(dtc.InputError, match='Set use = "each"'):
        dtc.simulate(make(), algorithm, VARYING)
