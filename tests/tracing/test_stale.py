"""A problem reads what its functions read when it is made, whatever JAX has traced before."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc


@pytest.mark.parametrize("form", ["jit", "scan", "loop", "branch", "checkpoint"])
def test_a_traced_inner_function_reads_a_buffer_and_a_number_anew(form):
    buffer, held = np.zeros(1, np.float32), {}

    def inner(x):
        return x + buffer + held["number"]

    def scan_body(x, _):
        return inner(x), None

    def loop_body(_, x):
        return inner(x)

    wrapped = {
        "jit": jax.jit(inner),
        "scan": lambda x: jax.lax.scan(scan_body, x, length=1)[0],
        "loop": lambda x: jax.lax.fori_loop(0, 1, loop_body, x),
        "branch": lambda x: jax.lax.cond(x[0] < 1, inner, jnp.negative, x),
        "checkpoint": jax.checkpoint(inner),
    }[form]
    problems = []
    for value in (1.0, 2.0):
        buffer[:], held["number"] = value, 10 * value
        problems.append(dtc.Problem(lambda x, _: wrapped(x).sum(), None, 0, np.ones(1), np.ones(2)))
    assert [each.loss(each.start, each.slot(0)) for each in problems] == [11, 22]
