"""A sequence of convex losses and long-term constraints over a box."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..errors import InputError, require_choice
from ..tracing import equations, is_traced, programs, shapes_of, stage
from .affinity import check_affine
from .auditing import INT32_LIMIT, audit

CONSTANT_NAMES = ("D", "beta", "G", "epsilon", "R", "delta_g", "delta_g_tilde")
_DATA = ("loss", "constraint", "lower", "upper", "initial", "slots", "constants")
_STATIC = ("horizon", "affine", "constraint_count")


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise Σ f_t(x_t) subject to Σ g_t(x_t) ≤ 0, with each x_t in a box.

    Args:
        loss: `loss(x, slot)` is f_t(x), a scalar.
        constraint: `constraint(x, slot)` is g_t(x), of shape (C,).
        lower, upper: the box, of shape (n,). One of them may be a scalar.
        slots: a pytree with time on the first axis, or a function of the slot's index
            0 … T - 1, so that a long run's input is never stored.
        horizon: T. Needed where `slots` is a function.
        affine: promises that g is affine in x, which allows an exact step. It is checked.
        initial: the decision until feedback arrives; by default the box's point nearest to 0.
        constants: any of D, beta, G, epsilon, R, delta_g and delta_g_tilde that you know.
            The bounds use them in place of computed or estimated ones.
    """

    def __init__(
        self,
        loss: Callable[[jax.Array, Any], jax.Array],
        constraint: Callable[[jax.Array, Any], jax.Array],
        lower: Any,
        upper: Any,
        slots: Any,
        affine: bool = False,
        *,
        horizon: int | None = None,
        initial: Any = None,
        constants: Mapping[str, Any] | None = None,
    ) -> None:
        self.loss, self.constraint = Partial(loss), Partial(constraint)
        self.lower, self.upper, self.initial = _box(lower, upper, initial)
        self.slots, self.horizon = _slots(slots, horizon)
        self.affine = bool(affine)
        self.constants = _constants(constants or {})
        self.constraint_count = self._check_outputs()
        audit(lambda: staged(self))
        if self.affine:
            check_affine(self)

    @property
    def dtype(self) -> np.dtype:
        """The widest float among the box and the stored slots that JAX's current mode allows."""
        stored = [] if callable(self.slots) else jax.tree.leaves(self.slots)
        types = [leaf.dtype for leaf in (self.lower, self.upper, *stored)]
        floats = [kind for kind in types if jnp.issubdtype(kind, jnp.floating)]
        return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats))

    @property
    def start(self) -> jax.Array:
        """The initial point, as the algorithms use it."""
        return jnp.asarray(self.initial, self.dtype)

    def slot(self, index: Any) -> Any:
        """The data of one slot. The paper's slot t has index t - 1."""
        if callable(self.slots):
            return self.slots(jnp.asarray(index, jnp.int32))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.slots)

    def project(self, point: jax.Array) -> jax.Array:
        """The box's nearest point. An infinite entry gives NaN, so that the run is flagged."""
        lower, upper = jnp.asarray(self.lower, point.dtype), jnp.asarray(self.upper, point.dtype)
        # Unlike `clip`, this has derivative 1, not 0.5, exactly on a bound.
        nearest = jnp.where(point < lower, lower, jnp.where(point > upper, upper, point))
        return jnp.where(jnp.abs(point) < jnp.inf, nearest, jnp.nan)

    def inner_point(self) -> jax.Array:
        """A decision with no two entries alike, at which to try the functions."""
        shares = np.random.default_rng(0).uniform(0.2, 0.8, self.lower.shape)
        return jnp.asarray(self.lower + shares * (self.upper - self.lower), self.dtype)

    def _examples(self) -> tuple[Any, Any]:
        point = jax.ShapeDtypeStruct(self.lower.shape, self.dtype)
        return point, jax.eval_shape(lambda: self.slot(0))

    def _check_outputs(self) -> int:
        examples = self._examples()
        outputs = {}
        for name in ("loss", "constraint"):
            function = getattr(self, name)
            try:
                outputs[name] = jax.eval_shape(lambda *args, f=function: f(*args), *examples)
            except (TypeError, ValueError, IndexError, KeyError) as error:
                raise InputError(
                    f"{name}(x, slot) failed for x of shape {self.lower.shape}: "
                    f"{type(error).__name__}: {str(error).splitlines()[0]} Check that the shapes "
                    "of the box and the slots fit, and that it is written with jax.numpy."
                ) from error
        loss, constraint = (getattr(value, "shape", None) for value in outputs.values())
        if loss != ():
            raise InputError(f"loss must return a scalar, not shape {loss}. Sum its terms.")
        if constraint is None or len(constraint) != 1 or constraint == (0,):
            raise InputError(
                f"constraint must return one array of shape (C,) with C ≥ 1, not shape "
                f"{constraint}. Use jnp.atleast_1d or jnp.stack."
            )
        for name, value in outputs.items():
            if not jnp.issubdtype(value.dtype, jnp.floating):
                raise InputError(
                    f"{name} returns {value.dtype} values, but must return floats. Write a "
                    "constraint such as x.sum() <= 1 as x.sum() - 1, which is kept at or below 0."
                )
        return constraint[0]

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (
            tuple(getattr(self, name) for name in _DATA),
            tuple(getattr(self, name) for name in _STATIC),
        )

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], data: tuple[Any, ...]) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(_DATA + _STATIC, (*data, *static), strict=True))
        return problem


