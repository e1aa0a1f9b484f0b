"""A loss with its kinks rounded, and how far below the true loss its tangent passes.

For any w in [0, 1], max(a, b) ≥ w a + (1 - w) b. A rounded maximum has the slope of that mix, for
the w that it chooses. So if a maximum enters the loss only through sums and other maxima, with a
factor that is not negative, the tangent of the mixes lies below the loss everywhere.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ..tracing import CALLS, bind, equations, stage

_MOVES = frozenset(("broadcast_in_dim", "concatenate", "copy", "copy_p", "pad", "reshape", "rev"))
_MOVES |= {"convert_element_type", "slice", "split", "squeeze", "stack", "transpose", "unstack"}
_SUMS = _MOVES | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "gather", "dynamic_slice"}
_COMPARISONS = ("lt", "le", "gt", "ge")
_KINKS = ("max", "min", "abs", "reduce_max", "reduce_min", "clamp", "sort", "top_k", "sign")
_CONSTANT, _AFFINE, _CURVED = range(3)


def has_kinks(function: Callable[..., Any], *examples: Any) -> bool:
    """Whether a maximum or a comparison rests on the first argument."""
    jaxpr = _flattened(function, examples).jaxpr
    degrees, names = _degrees(jaxpr), (*_KINKS, *_COMPARISONS)
    return any(
        inner.primitive.name in names
        for each in jaxpr.eqns
        if _degree(degrees, *each.invars)
        for inner in equations(jaxpr.replace(eqns=[each]))
    )


def softened(loss: Any, point: Any, slot: Any) -> tuple[Any, Any, int]:
    """The loss with smooth slopes, its blur, and how many kinks it has; or None, None and 1.

    Both functions take x, the slot and a softness: about what each kink may add to the blur.
    """
    if not any(
        e.primitive.name in (*_KINKS, "select_n", "sqrt") for e in equations(loss.func.jaxpr)
    ):
        return None, None, 1
    traced = _flattened(loss, (point, slot))
    kinks = _Kinks(traced)
    if not kinks.soft:
        return None, None, 1

    def smooth(x: jax.Array, slot: Any, softness: jax.Array) -> jax.Array:
        rounded = kinks.rounded(x, slot, softness)[0]
        return lax.stop_gradient(loss(x, slot)) + (rounded - lax.stop_gradient(rounded))

    def blur(x: jax.Array, slot: Any, softness: jax.Array) -> jax.Array:
        weights = kinks.rounded(x, slot, softness)[1]
        mixed, factors = kinks.mixed(x, slot, weights)
        concave = jnp.any(jnp.array([jnp.any(each < 0) for each in factors.values()]))
        return jnp.where(concave, np.inf, jnp.maximum(loss(x, slot) - mixed, 0))

    examples = (point, slot, jax.ShapeDtypeStruct((), point.dtype))
    count = sum(traced.jaxpr.eqns[at].outvars[0].aval.size for at in kinks.soft)
    return stage(smooth, *examples), stage(blur, *examples), count


def _evaluate(traced: Any, inputs: Any, special: Callable[..., Any]) -> list[Any]:
    """`special(position, equation, operands)` gives an operation's results, or None for its own."""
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


def _flattened(function: Callable[..., Any], examples: Any) -> Any:
    """Without calls, and with every minimum, absolute value and reduction as a maximum of two."""

    def plain(_: int, equation: Any, operands: list[Any]) -> Any:
        name = equation.primitive.name
        if name in CALLS:
            body = equation.params[CALLS[name]]
            # Of the functions with a derivative of their own, only a rectifier hides a kink.
            if not name.startswith("custom") or {e.primitive.name for e in equations(body)} <= {
                "jit",
                "max",
            }:
                return _evaluate(body, operands, plain)
        elif name in _AS_MAXIMUM and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            return [_AS_MAXIMUM[name](*operands, axes=equation.params.get("axes"))]
        return None

    traced = jax.make_jaxpr(lambda *given: function(*given))(*examples)
    return jax.make_jaxpr(lambda *given: _evaluate(traced, given, plain))(
        *jax.tree.leaves(examples)
    )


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
    name, varying = equation.primitive.name, [bool(_degree(degrees, a)) for a in equation.invars]
    if name in ("mul", "dot_general"):
        return sum(varying) < 2
    if name in ("div", "gather", "dynamic_slice"):
        return not any(varying[1:])
    if name == "select_n":
        return not varying[0]
    return name in _SUMS and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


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


