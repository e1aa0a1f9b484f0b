"""Whole numbers in the slots, and a loss that is convex only where a solver looks."""

import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc

KINDS = np.arange(12) % 3
AIMS = np.array([0.1, 0.5, 0.9])
slow = pytest.mark.slow


def by_kind(x, kind):
    return jnp.sum((x - jnp.asarray(AIMS)[kind]) ** 2) + jnp.where(kind == 1, 2.0, 1.0)


@pytest.mark.parametrize("dtype", [np.int64, pytest.param(np.uint64, marks=slow)])
@pytest.mark.parametrize("kink", [0, pytest.param(1, marks=slow)])
def test_numpys_own_integers_serve_in_float32(dtype, kink):
    def loss(x, kind):
        return by_kind(x, kind) + (jnp.abs(x - 2).sum() + x.sum() - 2 if kink else 0)

    problem = dtc.Problem(loss, None, 0.0, np.ones(1), KINDS.astype(dtype))
    found = dtc.static_benchmark(problem)
    assert found.losses.sum() == pytest.approx(16 + 12 * AIMS.var(), rel=1e-5)


@slow
def test_they_serve_with_a_state_too():
    problem = dtc.Problem(
        lambda x, kind, state: by_kind(x, kind) + 0 * state,
        None,
        0.0,
        np.ones(1),
        KINDS,
        state=0.0,
        evolve=lambda x, kind, state: jnp.where(kind == 2, 0.0, 0.5) * state + x[0],
    )
    assert dtc.dynamic_benchmark(problem).losses.sum() == pytest.approx(16, rel=1e-5)
    assert dtc.static_benchmark(problem).losses.sum() == pytest.approx(16 + 12 * AIMS.var(), 1e-5)


@slow
@pytest.mark.parametrize("long_term", [False, True])
@pytest.mark.parametrize("name", ["loss", "constraint"])
def test_one_slot_that_bends_down_far_from_its_minimum_is_refused(name, long_term):
    def bend(x, t, own):
        return (t == 234) * (own == name) * 0.3 * x[0] ** 3

    problem = dtc.Problem(
        lambda x, t: jnp.sum((x - 0.25) ** 2) - bend(x, t, "loss"),
        lambda x, t: jnp.stack([x @ x - 5 - bend(x, t, "constraint")]),
        0.0,
        np.array([4.0, 1.0]),
        np.arange(300),
    )
    with pytest.raises(dtc.InputError, match=f"{name} is not convex"):
        dtc.dynamic_benchmark(problem, long_term=long_term)
