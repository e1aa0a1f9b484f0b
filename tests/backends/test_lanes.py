import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from dtcoco_jax.backends.lanes import CPU_COMPILER_OPTIONS, over_lanes

MATRIX = np.random.default_rng(0).normal(size=(3, 174)).astype(np.float32)


def looping(x, shared):
    step = lambda c: (c[0] * 0.5 + shared[0] * 0.01, c[1] + 1)  # noqa: E731
    return lax.while_loop(lambda c: jnp.max(jnp.abs(c[0])) > 0.3, step, (x, 0))


FUNCTIONS = {
    "reductions": lambda x, s: (
        x.sum(),
        x[:13].max(),
        x.reshape(2, 3, 29).min((0, 2)),
        (x > 2).any(),
    ),
    "broadcasts": lambda x, s: jnp.outer(x[:4], s[:5]) + x[0] * s[7] + x[:5] ** 2,
    "products": lambda x, s: (MATRIX @ x, x @ s, x[:6].reshape(2, 3) @ x[6:12].reshape(3, 2)),
    "layout": lambda x, s: jnp.concatenate(
        [s[:2], x[::-7], x.reshape(6, 29).T[3], jnp.pad(x[:2], 1)]
    ),
    "indexing": lambda x, s: (x[x.argmax()], x[s.argmax()], x.at[s.argmin()].set(0), jnp.sort(x)),
    "gradient": jax.grad(
        lambda x, s: jnp.sum(jnp.exp(x[:100]) * s[:100]) + jax.nn.logsumexp(x[90:])
    ),
    "split gradient": jax.grad(lambda x, s: jnp.sum(x[:100] ** 2) + jnp.sum(s[100:] * x[100:])),
    "gapped gradient": jax.grad(lambda x, s: jnp.sum(x[3:50] ** 2) + jnp.sum(x[60:90] ** 3)),
    "nested choices": lambda x, s: (
        jnp.where(x > 0, s, jnp.where(x > 0, s, x)),
        jnp.where(x > 0, s, jnp.where(x > 0, -s, x)),
        jnp.where(x > 0, s, jnp.where(x > 1, s, x)),
        jnp.where(x > 0, jnp.where(x > 0, s, x), s),
    ),
    "while": looping,
    "control flow": lambda x, s: (lax.cond(x[0] > 0, jnp.cumsum, jnp.sin, x), jax.nn.relu(x)),
    "signed zeros": lambda x, s: (jnp.signbit(x * 0.0), jnp.signbit(x * -0.0)),
    "nothing varies": lambda x, s: (s.sum(), 3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_equal_vmap(name):
    rng = np.random.default_rng(1)
    runs, shared = rng.normal(size=(174, 64)).astype("f"), rng.normal(size=174).astype("f")
    mapped = over_lanes(FUNCTIONS[name], (True, False), 64)
    found = jax.jit(mapped, compiler_options=CPU_COMPILER_OPTIONS)(runs, shared)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], (-1, None), -1))(runs, shared)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=2e-5)
