"""A forecast beside each slot's data. The algorithm gets it in `before_play`, a slot at a time."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..errors import InputError
from ..tracing import depends_on, is_key
from .algorithm import Algorithm
from .checks.arguments import checked_slots
from .now import FORECAST_STREAM, Now, seed_key, streams_of
from .presentation import Presentation, Showing, facing, presentation_of, with_input
from .problem import Function, Problem, Stateful, replaced
from .trees import Tree, data_at
from .wrapper import Nested, nested


class Forecasted(NamedTuple):
    """A slot's data in a problem with a forecast."""

    data: Tree
    forecast: Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Forecast(Presentation):
    def around(self, algorithm: Algorithm) -> Algorithm:
        return _WithHeardState(algorithm) if self.inner.evolve else _Unpairing(algorithm)

    def in_hindsight(self, outer: Problem) -> Problem:
        slots = outer.slots
        if isinstance(slots, Forecasted):
            return replaced(self.inner, slots=slots.data)
        if getattr(slots, "func", None) is _both:
            return replaced(self.inner, slots=slots.args[0])
        return with_input(self.inner, Partial(_true_data, slots), outer)


def checked_forecast(forecast: Tree, horizon: int, may_be_longer: bool) -> Tree:
    """As arrays with a row for each slot, or as the function that it is."""
    try:
        checked, length = checked_slots(forecast, horizon if callable(forecast) else None)
    except InputError as error:
        raise InputError(f"The forecast must be given as slots are. {error}") from error
    if length < horizon or (length > horizon and not may_be_longer):
        raise InputError(
            f"The forecast has the shapes {jax.tree.map(jnp.shape, checked)}, with {length} rows, "
            f"but there are {horizon} slots. Give it a row for each."
        )
    return checked if callable(checked) else jax.tree.map(lambda leaf: leaf[:horizon], checked)


def with_forecast(problem: Problem, forecast: Tree) -> Problem:
    _check_shapes(problem, forecast)
    inner = replaced(problem, slots=None)
    errors = _error_measures(inner)
    for name in errors.keys() & problem.measures.keys():
        raise InputError(f"With a forecast, results hold mean_{name}. Rename your measure.")
    if callable(problem.slots) or callable(forecast):
        slots: Tree = Partial(_both, problem.slots, forecast)
    else:
        slots = Forecasted(problem.slots, jax.tree.map(_in_type_of, forecast, problem.slots))
    return replaced(
        with_input(problem, slots, problem),
        loss=Partial(_on_truth, problem.loss),
        constraint=Partial(_on_truth, problem.constraint),
        evolve=problem.evolve and Partial(_on_truth, problem.evolve),
        measures={k: Partial(_on_truth, each) for k, each in problem.measures.items()} | errors,
        presentation=_Forecast(inner),
    )


def with_blurred_forecast(problem: Problem, key: jax.Array, error: float, lag: int) -> Problem:
    """Slot t's forecast is (1 - error) · slot (t - lag) + error · a slot drawn at random."""
    if isinstance(problem.presentation, _Forecast):
        problem = problem.presentation.in_hindsight(problem)
    # Arrays, unlike single numbers, are not compiled in, so all settings share one program.
    shares = np.array([1 - error, error], float)
    counts = np.array([min(lag, problem.horizon), problem.horizon], np.int32)
    return with_forecast(problem, Partial(_blurred, problem.slots, key, shares, counts))


def forecast_in(data: Tree) -> Tree:
    return data.forecast if isinstance(data, Forecasted) else None


def measures_in_play(problem: Problem) -> dict[str, Function]:
    """The errors read the very arrays that the play reads, so a compiler can share their work."""
    if not isinstance(problem.presentation, _Forecast):
        return problem.measures
    return problem.measures | _error_measures(problem.presentation.inner)


def reads_forecast(problem: Problem, algorithm: Algorithm) -> bool:
    """Whether anything that the algorithm does rests on the forecast. Nothing is run."""
    if not isinstance(problem.presentation, _Forecast):
        return False

    def ready(forecast: Tree) -> Tree:
        playing = facing(problem, algorithm.in_slot(1))
        now = Now(jnp.int32(0), streams_of(seed_key(0)), forecast)
        return playing._before_play(problem, playing.init(problem), now)

    return any(depends_on(ready, jax.eval_shape(lambda: problem._data(0).forecast)))


def _blurred(
    slots: Tree, key: jax.Array, shares: jax.Array, counts: jax.Array, t: jax.Array
) -> Tree:
    lag, horizon = jnp.asarray(counts)
    own = jax.random.fold_in(jax.random.fold_in(key, FORECAST_STREAM), t)
    # In 32 bits, so that both precisions draw the same.
    other = jax.random.randint(own, (), 0, horizon, np.int32)
    draw = jax.random.uniform(jax.random.fold_in(own, 2), (), np.float32)
    swaps = draw < jnp.asarray(shares, np.float32)[1]

    def mixed(near: jax.Array, far: jax.Array) -> jax.Array:
        if not jnp.issubdtype(near.dtype, jnp.floating):
            return jnp.where(swaps, far, near)
        kept, error = jnp.asarray(shares, near.dtype)
        # A slot with no share must not count even where it holds inf or NaN.
        mixture = kept * jnp.where(kept == 0, 0, near) + error * jnp.where(error == 0, 0, far)
        return jnp.where(near == far, near, mixture)

    return jax.tree.map(mixed, data_at(slots, jnp.maximum(t - lag, 0)), data_at(slots, other))


def _both(slots: Tree, forecast: Tree, index: jax.Array) -> Forecasted:
    data = data_at(slots, index)
    return Forecasted(data, jax.tree.map(_in_type_of, data_at(forecast, index), data))


