"""The interior-point loop: which steps it accepts, and when it asks for a certificate.

Every problem gets one more variable, t, and the constraints g(x) ≤ t. Minimising the loss holds
t at 0, and seeking the margin minimises t, so one compiled step serves both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import stop_if_cancelled
from ..errors import InputError
from .certificates import Candidate, Margin, margin, optimality
from .evaluator import Model
from .linear_algebra import Array, namespace, times, total
from .newton import Iterate, newton_step
from .starts import Attempt, Batch, Conditions, cold_start

# Solves aim at this share of the tolerance, and settle for all of it once they stop improving.
_AIM, _PATIENCE = 0.1, 4
_SHORTEST_STEP = 1e-12
# Certificates cost about a third of a step, so none is tried until a lane looks this close to
# its optimum, or this many steps have passed.
_RIPE, _UNOBSERVED_STEPS = 3e-9, 16


class Goal(NamedTuple):
    seeks_margin: Array = np.False_
    enough: Array = 0.0
    """A search for the margin ends once that is at least this."""
    hopeless: Array = 0.0
    """Any search ends once the margin is proved to be below this."""


class Found(NamedTuple):
    """Each lane's best point. Whoever uses it must compute its certificate again."""

    point: Array
    multipliers: Array

    def first(self, lanes: int) -> "Found":
        return Found(*(part[..., :lanes] for part in self))


class _Best(NamedTuple):
    found: Found
    error: Array
    margin: Margin
    idle: Array


class _Walk(NamedTuple):
    last: Iterate
    slopes: tuple[Array, Array]  # of f and g there
    trial: Iterate
    length: Array
    allowed_bend: Array  # on the way to the trial
    steps: Array
    observing: Array
    failed: Array


def follow_path(batch: Batch, attempt: Attempt, goal: Goal, pairs: Any = None) -> tuple[Found, Any]:
    """Steps until every lane is finished, has failed or is out of steps.

    With NumPy arrays it is a loop in Python. With traced ones it is a loop on the device, for one
    lane. It also gives whether the slope of the loss, and of a constraint, ever fell.
    """
    xp, start = namespace(batch.initial), batch.start(attempt)
    ones, weights = xp.ones(batch.lanes), xp.where(goal.seeks_margin, 0.0, xp.ones(batch.lanes))
    model = batch.at_start(attempt, weights)
    first, conditions = cold_start(model, start, batch, attempt, goal.seeks_margin)
    shared = isinstance(model.jacobian, np.ndarray | jax.Array) and model.jacobian.ndim == 2

    def slopes(model: Model) -> tuple[Array, Array]:
        return model.gradient, None if shared else model.jacobian

    def step(state: tuple[Array, _Walk, _Best, Any]) -> Any:
        going, walk, best, falling = state
        trial = walk.trial
        reached = batch.evaluate(trial.point, trial.multipliers, weights)
        candidate = Candidate(
            trial.point[:-1], trial.multipliers, reached, *batch.box, conditions.ranges
        )
        best = _observe(candidate, best, going & walk.observing, goal, batch.soft)
        going &= ~_is_finished(best, goal)

        arrival = (trial.point - walk.last.point)[:-1]
        of_loss = total((reached.gradient - walk.slopes[0]) * arrival)
        of_rows = (
            0 * reached.constraints if shared else times(reached.jacobian - walk.slopes[1], arrival)
        )
        parts = zip(
            (of_loss, of_rows),
            conditions.ranges,
            (reached.loss, reached.constraints),
            falling,
            strict=True,
        )
        falling = [
            fell | (going & (bend < -1e-6 * (span + abs(value)))).any()
            for bend, span, value, fell in parts
        ]
        bend, allowed = (
            of_loss + total(trial.multipliers * of_rows),
            walk.length * walk.allowed_bend,
        )
        overshot, share = ~(bend <= allowed), xp.fmin(xp.fmax(allowed / bend, 0.2), 0.5)
        shorter = walk._replace(
            trial=jax.tree.map(lambda old, new: old + share * (new - old), walk.last, trial),
            length=walk.length * share,
            failed=(walk.steps == 0) | (walk.length < _SHORTEST_STEP),
        )
        if xp is not np or (going & ~overshot).any():
            onwards = _onwards(walk._replace(slopes=slopes(reached)), reached, conditions, pairs)
            shorter = _choose(overshot, shorter, onwards)
        walk = _choose(going, shorter, walk) if xp is np else shorter
        return going & ~walk.failed & (walk.steps < attempt.iterations), walk, best, falling

    far = np.inf * ones
    never = ones < 0
    counts = xp.zeros(batch.lanes, int)
    walk = _Walk(first, slopes(model), first, ones, far, counts, never | goal.seeks_margin, never)
    best = _Best(
        Found(first.point[:-1], first.multipliers), far, Margin(-far, far, 0 * ones), counts
    )
    state: Any = (~never, walk, best, [np.False_, np.False_])
    if xp is jnp:
        state = jax.lax.while_loop(lambda state: state[0][0], step, state)
    while xp is np and state[0].any() and not any(state[3]):
        stop_if_cancelled()
        state = step(state)
    return state[2].found, state[3]


