import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.dtypes import canonicalize_value_handlers as HANDLERS

import dtcoco_jax as dtc


def test_jax_reduces_large_batches_correctly(float64):
    """jax 0.10.2 fails this past row 16,384."""
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(3, 3)), rng.normal(size=(20_000, 3))
    computed = jax.jit(jax.vmap(lambda x: jnp.sum((matrix @ x) ** 2)))(rows)
    np.testing.assert_allclose(computed, ((rows @ matrix.T) ** 2).sum(axis=1), rtol=1e-10)


def test_a_numpy_array_keeps_its_digits_after_a_float32_run():
    """JAX itself reuses the float32 copy while a compiled function holds it."""
    target = np.array([0.1, 0.7])
    problem = dtc.Problem(
        lambda x, _: 1 + jnp.sum((x - target) ** 2 + target),
        lambda x, _: x - 2,
        np.zeros(2),
        np.ones(2),
        np.zeros(4),
        affine=True,
    )
    cost = jax.jit(lambda alpha: dtc.simulate(problem, dtc.DTCOCO(alpha, 1.0)).losses.mean())
    before, handler = cost(1.0), HANDLERS[np.ndarray]
    # Rounding the target to float32 would move this by 1e-8.
    at_optimum = dtc.static_benchmark(problem)
    exact = 1 + np.sum((at_optimum.decisions - target) ** 2 + target)
    np.testing.assert_allclose(at_optimum.losses, exact, rtol=1e-14)
    assert dtc.simulate(problem, dtc.DTCOCO(1.0, 1.0)).losses.mean() == before
    assert jnp.asarray(np.array([0.1])).dtype == np.float32
    if isinstance(HANDLERS, dict):
        assert HANDLERS[np.ndarray] is handler


def test_importing_starts_no_backend_and_changes_no_setting():
    code = """
import jax, jax._src.xla_bridge as bridge
before = dict(jax.config.values)
import dtcoco_jax
for name in dtcoco_jax.__all__:
    getattr(dtcoco_jax, name)
assert not bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


def test_the_command_line_reads_a_spec_without_numerical_libraries():
    code = """
import sys, dtcoco_jax.cli
dtcoco_jax.cli.commands.read_spec({"horizon": 10})
assert not {"jax", "numpy", "pandas", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