def replaced(problem: Problem, **changes: Any) -> Problem:
    """A copy with some attributes changed, unchecked."""
    copy = object.__new__(Problem)
    vars(copy).update(vars(problem), **changes)
    return copy


def staged(problem: Problem) -> Problem:
    """The problem with every array that its functions close over turned into a pytree leaf.

    Staged problems of one form, such as a scenario's seeds, can be stacked, and share one
    compilation when passed to a jitted function. They are tied to the current precision.
    """
    examples = problem._examples()
    slots = problem.slots
    return replaced(
        problem,
        loss=stage(problem.loss, *examples),
        constraint=stage(problem.constraint, *examples),
        slots=stage(slots, shapes_of(np.int32(0))) if callable(slots) else slots,
    )


def require_forward_mode(functions: Any, need: str, fix: str) -> None:
    """`functions` is a pytree of staged functions, such as a staged problem."""
    traced = [equations(program.jaxpr) for program in programs(functions)]
    if any(e.primitive.name == "custom_vjp_call" for each in traced for e in each):
        raise InputError(
            f"{need} forward-mode derivatives, which a custom_vjp function does not have. "
            f"Define its derivative with jax.custom_jvp, or {fix}."
        )


def _array(value: Any, name: str) -> Any:
    """NumPy input stays NumPy, so that its float64 digits survive for the benchmarks."""
    if is_traced(value) or isinstance(value, jax.Array):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not values of type {array.dtype}.")
    counts = array.dtype.kind in "iu" and array.dtype.itemsize == 8 and array.size
    if counts and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        limit = INT32_LIMIT * (2 if array.dtype.kind == "u" else 1)
        if not -INT32_LIMIT <= int(array.min()) <= int(array.max()) < limit:
            return array.astype(float)  # JAX would keep only the low 32 bits
    return array


def _box(lower: Any, upper: Any, initial: Any) -> tuple[Any, Any, Any]:
    lower, upper = _array(lower, "lower"), _array(upper, "upper")
    shapes = {lower.shape, upper.shape} - {()}
    shape = shapes.pop() if len(shapes) == 1 else ()
    if len(shape) != 1 or shape == (0,):
        raise InputError(
            f"The box needs lower and upper of one shape (n,), not {lower.shape} and "
            f"{upper.shape}. One of them may be a scalar."
        )
    initial = None if initial is None else _array(initial, "initial")
    if initial is not None and initial.shape != shape:
        raise InputError(f"initial has shape {initial.shape}; give it the box's shape, {shape}.")
    xp: Any = jnp if is_traced((lower, upper, initial)) else np
    floats = [b.dtype for b in (lower, upper) if b.ndim and jnp.issubdtype(b.dtype, jnp.floating)]
    dtype = xp.result_type(np.float32, *floats) if floats else xp.result_type(float)
    lower, upper = (xp.broadcast_to(xp.asarray(bound, dtype), shape) for bound in (lower, upper))
    initial = xp.asarray(xp.clip(0, lower, upper) if initial is None else initial, dtype)
    if xp is np:
        check_box(lower, upper, initial)
    return lower, upper, initial


def check_box(lower: np.ndarray, upper: np.ndarray, initial: np.ndarray) -> None:
    faults = {
        "is not finite; give finite bounds": ~(np.isfinite(lower) & np.isfinite(upper)),
        "is reversed; lower must not exceed upper": lower > upper,
        "does not hold the initial point; move it inside": ~(
            (lower <= initial) & (initial <= upper)
        ),
    }
    for fault, where in faults.items():
        if where.any():
            i = np.unravel_index(where.argmax(), where.shape)
            raise InputError(f"At index {i[-1]} the box [{lower[i]:g}, {upper[i]:g}] {fault}.")


def _slots(slots: Any, horizon: int | None) -> tuple[Any, int]:
    if horizon is not None and (not isinstance(horizon, Integral) or horizon < 1):
        raise InputError(f"horizon must be a whole number of slots, at least 1, not {horizon!r}.")
    if callable(slots):
        if horizon is None:
            raise InputError("slots is a function, so the number of slots is needed: add horizon=.")
        return Partial(slots), int(horizon)
    slots = jax.tree.map(lambda leaf: _array(leaf, "slots"), slots, is_leaf=_is_list_of_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(slots)]
    lengths = {shape[0] if shape else 0 for shape in shapes} or {horizon or 0}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"Every array in slots needs time on its first axis, with one length T ≥ 1; their "
            f"shapes are {shapes}. Close over what does not change with time."
        )
    length = lengths.pop()
    if horizon is None or horizon == length:
        return slots, length
    if horizon > length:
        raise InputError(f"horizon is {horizon}, but slots holds only {length}. Lower the horizon.")
    return jax.tree.map(lambda leaf: leaf[:horizon], slots), int(horizon)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(node))


def _constants(constants: Mapping[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, given in constants.items():
        require_choice("constant", name, CONSTANT_NAMES)
        value = checked[name] = _array(given, name)
        least = -np.inf if name == "epsilon" else 0
        if value.shape != () or not (is_traced(value) or least <= float(value) < np.inf):
            raise InputError(f"The constant {name} must be one finite number ≥ 0, not {given!r}.")
    return checked
