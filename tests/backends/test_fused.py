"""The fused loop against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from dtcoco_jax.backends.fused import Routine, Unsupported, from_lanes, lane_count, to_lanes
from dtcoco_jax.tracing import precision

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
    "indexing": lambda x, s: (x[x.argmax()], x[s.argmax()], x.at[s.argmin()].set(0)),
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
    "control flow": lambda x, s: (lax.cond(x[0] > 0, jnp.cumsum, jnp.sin, x[:9]), jax.nn.relu(x)),
    "signed zeros": lambda x, s: (1 / (x * 0.0), 1 / (x * -0.0)),
    "tables": lambda x, s: (
        x[np.array([3, 3, -1])],
        s[(x[:5] * 90).astype(int)],
        x.at[(s[:9] * 200).astype(int)].get(mode="fill"),
        x.at[(s[:40] * 100).astype(int)].add(x[:40]),
        x.reshape(6, 29).at[2:4, 5:].set(s[0])[np.array([2, 0])],
        jnp.take_along_axis(x.reshape(6, 29), (s[:6, None] > 0) * 7, 1),
        jnp.tile(x[:3], 4),
        jax.grad(lambda x: jnp.sum(x[1::3] ** 2))(x),
    ),
    "scan": lambda x, s: lax.scan(
        lambda c, a: ((c[1], c[0][::-1] * 0.5 + a), c[0][0]), (x[:11], s[:11]), x[:5], reverse=True
    ),
    "a ring": lambda x, s: lax.fori_loop(
        0,
        7,
        lambda i, c: (c[0].at[i % 3].set(c[1] + c[0][0]), c[0][2]),
        (x[:30].reshape(3, 10), s[:10]),
    ),
    "integers": lambda x, s: [
        operation(a, b)
        for kind in ("int32", "uint32")
        for a, b in [((x * 1e9).astype(kind), (s * x * 20).astype(kind))]
        for operation in (lax.div, lax.rem, lax.shift_left, lax.shift_right_logical, lax.max)
    ],
    "nothing varies": lambda x, s: (s.sum(), 3),
}


def fused(function, runs, shared):
    lanes, shapes = lane_count(runs.dtype), jax.eval_shape(function, runs[0], shared)
    routine = Routine(
        lambda _, *a: function(*a), shapes, (runs[0], shared), (True, False), lanes, 5
    )
    state = routine.empty_state(-(-len(runs) // lanes))
    routine(state, [to_lanes(runs, lanes), shared])
    return [from_lanes(leaf, len(runs)) for leaf in state]


def check(function, runs, shared, rtol, atol=0):
    expected = jax.tree.leaves(jax.jit(jax.vmap(function, (0, None)))(runs, shared))
    for one, other in zip(fused(function, runs, shared), expected, strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        if one.dtype.kind == "f":
            np.testing.assert_allclose(one, other, rtol=rtol, atol=atol)
        else:
            np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_vmap(name):
    rng = np.random.default_rng(1)
    runs, shared = rng.normal(size=(21, 174)).astype("f"), rng.normal(size=174).astype("f")
    check(FUNCTIONS[name], runs, shared, 1e-5, 2e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_functions_are_right_over_the_whole_range(dtype):
    info = np.finfo(dtype)
    sizes = [
        *np.geomspace(info.tiny * 8, info.max / 8, 301),
        *np.linspace(0, 90, 301),
        2.5,
        3.5,
        88.7,
        709.7,
    ]
    values = np.array([*sizes, np.inf, np.nan, 1 + info.eps], dtype)
    names = ("exp", "log", "log1p", "sign", "sqrt", "floor", "round", "isfinite", "expm1")

    def each(x, _):
        return [getattr(np if isinstance(x, np.ndarray) else jnp, name)(x) for name in names]

    values = np.r_[values, -values]
    with precision(float64=dtype == "float64"), np.errstate(all="ignore"):
        found = fused(lambda x, s: each(jnp.asarray(x), s), values, values[0])
        for one, exact in zip(found, each(values.astype(float), 0), strict=True):
            np.testing.assert_allclose(one, exact.astype(one.dtype), 3 * info.eps, 2 * info.tiny)


STEPS = [
    lambda a, b, k: a + b,
    lambda a, b, k: a * b,
    lambda a, b, k: a / b,
    lambda a, b, k: jnp.maximum(a, b),
    lambda a, b, k: jnp.where(a > b, a, -b),
    lambda a, b, k: jnp.clip(a, -1, b),
    lambda a, b, k: jnp.exp(a),
    lambda a, b, k: jnp.log(a),
    lambda a, b, k: jnp.sqrt(jnp.abs(a)) ** 3,
    lambda a, b, k: a[::-1],
    lambda a, b, k: jnp.sort(a),
    lambda a, b, k: b[jnp.argsort(a)],
    lambda a, b, k: jnp.roll(a, k),
    lambda a, b, k: jnp.concatenate([a[k:], b[:k]]),
    lambda a, b, k: a.reshape(3, -1).T.ravel(),
    lambda a, b, k: jnp.pad(a[::2], (k // 2, len(a) // 2 - k // 2)),
    lambda a, b, k: jnp.repeat(jnp.abs(a).reshape(2, -1).sum(0), 2),
    lambda a, b, k: a.at[k].set(b.min()),
    lambda a, b, k: a * jnp.abs(b).dot(jnp.abs(a)),
    lambda a, b, k: a + b[jnp.argmax(a)],
    lambda a, b, k: lax.fori_loop(0, k, lambda i, c: (c[1], c[0][::-1]), (a, b))[0],
    lambda a, b, k: lax.while_loop(lambda c: (c[0] > 2) & (c[0] < 99), lambda c: c / 2, a),
]


@pytest.mark.parametrize("seed", range(24))
def test_a_random_program_equals_vmap(seed):
    rng, dtype = np.random.default_rng(seed), ["float32", "float64"][seed % 2]
    size, count = rng.choice([6, 12, 42]), rng.choice([1, 7, 19])
    plan = [(rng.choice(STEPS), *rng.integers(0, n + 2, 2), rng.integers(6)) for n in range(14)]

    def program(*values):
        values = list(values)
        for step, first, second, k in plan:
            values.append(step(values[first], values[second], int(k)))
        return values[-6:]

    inputs = rng.normal(size=(count + 1, size)).astype(dtype)
    odd = rng.random(inputs.shape) < 0.03
    inputs[odd] = rng.choice([np.nan, np.inf, -np.inf, 0, np.finfo(dtype).max / 2], odd.sum())
    with precision(float64=dtype == "float64"):
        eps = np.finfo(dtype).eps
        check(program, inputs[1:], inputs[0], 1000 * eps, 10 * eps)


def test_what_it_lacks_is_named():
    with pytest.raises(Unsupported, match="sort"):
        fused(lambda x, _: jnp.sort(x), np.ones((2, 99), "f"), 0)
