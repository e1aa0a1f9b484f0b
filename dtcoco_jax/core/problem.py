"""A sequence of convex losses and long-term constraints over a convex set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..errors import InputError, explained
from ..tracing import (
    Snapshot,
    Tree,
    as_data,
    copied,
    equations,
    generator_of,
    is_staged,
    plain_numerics,
    programs,
    shapes_of,
    snapshot,
    stage,
)
from .checks.affinity import check_affine
from .checks.arguments import (
    checked_constants,
    checked_domain,
    checked_groups,
    checked_measures,
    checked_slots,
)
from .checks.auditing import audit, is_audited
from .checks.silent_faults import guarded_loss, is_indexed_by_decisions, named_parts
from .checks.states import checked_first_state, typed_state, with_given_digits
from .domains import Box, Domain
from .layouts import Layout, layout_of
from .trees import data_at

if TYPE_CHECKING:
    from .presentation import Presentation

Function = Callable[..., Any]
_DATA = (
    *("loss", "constraint", "lower", "upper", "initial", "slots", "constants"),
    *("domain", "measures", "state", "evolve", "presentation"),
)
_STATIC = ("horizon", "affine", "constraint_count", "groups", "constraint_groups", "layout")
_INDEX = jax.ShapeDtypeStruct((), np.int32)


class Stateful(NamedTuple):
    """The slot of a problem with a state. An algorithm hands it to the loss like any other."""

    data: Tree
    state: Tree


class Joining(Protocol):
    """What a problem asks of `dtc.Agents`."""

    def _one_agents_slots(self, slots: Tree) -> Tree: ...

    def _joined(self, one: "Problem", slots: Tree) -> "Problem": ...


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise Σ f_t(x_t) subject to Σ g_t(x_t) ≤ 0, with each x_t in a box or another domain.

    A problem is a value. It copies its arrays and traces its functions when it is made, so later
    changes to what they read do not reach it.

    Args:
        loss: `loss(x, slot)` is f_t(x), a scalar.
        constraint: `constraint(x, slot)` is g_t(x), of shape (C,); or None for no constraint.
        lower, upper: the box, of shape (n,). One of them may be a scalar. With a tree of
            arrays, such as a dict, your functions get x as that tree.
        slots: a pytree with time on the first axis, or a function of the slot's index
            0 … T - 1, so that a long run's input is never stored.
        domain: a `Ball`, `Simplex`, `Polytope` or `ConvexSet`, in place of lower and upper.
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
        memory: tells the algorithm the loss as if its decision had been played in every slot,
            so that the gradient passes through the state. `evolve` must be affine.
        forecast: a guess at each slot's data, in the form of `slots`. An algorithm gets it as
            `now.forecast`, in the slot that it is about.
        agents: a `dtc.Agents`. The functions and the domain are then one agent's, and each array
            in `slots` has the agents on its second axis.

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

    state: Tree
    presentation: "Presentation | None" = None
    """Where the algorithm is shown another problem than the one that is scored."""

    @plain_numerics()
    def __init__(
        self,
        loss: Function,
        constraint: Function | None = None,
        lower: Tree = None,
        upper: Tree = None,
        slots: Tree = None,
        affine: bool = False,
        *,
        domain: Domain | None = None,
        horizon: int | None = None,
        initial: Tree = None,
        constants: Mapping[str, ArrayLike] | None = None,
        measures: Mapping[str, Function] | None = None,
        groups: Mapping[str, Any] | None = None,
        constraint_groups: Mapping[str, Any] | None = None,
        state: Tree = None,
        evolve: Function | None = None,
        memory: bool = False,
        forecast: Tree = None,
        agents: Joining | None = None,
    ) -> None:
        # These need this class.
        from .forecasts import checked_forecast, with_forecast
        from .memory import warn_of_idle_loss, with_memory

        if agents is not None and not hasattr(agents, "_joined"):
            raise InputError("agents must be a dtc.Agents, such as dtc.Agents(weights).")
        if (state is None) != (evolve is None):
            raise InputError("state and evolve go together. Give both, or neither.")
        self.layout = layout = getattr(domain, "layout", None) or layout_of(lower, upper)
        if layout:
            lower = layout.flatten(lower, "lower")
            upper = layout.flatten(upper, "upper")
            initial = layout.flatten(initial, "initial")
        self.lower, self.upper, self.initial = copied(checked_domain(domain, lower, upper, initial))
        self.domain: Domain | None = copied(domain)
        slots, self.horizon = checked_slots(slots, horizon)
        self.affine = bool(affine) or constraint is None
        self.constants = copied(checked_constants(constants or {}))
        measures = checked_measures(measures or {})
        slots = self._taken_input("slots", slots)
        self.slots = slots if agents is None else agents._one_agents_slots(slots)
        self._take_functions(loss, constraint, measures, checked_first_state(state), evolve)
        self.state = with_given_digits(self.state, state)
        self.constraint_count = self._check_outputs(constraint is not None)
        self.groups = checked_groups(
            groups or (layout.groups() if layout else {}), len(self.lower), "groups"
        )
        self.constraint_groups = checked_groups(
            constraint_groups or {}, self.constraint_count, "constraint_groups"
        )
        if agents is not None:
            vars(self).update(vars(agents._joined(replaced(self), slots)))
        if forecast is not None:
            forecast = checked_forecast(forecast, self.horizon, may_be_longer=horizon is not None)
            forecast = self._taken_input("forecast", forecast)

        def presented(plain: Problem) -> Problem:
            remembering = with_memory(plain) if memory else plain
            return remembering if forecast is None else with_forecast(remembering, forecast)

        plain = replaced(self)  # a subclass is no pytree
        whole = presented(plain)
        if is_audited(whole):
            audit(whole, staged(whole), lambda: whole)
        if affine and constraint is not None:
            check_affine(plain)
        if evolve and not memory:
            warn_of_idle_loss(staged(plain))
        if evolve and is_indexed_by_decisions(staged(plain)):
            # No trial can foresee where a run takes such an index, so every slot looks.
            guarded = partial(guarded_loss, [*plain.functions.values(), plain.evolve])
            whole = presented(replaced(plain, loss=snapshot(guarded, *plain._examples())))
        vars(self).update(vars(whole))

    def _taken_input(self, name: str, given: Tree) -> Tree:
        if callable(given):
            return self._snapshot(f"{name}(t) failed", given, _INDEX, for_benchmarks=False)
        return copied(given)

    def _take_functions(
        self,
        loss: Function,
        constraint: Function | None,
        measures: dict[str, Function],
        state: Tree,
        evolve: Function | None,
    ) -> None:
        """Also sets the state, whose types are those that `evolve` gives."""
        generators = tuple(map(generator_of, jax.tree.leaves(state))) if evolve else None
        adapted = partial(_Adapted, layout=self.layout, generators=generators)
        self.state = copied(jax.tree.map(as_data, state))
        self.evolve: Any = evolve
        point, slot = self._examples()
        if evolve:
            self.state = typed_state(self.state, adapted(evolve), point, slot.data)
            slot = Stateful(slot.data, shapes_of(self.state))

        def taken(name: str, function: Function, for_benchmarks: bool = True) -> Any:
            doing = f"{name}(x, slot{', state' * bool(evolve)}) failed for x of shape {point.shape}"
            return self._snapshot(doing, function, point, slot, for_benchmarks=for_benchmarks)

        self.loss = taken("loss", adapted(loss))
        self.constraint = taken(
            "constraint", _no_constraint if constraint is None else adapted(constraint)
        )
        self.measures = {
            name: taken(f"the measure {name}", adapted(function), for_benchmarks=False)
            for name, function in measures.items()
        }
        self.evolve = evolve and taken("evolve", partial(_keeping_types, adapted(evolve)))

    @staticmethod
    def _snapshot(doing: str, function: Function, *examples: Tree, for_benchmarks: bool) -> Tree:
        try:
            return snapshot(function, *examples, for_benchmarks=for_benchmarks)
        except (TypeError, ValueError, IndexError, KeyError) as error:
            fix = "Check that the shapes of the box and the slots fit, and that it uses jax.numpy."
            raise InputError(f"{doing}: {explained(error, fix)}") from error

    @property
    def region(self) -> Domain:
        """The set of decisions. With a `domain`, `lower` and `upper` only enclose it."""
        return Box(self.lower, self.upper) if self.domain is None else self.domain

    @property
    def functions(self) -> dict[str, Function]:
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

    def unflatten(self, decision: ArrayLike) -> Tree:
        """A flat decision, or an array of them along its last axis, as the tree of the bounds."""
        return self.layout.unflatten(decision) if self.layout else decision

    def slot(self, index: ArrayLike) -> Tree:
        """The data of one slot, with any state as it is at first. Slot t has index t - 1."""
        return self._with_state(self._data(index), self.state)

    def _with_state(self, data: Tree, state: Tree) -> Tree:
        return Stateful(data, state) if self.evolve else data

    def _data(self, index: ArrayLike) -> Tree:
        return data_at(self.slots, index)

    def project(self, point: jax.Array) -> jax.Array:
        """The domain's nearest point. An infinite entry gives NaN, so that the run is flagged."""
        nearest = self.region.project(point) + 0 * jax.lax.stop_gradient(point)
        if jax.default_backend() == "cpu":
            return nearest
        # Otherwise XLA on a GPU computes the decision again in every kernel that reads it.
        return jax.lax.optimization_barrier(nearest)  # type: ignore[no-any-return]

    def inner_point(self) -> jax.Array:
        """A decision with no two entries alike, at which to try the functions."""
        shares = np.random.default_rng(0).uniform(0.2, 0.8, self.lower.shape)
        return jnp.asarray(self.region.inside(shares), self.dtype)

    def check_start(self) -> None:
        """What the constructor could not check while the problem was traced."""
        presentation = self.presentation
        while presentation is not None:
            presentation.check()
            presentation = presentation.inner.presentation
        if self.domain is not None:
            Box(self.lower, self.upper).check_holds(self.lower)
        self.region.check_holds(self.initial)

    def _examples(self) -> tuple[jax.ShapeDtypeStruct, Tree]:
        """The shapes of x and of a slot."""
        if not callable(self.slots):
            data = jax.tree.map(_one_row, self.slots)
        elif isinstance(self.slots, Snapshot) and self.slots.is_in_own_precision:
            data = self.slots.result
        else:
            data = jax.eval_shape(lambda: self._data(0))
        point = jax.ShapeDtypeStruct(self.lower.shape, self.dtype)
        return point, self._with_state(data, shapes_of(self.state))

    def _check_outputs(self, constrained: bool) -> int:
        outputs = {name: function.result for name, function in self.functions.items()}  # type: ignore[attr-defined]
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


