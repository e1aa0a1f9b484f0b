"""One slot, which joins a domain, an observer, a channel and an algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..tracing import plain_numerics
from .algorithm import Algorithm
from .channels import Channel, Line, Parcel
from .checks.contract import checked_state
from .forecasts import forecast_in, measures_in_play
from .now import Now, Streams
from .presentation import facing, without_input
from .problem import Problem
from .status import Status
from .trees import Tree, cast, mean_of


class Loop(NamedTuple):
    """What one slot hands to the next."""

    state: Tree
    """The algorithm's."""
    line: Line
    converged: jax.Array
    left_domain: jax.Array
    projection_failed: jax.Array
    world: Tree
    """The problem's own state."""


class Played(NamedTuple):
    """What happened in one slot. Where several points were played, these are their means."""

    decision: jax.Array
    loss: jax.Array
    constraints: jax.Array
    queue: jax.Array
    at_points: tuple[jax.Array, ...]
    """The constraints at each point. One point's slack does not undo another's hard violation."""
    measures: dict[str, jax.Array]
    """The problem's own."""


@plain_numerics()
def begin(problem: Problem, algorithm: Algorithm, channel: Channel, capacity: int) -> Loop:
    """The loop before its first slot, with room for delays up to `capacity`."""
    dtype = problem.dtype
    algorithm = facing(problem, cast(algorithm, dtype))
    state = checked_state(algorithm.init(problem), problem, f"{algorithm._name()}.init")
    state = cast(state, dtype)
    unplayed = jnp.zeros_like(state.decision), jnp.zeros_like(state.queue)
    memo = cast(algorithm._memo(state, *unplayed), dtype)
    world = cast(problem.state, dtype)
    parcel = Parcel(memo, world, jax.eval_shape(lambda: problem._data(0)))
    no = jnp.asarray(False)
    return Loop(state, channel.open(parcel, capacity), jnp.asarray(True), no, no, world)


@plain_numerics()
def advance(
    problem: Problem,
    algorithm: Algorithm,
    channel: Channel,
    loop: Loop,
    index: jax.Array,
    slots: tuple[Tree, Tree] | None = None,
    streams: Streams | None = None,
) -> tuple[Loop, Played]:
    """Play one slot. `slots` holds the data of the slot that is heard and of this one."""
    dtype = loop.state.decision.dtype
    algorithm = cast(algorithm, dtype)
    acting = facing(problem, algorithm.in_slot(index + 1))
    algorithm = facing(problem, algorithm)
    if slots is None:
        slots = problem._data(jnp.maximum(channel.timing.source(index), 0)), problem._data(index)
    heard_data, data = slots
    now = Now(index, streams, forecast_in(data), channel.repeats_feedback)

    def step(state: Tree, parcel: Parcel) -> tuple[Tree, jax.Array]:
        heard = problem._with_state(parcel.data, parcel.world)
        return acting._checked_step(problem, state, heard, parcel.memo)

    # Step with the feedback that has arrived, and let the algorithm have the last word.
    state = acting._before_feedback(problem, loop.state, now)
    state, converged = channel.deliver(loop.line, index, heard_data, step, state)
    state, ready = acting._checked_before_play(without_input(problem, problem), state, now)

    # Play.
    slot = problem._with_state(data, loop.world)
    points, loss, gradient = algorithm._observer().observe(problem, state.decision, slot, now)
    at_points = tuple(problem.constraint(x, slot) for x in points)
    measures = {
        name: mean_of([measure(x, slot) for x in points])
        for name, measure in measures_in_play(problem).items()
    }
    played = Played(state.decision, loss, mean_of(at_points), state.queue, at_points, measures)
    world = problem.evolve and cast(problem.evolve(mean_of(points), slot), dtype)

    # Send this slot's feedback.
    memo = cast(algorithm._memo(state, gradient, played.constraints), dtype)
    line = channel.send(loop.line, index, Parcel(memo, loop.world, data))

    domain = problem.region
    left_domain = loop.left_domain
    if not (algorithm._is_built_in() and domain.trusted):
        for point in {id(each): each for each in (state.decision, *points)}.values():
            left_domain |= domain.is_left(point)
    converged = loop.converged & converged & ready
    projection_failed = loop.projection_failed | domain.failed(state.decision)
    return Loop(state, line, converged, left_domain, projection_failed, world), cast(played, dtype)


def run_status(values: Tree, loop: Loop) -> jax.Array:
    """Of a run that gave these values, and ended in this loop."""
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]))
    status = jnp.where(loop.converged, Status.SOUND.value, Status.NOT_CONVERGED.value)
    status = jnp.where(finite, status, Status.NON_FINITE.value)
    status = jnp.where(loop.left_domain, Status.OUTSIDE_DOMAIN.value, status)
    return jnp.where(loop.projection_failed, Status.NOT_CONVERGED.value, status).astype(jnp.int8)