def _observe(at: Candidate, best: _Best, due: Array, goal: Goal, soft: Array) -> _Best:
    xp, here = namespace(at.point), Found(at.point, at.multipliers)

    def of_loss(best: _Best) -> _Best:
        error = optimality(at)[1]
        improving = error < 0.9 * best.error
        idle = xp.where(improving, 0, best.idle + 1)
        return _choose(error < best.error, best._replace(found=here, error=error), best)._replace(
            idle=idle
        )

    def of_margin(best: _Best) -> _Best:
        now, old = margin(at, soft), best.margin
        narrower = (now.most - now.least <= old.most - old.least) | (now.least >= goal.enough)
        kept = (goal.seeks_margin & narrower) | (now.most < goal.hopeless)
        return _choose(kept, best._replace(found=here, margin=now), best)

    best = _when(due & ~goal.seeks_margin, of_loss, best)
    return _when(due & (best.error > 1), of_margin, best)


def _is_finished(best: _Best, goal: Goal) -> Array:
    least, most, rounding = best.margin
    solved = (best.error <= _AIM) | ((best.error <= 1) & (best.idle >= _PATIENCE))
    settled = (least >= goal.enough) | (most - least < 1e-8 * abs(most) + 10 * rounding)
    return solved | (goal.seeks_margin & settled) | (most < goal.hopeless)


def _choose(flags: Array, first: Any, second: Any) -> Any:
    if isinstance(flags, np.ndarray) and flags.all() == flags.any():
        return first if flags.all() else second
    return jax.tree.map(partial(namespace(flags).where, flags), first, second)


def _when(due: Array, function: Callable[[_Best], _Best], best: _Best) -> _Best:
    """On the device a loop of at most one pass, which is skipped while no lane needs it."""
    if isinstance(due, np.ndarray):
        return _choose(due, function(best), best) if due.any() else best  # type: ignore[no-any-return]
    return jax.lax.while_loop(
        lambda at: at[0], lambda at: (False, function(at[1])), (due[0], best)
    )[1]


def refuse_falling_slopes(*falling: Array) -> None:
    for name, flags in zip(("loss", "constraint"), falling, strict=True):
        if np.any(flags):
            raise InputError(
                f"The {name} is not convex in x: its slope falls along a line in the box, so no "
                "benchmark can be certified. Make it convex, or set regret = false."
            )


def _with_t(model: Model, t: Array, conditions: Conditions) -> Model:
    xp, soft = namespace(t), conditions.soft

    def padded(array: Array, axes: tuple[int, ...], value: Array) -> Array:
        widths = [(0, int(axis in axes)) for axis in range(array.ndim)]
        return xp.pad(array, widths, constant_values=value)

    if hasattr(model.jacobian, "with_column"):
        jacobian = model.jacobian.with_column(-soft)
    else:
        column = -soft if model.jacobian.ndim == 2 else -(soft * xp.ones_like(t))[:, None]
        jacobian = xp.concatenate([model.jacobian, column], axis=1)
    return Model(
        model.loss,
        padded(model.gradient, (0,), xp.where(conditions.seeks_margin, 1.0, 0.0)),
        model.constraints - soft * t,
        jacobian,
        padded(model.hessian, (0,) if model.hessian.ndim == 2 else (0, 1), 0.0),
    )


def _onwards(walk: _Walk, model: Model, conditions: Conditions, pairs: Any) -> _Walk:
    """The trial is accepted, and a Newton step from it gives the next."""
    at, xp, span = walk.trial, namespace(walk.length), conditions.ranges.loss
    size, lifted = xp.minimum(abs(model.loss), span), _with_t(model, at.point[-1], conditions)
    step = newton_step(lifted, at, conditions.box, conditions.cautious, pairs)
    # Multipliers grow without end on an infeasible problem.
    diverges = total(at.multipliers * model.constraints) > 1e3 * span
    # A finished lane waits to be observed, since further steps could ruin it.
    waits = ~walk.observing & ((step.distance <= _RIPE * size) | diverges)
    ripe = waits | (step.next_distance <= _RIPE * size) | (walk.steps >= _UNOBSERVED_STEPS)
    allowed_bend = xp.where(waits, 0, step.length) * step.allowed_bend
    failed = ~xp.isfinite(allowed_bend)
    length = xp.where(waits, 0, step.length)
    trial = Iterate(*(a + length * b for a, b in zip(at, step.direction, strict=True)))
    trial = trial._replace(point=xp.clip(trial.point, *conditions.box))
    whole, steps = xp.ones_like(length), walk.steps + 1
    return _Walk(at, walk.slopes, trial, whole, allowed_bend, steps, walk.observing | ripe, failed)
