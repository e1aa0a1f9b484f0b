"""Indices past an array's end and integers that overflow, both of which JAX lets pass.

A function is evaluated twice, once with each suspect result disturbed. If the two differ, its
output rests on the fault. An index that is masked afterwards is thus allowed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import Partial

from ...errors import InputError
from ...tracing import CALLS, Tree, bind, equations, hoist, is_key, programs, reached, with_keys

if TYPE_CHECKING:
    from ..problem import Problem

Fault = Literal["index", "overflow"]
INT32_LIMIT = 2**31
_MOST_SLOTS = 2**18
"""Of a longer horizon, the first and the last slots are tried, and a sample of the others."""
_ARITHMETIC = ("add", "sub", "mul", "integer_pow", "square", "reduce_sum", "cumsum", "dot_general")
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}
_MESSAGES: dict[Fault, str] = {
    "index": "reads past the end of an array, where JAX silently repeats the last entry. Give the "
    "data a row for each slot of the horizon, and keep indices into x below {size}. To repeat on "
    "purpose, use jnp.minimum on the index.",
    "overflow": "overflows a 32-bit integer. Convert the numbers with .astype(float).",
}


def named_parts(problem: "Problem") -> dict[str, Any]:
    """Its input, and then all that takes (x, slot)."""
    evolve = {"evolve": problem.evolve} if problem.evolve else {}
    return {"slots": problem.slots} | problem.functions | evolve


def refuse_silent_faults(problem: "Problem") -> None:
    """Tries a staged problem at one point in every slot."""
    for fault, message in _MESSAGES.items():
        if not _may_have(fault, named_parts(problem)):
            continue
        steered = tuple(_steered_leaves(problem))
        indices = _slots_to_try(problem.horizon, every=not all(steered))
        affected = np.asarray(_affected(fault, steered, problem, indices))
        if affected.any():
            row, column = np.unravel_index(affected.argmax(), affected.shape)
            advice = message.format(size=len(problem.lower))
            raise InputError(
                f"In slot {indices[row] + 1}, {list(named_parts(problem))[column]} {advice}"
            )


def is_indexed_by_decisions(problem: "Problem") -> bool:
    """Whether a staged problem reads an array at a place that earlier decisions have moved."""
    steered = _steered_leaves(problem)
    found = []

    def visit(equation: core.JaxprEqn, operands: list[bool]) -> None:
        found.append(_fault(equation) == "index" and any(operands[1:]))

    for program in programs([problem.functions, problem.evolve]):
        others = len(program.jaxpr.invars) - len(steered)
        reached(program.jaxpr, [False] * others + steered, visit)
    return any(found)


def guarded_loss(functions: Sequence[Callable[..., Tree]], x: jax.Array, slot: Tree) -> jax.Array:
    """The first of `functions`; but NaN, which flags the run, if any reads past an array's end."""
    fixed = jax.lax.stop_gradient((x, slot))
    faults = [_rests_on("index", hoist(function, *fixed), *fixed) for function in functions]
    return jnp.where(jnp.any(jnp.stack(faults)), np.nan, functions[0](x, slot))


def _steered_leaves(problem: "Problem") -> list[bool]:
    """For each leaf of the state, whether decisions move it. The others are like a clock."""
    steered = [False] * len(jax.tree.leaves(problem.state))
    for program in programs(problem.evolve):
        data = [False] * (len(program.jaxpr.invars) - 1 - len(steered))
        for _ in range(len(steered)):
            steered = reached(program.jaxpr, [True, *data, *steered])
    return steered


def _slots_to_try(horizon: int, every: bool) -> np.ndarray:
    if every or horizon <= _MOST_SLOTS:
        return np.arange(horizon, dtype=np.int32)
    third = _MOST_SLOTS // 3
    sample = np.sort(np.random.default_rng(0).integers(third, horizon - third, third))
    return np.r_[:third, sample, horizon - third : horizon].astype(np.int32)


def _may_have(fault: Fault, functions: Tree) -> bool:
    operations = (each for program in programs(functions) for each in equations(program.jaxpr))
    return any(_fault(operation) == fault for operation in operations)