@dataclass(frozen=True)
class _Adapted:
    """A user's function, as one of a flat x and a slot."""

    function: Function
    layout: Layout | None
    generators: tuple[str | None, ...] | None
    """With a state: for each of its leaves that holds the words of a random key, the key's kind."""

    def __call__(self, x: jax.Array, slot: Tree) -> Tree:
        decision = self.layout.unflatten(x) if self.layout else x
        if self.generators is None:
            return self.function(decision, slot)
        data, state = slot
        leaves, structure = jax.tree.flatten(state)
        leaves = [
            jax.random.wrap_key_data(leaf, impl=generator) if generator else leaf
            for leaf, generator in zip(leaves, self.generators, strict=True)
        ]
        return self.function(decision, data, jax.tree.unflatten(structure, leaves))


def _keeping_types(evolve: Function, x: jax.Array, slot: Stateful) -> Tree:
    following = jax.tree.map(as_data, evolve(x, slot))
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, slot[1])


def _one_row(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype)


def _no_constraint(x: jax.Array, slot: Tree) -> jax.Array:
    return jnp.zeros(0, x.dtype)


def replaced(problem: Problem, **changes: object) -> Problem:
    """A copy with some attributes changed, unchecked."""
    copy = object.__new__(Problem)
    vars(copy).update(vars(problem), **changes)
    return copy


