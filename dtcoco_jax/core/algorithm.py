"""What every algorithm shares."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..errors import InputError
from ..tracing import is_traced
from .checks.contract import checked_step
from .now import Now
from .observers import Observer
from .problem import Problem
from .theorems import Constants, Theorems, changes_what_was_proved
from .trees import Tree, cast


class Setting(NamedTuple):
    """What a sweep knows when it fills in the step sizes that a spec leaves out."""

    horizon: int
    """T."""
    delay: Any
    """τ, or the mean where delays vary. It is an array that broadcasts over the sweep."""
    beta: Any
    """The constraints' Lipschitz constant."""
    rule: str = "unknown-delay"
    """The spec's step-size rule."""
    delta: Any = 0.0
    """That rule's δ."""
    extent: Any = None
    """Called, it gives the bound D on the loss gradient and the diameter R, which take work."""


class State(NamedTuple):
    """What an algorithm carries from step to step, unless it has its own `init`."""

    decision: jax.Array
    """x_t, of shape (n,)."""
    queue: jax.Array
    """The virtual queues or multipliers, of shape (C,). They start at 0."""


@dataclass_transform(frozen_default=True)
class Algorithm:
    """Subclass this, declare fields as in a dataclass, and write `step`.

    Fields of type `str`, `bool`, `int` or a `Literal` of strings are options, fixed at compilation.
    The others are step sizes: they can be swept, vmapped and differentiated.

    Examples:
        >>> class Descent(dtc.Algorithm):
        ...     rate: float
        ...
        ...     def step(self, problem, state, slot, memo):
        ...         then, gradient = memo
        ...         decision = problem.project(state.decision - self.rate * gradient)
        ...         return state._replace(decision=decision), True
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 50)
        >>> int(dtc.simulate(problem, Descent(0.1), delay=2).status)
        0
    """

    step_size_names: ClassVar[tuple[str, ...]] = ()
    option_names: ClassVar[tuple[str, ...]] = ()
    positive: ClassVar[tuple[str, ...]] = ()
    """Step sizes that must be above 0."""
    non_negative: ClassVar[tuple[str, ...]] = ()
    per_coordinate: ClassVar[tuple[str, ...]] = ()
    """Step sizes that may have an entry for each coordinate."""
    per_constraint: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        cls.option_names = tuple(field.name for field in fields if _is_option(field.type))
        cls.step_size_names = tuple(field.name for field in fields if not _is_option(field.type))
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if changes_what_was_proved(cls, Algorithm, [field.name for field in fields]):
            cls.theorems = Algorithm.theorems  # type: ignore[method-assign]

    def init(self, problem: Problem) -> Tree:
        """The first state. Override it to give a NamedTuple with more than a `State` holds."""
        return State(problem.start, jnp.zeros(problem.constraint_count, problem.dtype))

    def remember(self, state: Tree, gradient: jax.Array) -> Tree:
        """The memo that `step` gets back, τ slots after `state.decision` met this loss gradient."""
        return state, gradient

    def step(self, problem: Problem, state: Tree, slot: Tree, memo: Tree) -> tuple[Tree, ArrayLike]:
        """Slot t's state, from slot t - 1's state and slot t - τ's data and memo.

        Also gives whether the step's inner solver converged: True where there is none.
        """
        if type(self).before_play is not Algorithm.before_play:
            return state, True
        raise InputError(
            f"{type(self).__name__} needs a method step(self, problem, state, slot, memo)."
        )

    def before_play(self, problem: Problem, state: Tree, now: Now) -> Tree:
        """The state whose decision is played. It runs in every slot, after that slot's steps.

        `now.t` is the slot's number, from 1, `now.key` is its random key, and `now.forecast` is the
        forecast of its data, or None. Where `now.repeats_feedback` is true, some feedback may be
        used twice, and some never.
        """
        return state

    def theorems(self, c: Constants) -> Theorems:
        """The bounds that you claim, as in `{"static_regret": {"radius": c.R**2 / self.rate}}`.

        A key is a regret, "violation" or "hard_violation". A bound is the sum of its terms, and
        does not apply where one is NaN. `c` has `horizon`, `delay` and the problem's constants.
        A subclass that changes the algorithm does not inherit them.
        """
        return {}

    def take_step(
        self, problem: Problem, state: Tree, slot: Tree, memo: Tree
    ) -> tuple[Tree, ArrayLike]:
        """`step`, under a name that a step size called `step` does not hide."""
        return self.step(problem, state, slot, memo)

    def in_slot(self, t: ArrayLike) -> "Algorithm":
        """What takes the step of slot t, from 1. Only a schedule makes that differ."""
        return self

    def step_size_values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.step_size_names}

    def with_step_sizes(self, **changes: Any) -> "Algorithm":
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @classmethod
    def defaults(cls, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
        """Values for step sizes that a spec leaves out. Inputs are arrays that broadcast."""
        return {}

    def conditions(self) -> dict[str, Any]:
        """What the step sizes must satisfy, in words and as a truth value."""
        values = {name: value for name, value in vars(self).items() if value is not None}
        above = {
            f"{name} must be finite and above 0": (values[name] > 0) & (values[name] < np.inf)
            for name in self.positive
            if name in values
        }
        return above | {
            f"{name} must be finite and not negative": (values[name] >= 0) & (values[name] < np.inf)
            for name in self.non_negative
            if name in values
        }

    def is_valid(self) -> jax.Array:
        return jnp.all(jnp.asarray([jnp.all(each) for each in self.conditions().values()], bool))

    def check_problem(self, problem: Problem) -> None:
        """Raise `InputError` if this algorithm cannot run on `problem`."""
        for name in self.step_size_names:
            shape, also = jnp.shape(0 if (size := getattr(self, name)) is None else size), ""
            for names, what, count in (
                (self.per_coordinate, "coordinate", len(problem.lower)),
                (self.per_constraint, "constraint", problem.constraint_count),
            ):
                if name in names:
                    shape = () if shape == (count,) else shape
                    also = f", or one for each {what} ({count} in all)"
            if shape:
                raise InputError(
                    f"{name} must be one number{also}, not of shape {shape}. To run several, use "
                    "vmap or a sweep."
                )

    def __post_init__(self) -> None:
        for name in self.step_size_names:
            value = getattr(self, name)
            if value is not None and not is_traced(value):
                if np.asarray(value).dtype.kind not in "iuf":
                    raise InputError(f"{name} must be a number, not {value!r}.")
                number = float(value) if np.isscalar(value) else np.asarray(value, float)  # type: ignore[arg-type]
                object.__setattr__(self, name, number)
        for condition, holds in self.conditions().items():
            if not is_traced(holds) and not np.all(holds):
                raise InputError(f"{condition}; got {self._first_where(~np.asarray(holds))}.")

    def _checked_step(
        self, problem: Problem, state: Tree, slot: Tree, memo: Tree
    ) -> tuple[Tree, jax.Array]:
        return self._checked("step", self.take_step(problem, state, slot, memo), state, problem)

    def _checked_before_play(
        self, problem: Problem, state: Tree, now: Now
    ) -> tuple[Tree, jax.Array]:
        return self._checked("before_play", self._before_play(problem, state, now), state, problem)

    def _checked(
        self, method: str, result: Tree, before: Tree, problem: Problem
    ) -> tuple[Tree, jax.Array]:
        state, converged = checked_step(result, before, problem, f"{self._name()}.{method}")
        return cast(state, jnp.result_type(before.decision)), jnp.asarray(converged != 0)

    def _before_feedback(self, problem: Problem, state: Tree, now: Now) -> Tree:
        """The state with which a slot begins."""
        return state

    def _before_play(self, problem: Problem, state: Tree, now: Now) -> tuple[Tree, ArrayLike]:
        """Also gives whether any solver converged, for a wrapper that takes a step here."""
        try:
            state = self.before_play(problem, state, now)
        except (TypeError, AttributeError) as error:
            if now.forecast is not None or "NoneType" not in str(error):
                raise
            raise InputError(
                f"{self._name()}.before_play met None, and now.forecast is None here. If it needs "
                "a forecast, give the Problem forecast=, or add a [forecast] table to the spec."
            ) from error
        if type(state) is tuple and len(state) == 2 and hasattr(state[0], "decision"):
            raise InputError(
                f"{self._name()}.before_play must return the state alone. Remove the flag after it."
            )
        return state, True

    def _memo(self, state: Tree, gradient: jax.Array, constraints: jax.Array) -> Tree:
        """`remember`, for one whose memo is smaller if it may use g_t(x_t) too."""
        return self.remember(state, gradient)

    def _observer(self) -> Observer:
        return Observer()

    def _name(self) -> str:
        """For a message about one of its methods."""
        return type(self).__name__

    def _is_built_in(self) -> bool:
        """Those are tested, which spares them checks such as that of the domain in every slot."""
        return type(self).__module__.startswith("dtcoco_jax.")

    def _first_where(self, faulty: np.ndarray) -> str:
        known = {
            name: value
            for name in self.step_size_names
            if (value := getattr(self, name)) is not None and not is_traced(value)
            if np.ndim(value) != 1 or np.shape(value) in (faulty.shape, (1,))
        }
        faulty, *values = np.broadcast_arrays(faulty, *known.values())
        return ", ".join(
            f"{name} = {value.flat[faulty.argmax()]:g}"
            for name, value in zip(known, values, strict=True)
        )

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (
            tuple(getattr(self, name) for name in self.step_size_names),
            tuple(getattr(self, name) for name in self.option_names),
        )

    @classmethod
    def _unflatten(cls, options: tuple[Any, ...], step_sizes: Any) -> "Algorithm":
        algorithm = object.__new__(cls)
        names = cls.step_size_names + cls.option_names
        vars(algorithm).update(zip(names, (*step_sizes, *options), strict=True))
        return algorithm


def _is_option(annotation: Any) -> bool:
    """An annotation may be a type or, under `from __future__ import annotations`, its text."""
    if isinstance(annotation, type):
        return annotation in (str, bool, int)
    text = re.sub(
        r"typing\.|Optional\[|Union\[|None \| | \| None|, None", "", str(annotation)
    ).rstrip("]")
    return text in ("str", "bool", "int") or text.startswith(("Literal['", 'Literal["'))


def larger(first: Any, second: jax.Array) -> jax.Array:
    """The elementwise maximum, as one comparison. NaN in `second` carries through."""
    return jnp.where(first > second, first, second)