def _fault(equation: core.JaxprEqn) -> Fault | None:
    name = equation.primitive.name
    if name == "dynamic_slice":
        return "index"
    if name == "gather":  # any other mode is the user's own choice
        return "index" if equation.params["mode"].name == "PROMISE_IN_BOUNDS" else None
    if name in _ARITHMETIC and equation.outvars[0].aval.dtype == np.int32:  # type: ignore[attr-defined]
        return "overflow"
    return None


@partial(jax.jit, static_argnums=(0, 1))
def _affected(
    fault: Fault, steered: tuple[bool, ...], problem: "Problem", indices: jax.Array
) -> jax.Array:
    """For each slot, whether the fault changes each of `named_parts`.

    What decisions move is held at its first value, since one point's path is no run's.
    """
    point = problem.inner_point()
    slots, *functions = named_parts(problem).values()

    def one(state: Tree, index: jax.Array) -> tuple[Tree, jax.Array]:
        slot = problem._with_state(problem._data(index), state)
        found = [_rests_on(fault, slots, index) if callable(slots) else jnp.asarray(False)]
        found += [_rests_on(fault, function, point, slot) for function in functions]
        if problem.evolve:
            is_held = jax.tree.unflatten(jax.tree.structure(state), steered)
            following = problem.evolve(point, slot)
            state = jax.tree.map(
                lambda held, old, new: old if held else new, is_held, state, following
            )
        return state, jnp.stack(found)

    return jax.lax.scan(one, problem.state, indices)[1]


def _rests_on(fault: Fault, function: Partial, *arguments: Tree) -> jax.Array:
    (program,) = programs(function)
    if not _may_have(fault, function):
        return jnp.asarray(False)
    captured = with_keys(function.args[0], [each.aval for each in program.jaxpr.constvars])
    inputs = (program.jaxpr, captured, jax.tree.leaves(arguments))
    pairs = zip(_evaluate(fault, 0, *inputs), _evaluate(fault, 1, *inputs), strict=True)
    return jnp.any(jnp.asarray([jnp.any(_differs(*pair)) for pair in pairs], bool))


def _differs(plain: jax.Array, disturbed: jax.Array) -> jax.Array:
    if not jnp.issubdtype(plain.dtype, jnp.floating):
        return plain != disturbed
    # The two copies may be compiled differently, and so round differently.
    return jnp.abs(plain - disturbed) > 1e-5 * (jnp.abs(plain) + jnp.abs(disturbed))


def _evaluate(
    fault: Fault, shift: int, jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]
) -> list[jax.Array]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atoms: Sequence[core.Var | core.Literal]) -> list[jax.Array]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    def call(body: Any, *arguments: jax.Array) -> list[jax.Array]:
        inner = getattr(body, "jaxpr", body)
        return _evaluate(fault, shift, inner, getattr(body, "consts", ()), arguments)

    def rewritten(body: Any) -> object:
        if isinstance(body, tuple):
            return tuple(map(rewritten, body))
        return jax.make_jaxpr(partial(call, body))(*body.in_avals)

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = read(equation.invars)
        if name in CALLS:
            results = call(equation.params[CALLS[name]], *operands)
        else:
            inner = {key: rewritten(equation.params[key]) for key in _BODIES.get(name, ())}
            results = bind(equation, *operands, **inner)
        if _fault(equation) == fault and not is_key(results[0].dtype):
            moved = results[0] + shift * (jnp.abs(results[0]) + 1)
            suspect = _is_faulty(equation, [jnp.asarray(operand) for operand in operands])
            results = [jnp.where(suspect, moved.astype(results[0].dtype), results[0])]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _is_faulty(equation: core.JaxprEqn, operands: list[jax.Array]) -> jax.Array:
    name = equation.primitive.name
    array, *indices = operands
    if name == "dynamic_slice":
        ranges = zip(indices, array.shape, equation.params["slice_sizes"], strict=True)
        outside = [(start < 0) | (start > length - size) for start, length, size in ranges]
        return jnp.any(jnp.asarray(outside, bool))
    if name == "gather":
        filling = {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        return bind(equation, jnp.zeros(array.shape, bool), *indices, **filling)[0]
    floats = {"preferred_element_type": np.dtype("f4")} if name == "dot_general" else {}
    exact = bind(equation, *(operand.astype(np.float32) for operand in operands), **floats)[0]
    return jnp.abs(exact) > float(INT32_LIMIT)