def staged(problem: Problem) -> Problem:
    """The problem with each function as one trace, for the current precision alone.

    Staged problems of one form, such as a scenario's seeds, can be stacked, and share one
    compilation when passed to a jitted function.
    """

    def own_trace(node: object) -> object:
        return node.staged if isinstance(node, Snapshot) and node.is_in_own_precision else node

    def traced(function: Tree, *examples: Tree) -> Tree:
        return (
            function
            if is_staged(function) or not callable(function)
            else stage(function, *examples)
        )

    problem = jax.tree.map(own_trace, replaced(problem), is_leaf=callable)
    if all(map(is_staged, filter(callable, jax.tree.leaves(named_parts(problem), callable)))):
        return problem
    # It was made in the other precision, or a function was replaced since.
    examples = problem._examples()
    return replaced(
        problem,
        loss=traced(problem.loss, *examples),
        constraint=traced(problem.constraint, *examples),
        measures={name: traced(each, *examples) for name, each in problem.measures.items()},
        evolve=traced(problem.evolve, *examples),
        slots=traced(problem.slots, _INDEX),
    )


def has_forward_mode(functions: Tree) -> bool:
    """`functions` is a pytree of staged functions, such as a staged problem."""
    traced = [equations(program.jaxpr) for program in programs(functions)]
    return not any(e.primitive.name == "custom_vjp_call" for each in traced for e in each)


def require_forward_mode(functions: Tree, need: str, fix: str) -> None:
    if not has_forward_mode(functions):
        raise InputError(
            f"{need} forward-mode derivatives, which a custom_vjp function does not have. "
            f"Define its derivative with jax.custom_jvp, or {fix}."
        )
