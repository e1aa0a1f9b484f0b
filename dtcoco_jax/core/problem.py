"""A sequence of convex losses and long-term constraints over a convex set."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..errors import InputError, explained
from ..tracing import equations, plain_numerics, programs, shapes_of, stage
from .checks.affinity import check_affine
from .checks.arguments import (
    check_box,
    check_inside,
    checked_constants,
    checked_domain,
    checked_groups,
    checked_measures,
    checked_slots,
)
from .checks.auditing import audit
from .checks.contract import checked_evolution, checked_first_state
from .domains import Ball, Box, Domain, Simplex
from .layouts import Layout, layout_of

Function = Callable[..., Any]
# Folders hold a hash of the leaves in this order, so new entries go last.
_DATA = (
    *("loss", "constraint", "lower", "upper", "initial", "slots", "constants"),
    *("domain", "measures", "state", "evolve"),
)
_STATIC = ("horizon", "affine", "constraint_count", "groups", "constraint_groups", "layout")


class Stateful(NamedTuple):
    """The slot of a problem with a state. An algorithm hands it to the loss like any other."""

    data: Any
    state: Any


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise Σ f_t(x_t) subject to Σ g_t(x_t) ≤ 0, with each x_t in a box or another domain.

    Args:
        loss: `loss(x, slot)` is f_t(x), a scalar.
        constraint: `constraint(x, slot)` is g_t(x), of shape (C,); or None for no constraint.
        lower, upper: the box, of shape (n,). One of them may be a scalar. With a tree of
            arrays, such as a dict, your functions get x as that tree.
        slots: a pytree with time on the first axis, or a function of the slot's index
            0 … T - 1, so that a long run's input is never stored.
        domain: a `Ball` or a `Simplex`, in place of lower and upper.
        horizon: T. Needed where `slots` is a function.
        affine: promises that g is affine in x, which allows an exact step. It is checked.
        initial: the decision until feedback arrives; by default the point nearest to 0.
        constants: any of D, beta, G, epsilon, R, delta_g and delta_g_tilde that you know.
            The bounds use them in place of computed or estimated ones. A rule's η needs beta,
            which is otherwise estimated for a curved constraint.
        measures: by name, scalar functions of (x, slot). A sweep stores each one's mean over
            time, as `mean_NAME`.
        groups, constraint_groups: by name, the indices or the slice of each kind of coordinate
            and of constraint, so that each kind can have its own step sizes. By default a tree's
            leaves are the groups.
        state: any pytree, as it is before the first slot. The loss, the constraint and the
            measures then take `(x, slot, state)`.
        evolve: `evolve(x, slot, state)` is the next slot's state.

    Examples:
        >>> aims = jax.random.uniform(jax.random.key(0), (100, 2))
        >>> problem = dtc.Problem(
        ...     loss=lambda x, aim: jnp.sum((x - aim) ** 2),
        ...     constraint=lambda x, aim: jnp.stack([x.sum() - 0.5]),
        ...     lower=0.0, upper=jnp.ones(2), slots=aims, affine=True,
        ... )
        >>> problem.horizon, problem.constraint_count
        (100, 1)
    """

    @plain_numerics()
    def __init__(
        self,
        loss: Function,
        constraint: Function | None = None,
        lower: Any = None,
        upper: Any = None,
        slots: Any = None,
        affine: bool = False,
        *,
        domain: Ball | Simplex | None = None,
        horizon: int | None = None,
        initial: Any = None,
        constants: Mapping[str, Any] | None = None,
        measures: Mapping[str, Function] | None = None,
        groups: Mapping[str, Any] | None = None,
        constraint_groups: Mapping[str, Any] | None = None,
        state: Any = None,
        evolve: Function | None = None,
    ) -> None:
        if (state is None) != (evolve is None):
            raise InputError("state and evolve go together. Give both, or neither.")
        self.layout = layout = getattr(domain, "layout", None) or layout_of(lower, upper)
        if layout:
            named = {"lower": lower, "upper": upper, "initial": initial}
            lower, upper, initial = (layout.flatten(tree, what) for what, tree in named.items())

        def on_flat(function: Any) -> Partial:
            plain = layout is None and evolve is None
            return Partial(function if plain else partial(_adapted, function, layout, bool(evolve)))

        self.loss = on_flat(loss)
        self.constraint = Partial(_no_constraint) if constraint is None else on_flat(constraint)
        self.lower, self.upper, self.initial = checked_domain(domain, lower, upper, initial)
        self.domain = domain
        self.slots, self.horizon = checked_slots(slots, horizon)
        self.affine = bool(affine) or constraint is None
        self.constants = checked_constants(constants or {})
        self.measures = {k: on_flat(f) for k, f in checked_measures(measures or {}).items()}
        self.state, self.evolve = checked_first_state(state), evolve and on_flat(evolve)
        if evolve:
            self.state = checked_evolution(self.evolve, *self._examples(), self.state)
        self.constraint_count = self._check_outputs(constraint is not None)
        self.groups = checked_groups(
            groups or (layout.groups() if layout else {}), len(self.lower), "groups"
        )
        self.constraint_groups = checked_groups(
            constraint_groups or {}, self.constraint_count, "constraint_groups"
        )
        audit(lambda: staged(self))
        if affine and constraint is not None:
            check_affine(self)

    @property
    def region(self) -> Domain:
        """The set of decisions. With a `domain`, `lower` and `upper` only enclose it."""
        return Box(self.lower, self.upper) if self.domain is None else self.domain

    @property
    def functions(self) -> dict[str, Any]:
        """All that take (x, slot), by the name that a message gives them."""
        own = {f"the measure {name}": function for name, function in self.measures.items()}
        return {"loss": self.loss, "constraint": self.constraint} | own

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

    def unflatten(self, decision: Any) -> Any:
        """A flat decision, or an array of them along its last axis, as the tree of the bounds."""
        return self.layout.unflatten(decision) if self.layout else decision

    def slot(self, index: Any) -> Any:
        """The data of one slot, with any state as it is at first. Slot t has index t - 1."""
        return self._with_state(self._data(index), self.state)

    def _with_state(self, data: Any, state: Any) -> Any:
        return Stateful(data, state) if self.evolve else data

    def _data(self, index: Any) -> Any:
        if callable(self.slots):
            return self.slots(jnp.asarray(index, jnp.int32))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.slots)

    def project(self, point: jax.Array) -> jax.Array:
        """The domain's nearest point. An infinite entry gives NaN, so that the run is flagged."""
        return self.region.project(point) + 0 * jax.lax.stop_gradient(point)

    def inner_point(self) -> jax.Array:
        """A decision with no two entries alike, at which to try the functions."""
        shares = np.random.default_rng(0).uniform(0.2, 0.8, self.lower.shape)
        return jnp.asarray(self.region.inside(shares), self.dtype)

    def check_start(self) -> None:
        """What the constructor could not check while the problem was traced."""
        lower, upper, initial = np.broadcast_arrays(self.lower, self.upper, self.initial)
        check_box(lower, upper, initial if self.domain is None else lower)
        if self.domain is not None:
            check_inside(self.domain, initial)

    def _examples(self) -> tuple[Any, Any]:
        point = jax.ShapeDtypeStruct(self.lower.shape, self.dtype)
        return point, jax.eval_shape(lambda: self.slot(0))

    def _check_outputs(self, constrained: bool) -> int:
        outputs, doing = {}, "slots(t) failed"
        try:
            examples = self._examples()
            for name, function in self.functions.items():
                doing = f"{name}(x, slot) failed for x of shape {self.lower.shape}"
                outputs[name] = jax.eval_shape(lambda *args, f=function: f(*args), *examples)
        except (TypeError, ValueError, IndexError, KeyError) as error:
            fix = "Check that the shapes of the box and the slots fit, and that it uses jax.numpy."
            raise InputError(f"{doing}: {explained(error, fix)}") from error
        shapes = {name: getattr(value, "shape", None) for name, value in outputs.items()}
        constraint = shapes.pop("constraint")
        for name, shape in shapes.items():
            if shape != ():
                raise InputError(f"{name} must return a scalar, not shape {shape}. Sum its terms.")
        if constraint is None or len(constraint) != 1 or (constrained and constraint == (0,)):
            raise InputError(
                f"constraint must return one array of shape (C,) with C ≥ 1, not shape "
                f"{constraint}. Use jnp.atleast_1d or jnp.stack; or constraint=None."
            )
        for name in ("loss", "constraint"):
            if not jnp.issubdtype((value := outputs[name]).dtype, jnp.floating):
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