def _in_type_of(guess: jax.Array, data: jax.Array) -> jax.Array:
    if guess.dtype == data.dtype:
        return guess
    if isinstance(guess, np.ndarray):  # it keeps as many digits as the data, whatever JAX's mode
        return guess.astype(data.dtype)
    return guess.astype(jax.dtypes.canonicalize_dtype(data.dtype))


def _true_data(slots: Function, index: jax.Array) -> Tree:
    return slots(index).data


def _check_shapes(problem: Problem, forecast: Tree) -> None:
    data, guess = jax.eval_shape(lambda: (data_at(problem.slots, 0), data_at(forecast, 0)))
    wanted, given = jax.tree.map(lambda leaf: list(leaf.shape), (data, guess))
    if jax.tree.structure(data) != jax.tree.structure(guess) or wanted != given:  # type: ignore[operator]
        raise InputError(
            f"One slot's forecast has the shapes {given}, but its data has {wanted}. Give the "
            "forecast the form of slots."
        )
    for real, guessed in zip(*map(jax.tree.leaves, (data, guess)), strict=True):
        if not _fits(guessed.dtype, real.dtype):
            raise InputError(
                f"The forecast holds {guessed.dtype} where the slots hold {real.dtype}, which "
                "would cut its values. Give both one type, as with .astype(float)."
            )


def _fits(guessed: np.dtype, real: np.dtype) -> bool:
    if is_key(guessed) or is_key(real):
        return guessed == real
    if jnp.issubdtype(real, jnp.floating):
        return True
    # Plain whole numbers are int64 in one precision and int32 in the other.
    return np.can_cast(np.int32 if guessed == np.int64 else guessed, real)


def _half(slot: Tree, forecast: bool) -> Tree:
    """A slot that holds only its true data, or only its forecast."""
    if isinstance(slot, Stateful):
        return slot._replace(data=_half(slot.data, forecast))
    return slot[forecast] if isinstance(slot, Forecasted) else slot


def _on_truth(function: Function, x: jax.Array, slot: Tree) -> Tree:
    return function(x, _half(slot, forecast=False))


def _error_measures(inner: Problem) -> dict[str, Function]:
    return {
        "forecast_gradient_error": Partial(_gradient_error, inner),
        "forecast_constraint_error": Partial(_constraint_error, inner.constraint),
    }


class _Idle(Algorithm):
    """It has the plain observer."""


def _gradient_error(inner: Problem, x: jax.Array, slot: Tree) -> jax.Array:
    observer = facing(inner, _Idle())._observer()
    slot = _as_drawn(slot)
    real, guessed = (
        observer.observe(inner, x, _half(slot, forecast), Now(jnp.int32(0))).gradient
        for forecast in (False, True)
    )
    return _distance(guessed, real)


def _constraint_error(constraint: Function, x: jax.Array, slot: Tree) -> jax.Array:
    slot = _as_drawn(slot)
    real, guessed = (constraint(x, _half(slot, forecast)) for forecast in (False, True))
    return _distance(guessed, real)


def _as_drawn(slot: Tree) -> Tree:
    """XLA would merge the two halves' draws with their use, and so round equal data differently."""
    return jax.tree.map(jax.lax.optimization_barrier, slot)


def _distance(first: jax.Array, second: jax.Array) -> jax.Array:
    # A compiler may subtract before it rounds one side, and so find a gap between equal values.
    squared = jnp.sum(jnp.where(first == second, 0, first - second) ** 2)
    # A root has no derivative at 0, where a perfect forecast lies.
    return jnp.sqrt(jnp.where(squared == 0, 1, squared)) * (squared != 0)


class _Unpairing(Showing):
    def _shown_slot(self, slot: Tree) -> Tree:
        return _half(slot, forecast=False)

    def _memo(self, state: Tree, gradient: jax.Array, constraints: jax.Array) -> Tree:
        return self.algorithm._memo(state, gradient, constraints)


class _Heard(NamedTuple):
    world: Tree
    """The newest state of the problem that feedback has brought."""
    world_index: jax.Array
    played_index: jax.Array


class _WithHeardState(_Unpairing):
    """A forecast holds data alone, so it goes with the newest state that was heard."""

    def init(self, problem: Problem) -> Nested:
        first = jnp.int32(0)
        world = presentation_of(problem).inner.state
        return nested(super().init(problem), _Heard(world, first, first))

    def _memo(self, state: Nested, gradient: jax.Array, constraints: jax.Array) -> Tree:
        return super()._memo(state.inner_state(), gradient, constraints), state.own.played_index

    def step(
        self, problem: Problem, state: Nested, slot: Stateful, memo: Tree
    ) -> tuple[Nested, ArrayLike]:
        own_memo, index = memo
        stepped, converged = super().step(problem, state.inner_state(), slot, own_memo)
        heard = state.own
        newer = heard._replace(world=slot.state, world_index=index)
        is_newer = index > heard.world_index
        heard = jax.tree.map(lambda new, old: jnp.where(is_newer, new, old), newer, heard)
        return nested(stepped, heard), converged

    def _before_feedback(self, problem: Problem, state: Nested, now: Now) -> Nested:
        return nested(super()._before_feedback(problem, state.inner_state(), now), state.own)

    def _inner_before_play(
        self, problem: Problem, state: Nested, now: Now
    ) -> tuple[Nested, ArrayLike]:
        now = replace(now, forecast=Stateful(now.forecast, state.own.world))
        ready, converged = super()._inner_before_play(problem, state.inner_state(), now)
        return nested(ready, state.own._replace(played_index=now.index)), converged
