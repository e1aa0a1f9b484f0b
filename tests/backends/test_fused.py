"""The fused loop against plain JAX."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from random_programs import STEPS, check_program, fused

from dtcoco_jax.backends.fused import Unsupported
from dtcoco_jax.backends.fused.accepted import PARAMETERS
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
        for operation in (
            lax.div,
            lax.rem,
            lax.shift_left,
            lax.shift_right_logical,
            lax.shift_right_arithmetic,
            lax.max,
        )
    ],
    "long orderings": lambda x, s: (jnp.sort(x), jnp.cumsum(x), lax.top_k(x.round(), 9)),
    "searches": lambda x, s: jnp.interp(x[:9], jnp.sort(s[:20]), s[:20]),
    "systems": lambda x, s: [
        part
        for m in [x[:25].reshape(5, 5) @ x[:25].reshape(5, 5).T + jnp.eye(5)]
        for part in (
            jnp.linalg.cholesky(m),
            jax.grad(lambda m: s[:5] @ jnp.linalg.solve(m[::-1], x[:5]))(m),
            jnp.linalg.slogdet(m[::-1]),
            *(
                lax.linalg.triangular_solve(m, m.T + 1, left_side=left, lower=low, transpose_a=flip)
                for left, low, flip in itertools.product([False, True], repeat=3)
            ),
        )
    ],
    "convolutions": jax.value_and_grad(
        lambda x, s: jnp.sin(
            lax.conv_general_dilated(
                x[:168].reshape(1, 6, 7, 4),
                s[:48].reshape(2, 3, 2, 4),
                (2, 1),
                "SAME",
                rhs_dilation=(1, 2),
                dimension_numbers=("NHWC", "HWIO", "NHWC"),
                feature_group_count=2,
            )
            / 4
        ).sum()
    ),
    "a loop in a branch that is not taken": lambda x, s: lax.cond(
        x[0] > 0, lambda a: lax.while_loop(lambda c: c < 3, lambda c: 2 * c, a), abs, x[0]
    ),
    "nothing varies": lambda x, s: (s.sum(), jnp.int32(3)),
}


def check(function, runs, shared, rtol, atol=0):
    expected = jax.tree.leaves(lax.map(lambda run: function(run, jnp.asarray(shared)), runs))
    for one, other in zip(fused(function, runs, shared), expected, strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        if one.dtype.kind == "f":
            np.testing.assert_allclose(one, other, rtol=rtol, atol=atol)
        else:
            np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_plain_jax(name):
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


def test_the_inverse_error_function_has_all_of_float64s_digits(float64):
    values = np.r_[np.linspace(-1, 1, 101), 1 - np.geomspace(2e-16, 0.1, 50), 1e-300, 2]
    (found,) = fused(lambda x, _: lax.erf_inv(x), values, values[0])
    np.testing.assert_allclose(found, scipy.special.erfinv(values), 2e-15)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(n, marks=[pytest.mark.slow] * bool(n % 3)) for n in range(len(STEPS) // 4 + 1)],
)
def test_a_random_program_with_every_kind_of_step_equals_plain_jax(seed):
    check_program(seed, list(STEPS)[seed :: len(STEPS) // 4 + 1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 116))
def test_a_random_program_equals_plain_jax(seed):
    check_program(seed)


@pytest.mark.parametrize(
    ("function", "lacking"),
    [
        (lambda x: x.at[0].apply(jax.nn.relu), r"\.at\[\]\.apply"),
        (lambda x: jnp.linalg.eigvalsh(x.reshape(2, 2)), "the operation eigh"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST), "exp with this accuracy"),
        (lambda x: lax.dot(x, x, precision="BF16_BF16_F32"), "with this precision"),
    ],
)
def test_what_it_lacks_is_named_unless_the_result_is_not_used(function, lacking):
    runs = np.ones((2, 4), "f")
    with pytest.raises(Unsupported, match=lacking):
        fused(lambda x, _: function(x), runs, runs[0])
    np.testing.assert_array_equal(fused(lambda x, _: (function(x), -x)[1], runs, runs[0]), [-runs])


@pytest.mark.parametrize("name", ["reduce_sum", "cumsum", "jit", "while"])
def test_a_parameter_that_it_has_never_seen_is_refused(name, monkeypatch):
    monkeypatch.setitem(PARAMETERS, name, PARAMETERS[name][1:])
    with pytest.raises(Unsupported, match=f"{name} with the parameter"):
        fused(
            lambda x, s: looping(jnp.cumsum(x), s)[0].sum(), np.ones((2, 4), "f"), np.ones(1, "f")
        )
