"""What the tests on a GPU share. They keep to few shapes, since compiling is most of their time."""

import os

import jax
import numpy as np
import pytest

import dtcoco_jax as dtc

STEP_SIZES = {"name": "dtc_oco", "alpha": [2, 5, 9], "eta": 5}
SPEC = {
    "horizon": 100,
    "seeds": 2,
    "delay": [1, 80],  # a delay line that needs local memory
    "regret": False,
    "scenario": {"name": "tracking"},
    "algorithm": {"dtc_oco": STEP_SIZES},
}
# As text, so that pytest starts JAX only when it comes to such a test.
ON_A_GPU = [
    pytest.mark.slow,
    pytest.mark.skipif("__import__('jax').default_backend() != 'gpu'", reason="JAX finds no GPU"),
]
IS_STAND_IN = "MOCK_HOME" in os.environ
on_the_stand_in = pytest.mark.skipif(
    not IS_STAND_IN, reason="only the stand-in for the driver can play this"
)


def assert_equals_simulate_on_the_cpu(results, spec, **where):
    with jax.default_device(jax.devices("cpu")[0]):
        plain = jax.device_get(dtc.replay(spec, "dtc_oco", **where))
    run = results["dtc_oco"].dataset.sel(where)
    np.testing.assert_allclose(run["mean_cost"], np.mean(plain.losses), 2e-5)
    np.testing.assert_allclose(run["violation"], np.sum(plain.constraints, 0), 1e-4, 1e-3)
