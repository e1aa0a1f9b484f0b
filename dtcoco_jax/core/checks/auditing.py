"""Finding what JAX gets wrong without a word: bad indices, wrapped integers and frozen draws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ...errors import InputError
from ...tracing import CALLS, bind, digest, equations, is_traced, precision, programs, with_keys

INT32_LIMIT = 2**31
_TRACINGS = 3
_MOST_SLOTS = 2**18
"""Of a longer horizon, the first and the last slots are tried, and a sample of the others."""
_ARITHMETIC = ("add", "sub", "mul", "integer_pow", "square", "reduce_sum", "cumsum", "dot_general")
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}
_SKIPPING = ContextVar("skipping the audit", default=False)


@contextmanager
def unaudited() -> Iterator[None]:
    """For problems that are known to be sound. It also decorates a function."""
    token = _SKIPPING.set(True)
    try:
        yield
    finally:
        _SKIPPING.reset(token)


def audit(stage: Callable[[], Any]) -> None:
    """`stage()` traces the problem afresh. Under a JAX transformation there is nothing to see."""
    if _SKIPPING.get() or is_traced(jnp.zeros(())) or is_traced(problem := stage()):
        return
    for _ in range(_TRACINGS - 1):
        again = stage()
        for (name, part), other in zip(
            _parts(problem).items(), _parts(again).values(), strict=True
        ):
            if callable(part) and digest(part) != digest(other):
                raise InputError(
                    f"{name} gives other numbers at each call, as a NumPy random draw does. JAX "
                    "calls it once, so one draw would be frozen into every slot. Draw all slots "
                    "beforehand, or use jax.random.fold_in(key, t)."
                )
    refuse_wrapped_integers(problem, stage)
    refuse_silent_faults(problem)


def refuse_wrapped_integers(problem: Any, stage: Callable[[], Any]) -> None:
    """Outside float64 mode JAX cuts an int64 to 32 bits, so `stage()` is tried in that mode too."""
    narrow = [array for array in _constants(problem) if array.dtype == np.int32]
    if not narrow or jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return
    try:
        with precision(float64=True), unaudited():
            wide = [np.asarray(array) for array in _constants(stage()) if array.dtype == np.int64]
    except (InputError, TypeError):
        return  # it is written for float32 alone
    for array in wide:
        largest = np.abs(array).max(initial=0)
        if largest >= INT32_LIMIT and any(np.array_equal(array.astype("i4"), a) for a in narrow):
            raise InputError(
                f"The problem holds the whole number {largest:,}, which wraps around in JAX's "
                "32-bit integers. Convert its array with .astype(float), or work in float64."
            )


def refuse_silent_faults(problem: Any) -> None:
    """Try a staged problem with each suspect result disturbed, to see if any output rests on it."""
    if not any(_fault(e) for program in programs(problem) for e in equations(program.jaxpr)):
        return
    horizon, third = problem.horizon, _MOST_SLOTS // 3
    indices = np.arange(min(horizon, _MOST_SLOTS), dtype=np.int32)
    if horizon > _MOST_SLOTS:
        indices[third:] = np.sort(np.random.default_rng(0).integers(third, horizon, 2 * third + 1))
        indices[-third:] = np.arange(horizon - third, horizon)
    for fault, message in (
        (
            "index",
            "reads past the end of an array, where JAX silently repeats the last entry. Give the "
            "data a row for each slot of the horizon, and keep indices into x below {size}. To "
            "repeat on purpose, use jnp.minimum on the index.",
        ),
        ("overflow", "overflows a 32-bit integer. Convert the numbers with .astype(float)."),
    ):
        affected = np.asarray(_affected(fault, problem, indices))
        if affected.any():
            row, column = np.unravel_index(affected.argmax(), affected.shape)
            raise InputError(
                f"In slot {indices[row] + 1}, {list(_parts(problem))[column]} "
                + message.format(size=len(problem.lower))
            )


def _parts(problem: Any) -> dict[str, Any]:
    functions = problem.functions | ({"evolve": problem.evolve} if problem.evolve else {})
    return {"slots": problem.slots} | dict(
        sorted(functions.items(), key=lambda item: (item[0] != "loss", item[0]))
    )


def _constants(problem: Any) -> list[Any]:
    found = jax.tree.leaves(problem)
    for program in programs(problem):
        for equation in equations(program.jaxpr):
            found += [atom.val for atom in equation.invars if isinstance(atom, core.Literal)]
            found += getattr(equation.params.get("jaxpr"), "consts", [])
    return [array for array in found if hasattr(array, "dtype")]


def _fault(equation: Any) -> str | None:
    name = equation.primitive.name
    if name == "dynamic_slice":
        return "index"
    if name == "gather":  # any other mode is the user's own choice
        return "index" if equation.params["mode"].name == "PROMISE_IN_BOUNDS" else None
    if name in _ARITHMETIC and equation.outvars[0].aval.dtype == np.int32:
        return "overflow"
    return None


@partial(jax.jit, static_argnums=0)
def _affected(fault: str, problem: Any, indices: jax.Array) -> jax.Array:
    """For each slot, whether the fault changes its data and each of its functions."""
    if not any(_fault(e) == fault for each in programs(problem) for e in equations(each.jaxpr)):
        return jnp.zeros((len(indices), len(_parts(problem))), bool)
    point = problem.inner_point()

    def changes(function: Any, *arguments: Any) -> jax.Array:
        if not callable(function):
            return jnp.asarray(False)
        jaxpr = function.func.jaxpr
        captured = with_keys(function.args[0], [each.aval for each in jaxpr.constvars])
        inputs = (jaxpr, captured, jax.tree.leaves(arguments))
        pairs = zip(_evaluate(fault, 0, *inputs), _evaluate(fault, 1, *inputs), strict=True)
        differs = [jnp.any(_differs(plain, disturbed)) for plain, disturbed in pairs]
        return jnp.any(jnp.asarray(differs, bool))

    def one(index: jax.Array) -> jax.Array:
        slot = problem.slot(index)
        slots, *of_x = _parts(problem).values()
        return jnp.stack([changes(slots, index), *(changes(each, point, slot) for each in of_x)])

    return jax.lax.map(one, indices)  # type: ignore[no-any-return]


def _differs(plain: jax.Array, disturbed: jax.Array) -> jax.Array:
    if not jnp.issubdtype(plain.dtype, jnp.floating):
        return plain != disturbed
    # The two copies may be compiled differently, and so round differently.
    return jnp.abs(plain - disturbed) > 1e-5 * (jnp.abs(plain) + jnp.abs(disturbed))


def _evaluate(fault: str, shift: int, jaxpr: Any, constants: Any, inputs: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    def call(body: Any, *arguments: Any) -> list[Any]:
        inner = getattr(body, "jaxpr", body)
        return _evaluate(fault, shift, inner, getattr(body, "consts", ()), arguments)

    def rewritten(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(rewritten, body))
        return jax.make_jaxpr(partial(call, body))(*body.in_avals)

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name in CALLS:
            results = call(equation.params[CALLS[name]], *operands)
        else:
            bodies = {key: rewritten(equation.params[key]) for key in _BODIES.get(name, ())}
            results = bind(equation, *operands, **bodies)
        if _fault(equation) == fault and not jnp.issubdtype(results[0].dtype, jax.dtypes.prng_key):
            moved = results[0] + shift * (jnp.abs(results[0]) + 1)
            suspect = _is_faulty(equation, [jnp.asarray(operand) for operand in operands])
            results = [jnp.where(suspect, moved.astype(results[0].dtype), results[0])]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _is_faulty(equation: Any, operands: list[jax.Array]) -> jax.Array:
    name, (array, *indices) = equation.primitive.name, operands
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
