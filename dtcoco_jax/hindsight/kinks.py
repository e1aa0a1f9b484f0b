"""Where a traced function has kinks, and which of them enter it only through sums and maxima."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ..core import is_linear
from ..tracing import CALLS, bind, equations

_COMPARISONS = ("lt", "le", "gt", "ge")
_KINKS = ("max", "min", "abs", "reduce_max", "reduce_min", "clamp", "sort", "top_k", "sign")
_CONSTANT, _AFFINE, _CURVED = range(3)

Atom = core.Var | core.Literal
Special = Callable[[int, core.JaxprEqn, list[jax.Array]], list[jax.Array] | None]
"""From an operation's position, itself and its operands to its results, or None for its own."""


class Kink(NamedTuple):
    """An operation whose every entry is a maximum of two pieces, or a Euclidean norm."""

    kind: Literal["maximum", "choice", "norm", "curved norm"]
    size: int
    summed: bool
    """It reaches the results through sums, constant factors and other such kinks alone."""
    per_slot: bool
    source: int = -1
    """The position of a choice's test, or of the squares in a norm."""
    axes: tuple[int, ...] = ()
    """Those over which a norm adds its squares."""


class Structure(NamedTuple):
    kinks: dict[int, Kink]
    """By position."""
    per_slot: list[bool]
    """Whether each result depends on the slot."""
    curved: bool
    """Whether anything is not affine once the summed kinks are variables."""
    quadratic: bool
    """Whether all is then at most quadratic."""


def has_kinks(function: Callable[..., Any], *examples: Any) -> bool:
    """Whether a maximum or a comparison rests on the first argument."""
    jaxpr = flattened(function, examples).jaxpr
    degrees = _degrees(jaxpr)
    names = (*_KINKS, *_COMPARISONS)
    return any(
        inner.primitive.name in names
        for each in jaxpr.eqns
        if _degree(degrees, *each.invars)
        for inner in equations(jaxpr.replace(eqns=[each]))
    )


def may_have_kinks(jaxpr: core.Jaxpr) -> bool:
    return any(each.primitive.name in (*_KINKS, "select_n", "sqrt") for each in equations(jaxpr))


def evaluate(traced: Any, inputs: Sequence[jax.Array], special: Special) -> list[jax.Array]:
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(
        zip(
            [*jaxpr.constvars, *jaxpr.invars],
            [*getattr(traced, "consts", ()), *inputs],
            strict=True,
        )
    )

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for position, equation in enumerate(jaxpr.eqns):
        results = special(position, equation, operands := read(equation.invars))
        values.update(zip(equation.outvars, results or bind(equation, *operands), strict=True))
    return read(jaxpr.outvars)


def flattened(function: Callable[..., Any], examples: Any) -> Any:
    """Without calls, and with every minimum, absolute value and reduction as a maximum of two."""

    def plain(_: int, equation: Any, operands: list[Any]) -> Any:
        name = equation.primitive.name
        if name in CALLS:
            body = equation.params[CALLS[name]]
            # Of the functions with a derivative of their own, only a rectifier hides a kink.
            rectifies = {inner.primitive.name for inner in equations(body)} <= {"jit", "max"}
            if rectifies or not name.startswith("custom"):
                return evaluate(body, operands, plain)
        elif name in _AS_MAXIMUM and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            return [_AS_MAXIMUM[name](*operands, axes=equation.params.get("axes"))]
        return None

    traced = jax.make_jaxpr(lambda *given: function(*given))(*examples)
    return jax.make_jaxpr(lambda *given: evaluate(traced, given, plain))(*jax.tree.leaves(examples))