class _Kinks:
    """The kinks that rest on x. Those that are `soft` can be rounded."""

    def __init__(self, traced: Any) -> None:
        self._traced, jaxpr = traced, traced.jaxpr
        degrees, sources = _degrees(jaxpr), {v: each for each in jaxpr.eqns for v in each.outvars}
        self.all, self.soft, used, bent = list[int](), set[int](), set(jaxpr.outvars), set[Any]()
        for position, equation in reversed(list(enumerate(jaxpr.eqns))):
            varying = [atom for atom in equation.invars if _degree(degrees, atom)]
            if not (used & {*equation.outvars} and _degree(degrees, *equation.outvars)):
                continue
            name, summed = equation.primitive.name, not bent & {*equation.outvars}
            used.update(varying)
            if (
                name == "max"
                or _is_choice(equation, sources, degrees)
                or _is_norm(equation, sources)
            ):
                self.all.append(position)
                self.soft.update([position] * summed)
            if not summed or not (
                _is_linear(equation, degrees) or (name == "max" and position in self.soft)
            ):
                bent.update(varying)

    def rounded(
        self, x: jax.Array, slot: Any, softness: jax.Array
    ) -> tuple[jax.Array, dict[int, Any]]:
        """The smooth loss, and each soft kink's w."""
        factors = lax.stop_gradient(self.mixed(x, slot, dict.fromkeys(self.soft, 0.5))[1])
        weights = {}

        def round_off(position: int, sign: Any, first: Any, second: Any) -> Any:
            width = softness / jnp.maximum(abs(factors[position]), 1e-30) + 1e-150
            if second is None:  # a norm, of which this is the square
                weights[position] = jnp.sqrt(first / (first + width**2))
                return jnp.sqrt(first + width**2)
            reach = jnp.sqrt((first - second) ** 2 + width**2)
            weights[position] = (1 + sign * (first - second) / reach) / 2
            return (first + second + sign * reach) / 2

        return self._with(x, slot, self.soft, round_off), weights

    def mixed(self, x: jax.Array, slot: Any, weights: dict[int, Any]) -> tuple[jax.Array, Any]:
        """The loss with these mixes for the soft kinks, and each kink's factor in it."""

        def mix(shifts: dict[int, Any], position: int, sign: Any, first: Any, second: Any) -> Any:
            if second is None:
                return weights.get(position, 1) * jnp.sqrt(first) + shifts[position]
            weight = weights.get(position, sign * (first - second) >= 0)
            return weight * first + (1 - weight) * second + sign * shifts[position]

        results = {at: self._traced.jaxpr.eqns[at].outvars[0].aval for at in self.all}
        shifts = {at: jnp.zeros(aval.shape, aval.dtype) for at, aval in results.items()}
        return jax.value_and_grad(lambda s: self._with(x, slot, self.all, partial(mix, s)))(shifts)

    def _with(self, x: jax.Array, slot: Any, kinks: Any, change: Callable[..., Any]) -> Any:
        def special(position: int, equation: Any, operands: list[Any]) -> Any:
            if position not in kinks:
                return None
            sign, pair = 1.0, [*operands, None][:2]
            if equation.primitive.name == "select_n":  # a maximum or a minimum, as its choice shows
                sign, pair = (
                    jnp.where(lax.select_n(*operands) >= lax.max(*operands[1:]), 1.0, -1.0),  # type: ignore[assignment]
                    operands[1:],
                )
            return [change(position, sign, *pair).astype(equation.outvars[0].aval.dtype)]

        return _evaluate(self._traced, [x, *jax.tree.leaves(slot)], special)[0]


def _source(atom: Any, sources: dict[Any, Any]) -> Any:
    found = None if isinstance(atom, core.Literal) else sources.get(atom)
    passes_on = found and found.primitive.name in ("broadcast_in_dim", "convert_element_type")
    return _source(found.invars[0], sources) if found and passes_on else found


def _is_choice(equation: Any, sources: dict[Any, Any], degrees: dict[Any, int]) -> bool:
    """Whether it picks one of two affine pieces by an affine test, as the pinball loss can."""
    test = equation.primitive.name == "select_n" and _source(equation.invars[0], sources)
    if not test or test.primitive.name not in _COMPARISONS or not _degree(degrees, *test.invars):
        return False
    return _degree(degrees, *test.invars, *equation.invars[1:]) == _AFFINE


def _is_norm(equation: Any, sources: dict[Any, Any]) -> bool:
    summed = equation.primitive.name == "sqrt" and _source(equation.invars[0], sources)
    squared = (
        summed and summed.primitive.name == "reduce_sum" and _source(summed.invars[0], sources)
    )
    name = squared and squared.primitive.name
    twice = name == "mul" and squared.invars[0] is squared.invars[1]
    return bool(twice or name == "square" or (name == "integer_pow" and squared.params["y"] == 2))
