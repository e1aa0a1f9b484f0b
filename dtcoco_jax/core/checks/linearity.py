"""Which parts of a state the decisions drive, and whether `evolve` is affine in them.

It is proved from the traced operations. Slopes would not do: floor, sign and stop_gradient have
constant ones.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from ...tracing import CALLS, carry_of, programs

if TYPE_CHECKING:
    from ..problem import Problem

_LINEAR_IN_ALL = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type"}
    | {"broadcast_in_dim", "concatenate", "copy", "copy_p", "pad", "reshape", "rev", "slice"}
    | {"split", "squeeze", "stack", "tile", "transpose", "unstack"}
)
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
_LINEAR_IN_SOME = {
    "div": (0,),
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter-add": (0, 2),
    "scatter-sub": (0, 2),
    "triangular_solve": (1,),
}
_USUAL_NAMES = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "a comparison"),
    **dict.fromkeys(("max", "min", "clamp"), "a maximum, a minimum or a clip"),
    **dict.fromkeys(_PRODUCTS, "a product of two such terms"),
    **dict.fromkeys(("integer_pow", "square", "pow"), "a power"),
    "convert_element_type": "a conversion that rounds",
    "custom_jvp_call": "a function with its own derivative, such as relu,",
    "custom_vjp_call": "a function with its own derivative",
}


class Drive(NamedTuple):
    driven: tuple[bool, ...]
    """For each leaf of the state. The others are like a clock, and may evolve in any way."""
    obstacle: str
    """Why `evolve` is not affine in x and the driven leaves; empty if it is."""


class _Degree(NamedTuple):
    level: int
    cause: str = ""
    """The first operation that is not linear."""


_CONSTANT = _Degree(0)
_AFFINE = _Degree(1)


def is_linear(equation: core.JaxprEqn, varying: Sequence[bool]) -> bool:
    """Whether an operation is affine in the marked operands together."""
    name = equation.primitive.name
    dtype = equation.outvars[0].aval.dtype if equation.outvars else bool  # type: ignore[attr-defined]
    if not jnp.issubdtype(dtype, jnp.floating) or jnp.finfo(dtype).bits < 32:
        return False
    marked = {at for at, flag in enumerate(varying) if flag}
    if name in _PRODUCTS:
        return len(marked) < 2
    if name == "select_n":
        return 0 not in marked
    if name == "scatter":
        return 1 not in marked and equation.params["update_jaxpr"] is None
    if name == "custom_linear_solve":
        return min(marked, default=len(varying)) >= sum(equation.params["const_lengths"])
    return name in _LINEAR_IN_ALL or marked <= set(_LINEAR_IN_SOME.get(name, ()))


def drive_of(problem: "Problem") -> Drive:
    """Of a staged problem with a state."""
    (program,) = programs(problem.evolve)
    state = [_CONSTANT] * len(jax.tree.leaves(problem.state))
    data = [_CONSTANT] * (len(program.jaxpr.invars) - 1 - len(state))
    state = _settled(program.jaxpr, [_AFFINE, *data], state, [])
    cause = max(state, default=_CONSTANT).cause
    name = _USUAL_NAMES.get(cause, cause)
    obstacle = cause and f"evolve is not affine: it applies {name} to x or to what x drives"
    return Drive(tuple(each != _CONSTANT for each in state), obstacle)


def _settled(
    body: core.Jaxpr, before: list[_Degree], carried: list[_Degree], after: list[_Degree]
) -> list[_Degree]:
    """A loop's results after any number of rounds. They start with what it carries."""
    while True:
        results = _degrees(body, [*before, *carried, *after])
        pairs = zip(carried, results, strict=False)
        raised = [new if new.level > old.level else old for old, new in pairs]
        if raised == carried:
            return [*carried, *results[len(carried) :]]
        carried = raised


def _degrees(body: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[_Degree]) -> list[_Degree]:
    jaxpr = getattr(body, "jaxpr", body)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: core.Var | core.Literal) -> _Degree:
        return _CONSTANT if isinstance(atom, core.Literal) else known.get(atom, _CONSTANT)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if any(each.level for each in operands):
            known.update(zip(equation.outvars, _results(equation, operands), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: core.JaxprEqn, operands: list[_Degree]) -> list[_Degree]:
    name = equation.primitive.name
    settings = equation.params
    # A derivative of the user's own need not be that of the operations inside.
    if name in CALLS and not name.startswith("custom"):
        return _degrees(settings[CALLS[name]], operands)
    if name == "cond" and operands[0] == _CONSTANT:
        branches = (_degrees(each, operands[1:]) for each in settings["branches"])
        return [max(each) for each in zip(*branches, strict=True)]
    if name == "scan":
        carry = carry_of(equation)
        before = operands[: carry.start]
        return _settled(settings["jaxpr"], before, operands[carry], operands[carry.stop :])
    highest = max(operands)
    if highest == _AFFINE and not is_linear(equation, [bool(each.level) for each in operands]):
        highest = _Degree(2, name)
    return [highest] * len(equation.outvars)