def _adapted(function: Function, layout: Layout | None, stateful: bool, x: Any, slot: Any) -> Any:
    return function(layout.unflatten(x) if layout else x, *(slot if stateful else [slot]))


def _no_constraint(x: jax.Array, slot: Any) -> jax.Array:
    return jnp.zeros(0, x.dtype)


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
    if programs(problem.loss):
        return problem
    examples = problem._examples()
    slots = problem.slots
    return replaced(
        problem,
        loss=stage(problem.loss, *examples),
        constraint=stage(problem.constraint, *examples),
        measures={name: stage(each, *examples) for name, each in problem.measures.items()},
        evolve=problem.evolve and stage(problem.evolve, *examples),
        slots=stage(slots, shapes_of(np.int32(0))) if callable(slots) else slots,
    )


def has_forward_mode(functions: Any) -> bool:
    """`functions` is a pytree of staged functions, such as a staged problem."""
    traced = [equations(program.jaxpr) for program in programs(functions)]
    return not any(e.primitive.name == "custom_vjp_call" for each in traced for e in each)


def require_forward_mode(functions: Any, need: str, fix: str) -> None:
    if not has_forward_mode(functions):
        raise InputError(
            f"{need} forward-mode derivatives, which a custom_vjp function does not have. "
            f"Define its derivative with jax.custom_jvp, or {fix}."
        )
