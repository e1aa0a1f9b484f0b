"""Branches, scans and batched loops, as plain `while` loops and selections."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from ....tracing import carry_of, equations


def _cond(equation: Any, which: jax.Array, *operands: Any) -> list[jax.Array]:
    def taken(number: int, branch: Any) -> Any:
        if not any(each.primitive.name == "while" for each in equations(branch)):
            return jaxpr_as_fun(branch)(*operands)
        # A loop in a branch that is not taken might never end.
        blank = [jnp.zeros(aval.shape, aval.dtype) for aval in branch.out_avals]
        return lax.while_loop(
            lambda state: state[0],
            lambda _: (np.False_, jaxpr_as_fun(branch)(*operands)),  # type: ignore[arg-type,return-value]
            (which == number, blank),
        )[1]

    if equation.params.get("branches_platforms"):  # the last serves the CPU and the GPU
        return jaxpr_as_fun(equation.params["branches"][-1])(*operands)  # type: ignore[no-any-return]
    results = [taken(*each) for each in enumerate(equation.params["branches"])]
    return [lax.select_n(which, *cases) for cases in zip(*results, strict=True)]


def _batched_while(equation: Any, *operands: Any) -> Any:
    """`vmap` leaves a test for each entry of the leading axes. Those that are done stand still."""
    params = equation.params
    split, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: Any) -> Any:
        return jaxpr_as_fun(params["cond_jaxpr"])(*operands[:split], *carry)[0]

    def step(carry: Any) -> Any:
        flags, stepped = going(carry), jaxpr_as_fun(params["body_jaxpr"])
        return [
            lax.select(lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)), new, old)
            for new, old in zip(stepped(*operands[split:start], *carry), carry, strict=True)
        ]

    return lax.while_loop(lambda carry: going(carry).any(), step, list(operands[start:]))


def _scan(equation: Any, *operands: Any) -> list[jax.Array]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    outputs = list(zip(equation.outvars, body.out_avals, strict=True))
    stacks = [jnp.zeros(v.aval.shape, a.dtype) for v, a in outputs if v.aval.ndim > a.ndim]
    carried = len(outputs) - len(stacks)
    end = carry_of(equation).stop

    def step(state: Any) -> Any:
        count, carry, stacks = state
        at = length - 1 - count if equation.params["reverse"] else count
        rows = [lax.dynamic_index_in_dim(each, at, 0, False) for each in operands[end:]]
        results = jaxpr_as_fun(body)(*operands[: end - carried], *carry, *rows)
        pairs = zip(stacks, results[carried:], strict=True)
        stacks = [lax.dynamic_update_index_in_dim(*pair, at, 0) for pair in pairs]
        return count + 1, results[:carried], stacks

    first = (np.int32(0), list(operands[end - carried : end]), stacks)
    _, carry, stacks = (
        lax.while_loop(lambda state: state[0] < length, step, first) if length else first
    )
    return [*carry, *stacks]


def _expand(equation: Any, *operands: Any) -> Any:
    """JAX lowers a high-level operation, such as `searchsorted`, by this same call."""
    operation = equation.params["_prim"]
    return jax.tree.leaves(operation.expand(*jax.tree.unflatten(operation.in_tree, operands)))


REWRITES = {"cond": _cond, "while": _batched_while, "scan": _scan, "call_hi_primitive": _expand}