def _largest(x: jax.Array, axes: Any) -> jax.Array:
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, axes))
    while (half := len(rows) // 2) > 0:
        rows = jnp.concatenate([lax.max(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


_AS_MAXIMUM: dict[str, Any] = {
    "abs": lambda x, axes: lax.max(x, -x),
    "min": lambda x, y, axes: -lax.max(lax.neg(x), lax.neg(y)),
    "reduce_max": _largest,
    "reduce_min": lambda x, axes: -_largest(-x, axes),
}


def _degree(degrees: dict[Any, int], *atoms: Any) -> int:
    return max((degrees.get(a, 0) for a in atoms if not isinstance(a, core.Literal)), default=0)


def _is_linear(equation: Any, degrees: dict[Any, int]) -> bool:
    return is_linear(equation, [bool(_degree(degrees, atom)) for atom in equation.invars])


def _degrees(jaxpr: Any) -> dict[Any, int]:
    degrees = {jaxpr.invars[0]: _AFFINE}
    for equation in jaxpr.eqns:
        if (
            degree := _degree(degrees, *equation.invars)
        ) and equation.primitive.name != "stop_gradient":
            degrees |= dict.fromkeys(
                equation.outvars, degree if _is_linear(equation, degrees) else _CURVED
            )
    return degrees


def structure_of(jaxpr: core.Jaxpr, slot_leaves: int) -> Structure:
    """Of a flattened function whose arguments are x, a slot's leaves, and then constants."""
    degrees = _degrees(jaxpr)
    per_slot = set(jaxpr.invars[1 : 1 + slot_leaves])
    for equation in jaxpr.eqns:
        if per_slot.intersection(_variables(equation.invars)):
            per_slot.update(equation.outvars)
    makers = {made: at for at, equation in enumerate(jaxpr.eqns) for made in equation.outvars}
    kinks = {}
    used = set(_variables(jaxpr.outvars))
    bent: set[core.Var] = set()
    curved = False
    quadratic = True
    for position, equation in reversed(list(enumerate(jaxpr.eqns))):
        if not (used.intersection(equation.outvars) and _degree(degrees, *equation.outvars)):
            continue
        varying = [atom for atom in _variables(equation.invars) if _degree(degrees, atom)]
        summed = not bent.intersection(equation.outvars)
        kink = _kink_at(equation, jaxpr, makers, degrees)
        if kink:
            kinks[position] = kink._replace(summed=summed, per_slot=equation.outvars[0] in per_slot)
        in_pieces = kink and kink.kind in ("maximum", "choice")
        linear = _is_linear(equation, degrees)
        if kink and summed and kink.kind == "norm":  # its squares become a cone
            varying = _variables(jaxpr.eqns[kink.source].invars)
            bent.update(varying)
        elif kink and summed and in_pieces:
            varying = _variables(equation.invars[-2:])
        elif not summed or not linear:
            bent.update(varying)
            curved |= not linear
            quadratic &= linear or _multiplies_affine(equation, degrees)
        used.update(varying)
    results = [bool(per_slot.intersection(_variables([atom]))) for atom in jaxpr.outvars]
    return Structure(dict(sorted(kinks.items())), results, curved, quadratic)


def _variables(atoms: Sequence[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _kink_at(
    equation: core.JaxprEqn,
    jaxpr: core.Jaxpr,
    makers: dict[core.Var, int],
    degrees: dict[core.Var, int],
) -> Kink | None:
    def source(of: core.JaxprEqn) -> tuple[int, core.JaxprEqn]:
        """What made the first operand; or `of` itself, if that is an argument."""
        position = makers.get(next(iter(_variables(of.invars[:1])), None), -1)  # type: ignore[arg-type]
        if position < 0:
            return position, of
        maker = jaxpr.eqns[position]
        passes_on = maker.primitive.name in ("broadcast_in_dim", "convert_element_type")
        return source(maker) if passes_on else (position, maker)

    name = equation.primitive.name
    kink = Kink("maximum", _size(equation), summed=False, per_slot=False)
    if name == "max":
        return kink
    if name == "select_n":
        # One of two affine pieces, picked by an affine test, as the pinball loss can be written.
        position, test = source(equation)
        compares = test.primitive.name in _COMPARISONS and _size(test) in (1, kink.size)
        affine = _degree(degrees, *test.invars, *equation.invars[1:]) == _AFFINE
        if compares and affine and _degree(degrees, *test.invars):
            return kink._replace(kind="choice", source=position)
    if name == "sqrt":
        _, total = source(equation)
        position, squares = source(total)
        adds = total.primitive.name == "reduce_sum" and _size(total) == kink.size
        if adds and _is_square(squares) and squares.outvars[0] is total.invars[0]:
            affine = _degree(degrees, squares.invars[0]) == _AFFINE
            kink = kink._replace(kind="norm" if affine else "curved norm")
            return kink._replace(source=position, axes=tuple(total.params["axes"]))
    return None


def _size(equation: core.JaxprEqn) -> int:
    return int(equation.outvars[0].aval.size)  # type: ignore[attr-defined]


def _multiplies_affine(equation: core.JaxprEqn, degrees: dict[core.Var, int]) -> bool:
    product = _is_square(equation) or equation.primitive.name in ("mul", "dot_general")
    return product and _degree(degrees, *equation.invars) == _AFFINE


def _is_square(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    twice = name == "mul" and equation.invars[0] is equation.invars[1]
    return twice or name == "square" or (name == "integer_pow" and equation.params["y"] == 2)
