import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.core.problem import staged


def make(**changes):
    arguments = {
        "loss": lambda x, slot: jnp.sum((x - slot) ** 2),
        "constraint": lambda x, slot: x - 0.5,
        "lower": np.zeros(2),
        "upper": np.ones(2),
        "slots": np.ones((8, 2)),
    }
    return dtc.Problem(**arguments | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": [0, 2]}, "index 1.*reversed"),
        ({"upper": [1, np.inf]}, "not finite"),
        ({"upper": np.ones(3)}, "one shape"),
        ({"initial": [0, 3]}, "initial point"),
        ({"slots": np.ones((8, 3))}, r"loss\(x, slot\) failed"),
        ({"slots": {"a": np.ones(8), "b": np.ones(7)}}, "first axis"),
        ({"slots": lambda t: t}, "horizon="),
        ({"horizon": 9}, "holds only 8"),
        ({"loss": lambda x, slot: x}, "scalar"),
        ({"constraint": lambda x, slot: x.sum()}, r"shape \(C,\)"),
        ({"constants": {"Beta": 1}}, "Did you mean 'beta'"),
        ({"affine": True, "constraint": lambda x, slot: x**2}, "not affine"),
        ({"affine": True, "constraint": lambda x, slot: jnp.abs(x - 0.99)}, "not affine"),
        ({"affine": True, "constraint": lambda x, slot: x + 1e-4 * x**2}, "not affine"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(dtc.InputError, match=message):
        make(**changes)


def test_curvature_in_one_slot_breaks_the_affine_promise():
    curve = np.zeros(5000)
    arguments = {"constraint": lambda x, slot: slot * x**2 + x, "slots": curve, "affine": True}
    assert make(**arguments).affine
    curve[3210] = 1
    with pytest.raises(dtc.InputError, match="slot 3211"):
        make(**arguments)


def test_the_affine_promise_is_checked_under_jit():
    def build(slots):
        return make(slots=slots, constraint=lambda x, slot: slot * x**2, affine=True).lower

    with pytest.raises(dtc.InputError, match="affine=False"):
        jax.jit(build)(jnp.ones((8, 2)))


def test_the_default_start_is_the_point_nearest_to_zero():
    np.testing.assert_array_equal(make(lower=[2, -3], upper=[4, -1]).start, [2, -1])


def test_staging_joins_closures_only_if_they_compute_alike():
    def form(scale, inner):
        hidden = jax.jit(lambda x: jnp.sum(inner * x))
        return jax.tree.structure(staged(make(loss=lambda x, slot: scale * hidden(x))))

    def closed_over(weights):
        return jax.tree.structure(staged(make(loss=lambda x, slot: jnp.sum(weights * x))))

    assert closed_over(np.ones(2)) == closed_over(np.zeros(2))
    assert form(1.0, np.ones(2)) != form(2.0, np.ones(2))
    problems = [staged(make(loss=lambda x, _, w=w: jax.jit(lambda y: w @ y)(x))) for w in np.eye(2)]
    evaluate = jax.jit(lambda p: p.loss(jnp.array([3.0, 4.0]), p.slot(0)))
    assert [evaluate(problem) for problem in problems] == [3, 4]
