"""The interior-point loop: which steps it accepts, and when it asks for a certificate.

Every problem gets one more variable, t, and the constraints g(x) ≤ t. Minimising the loss holds
t at 0, and seeking the margin minimises t, so one compiled step serves both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .certificates import Candidate
from .evaluator import Model, without_fixed
from .linear_algebra import Array, namespace, times, total
from .newton import Iterate, newton_step
from .starts import Attempt, Batch, Setting, cold_start, start_point, typical

# Says which lanes are finished.
Observe = Callable[[Candidate], np.ndarray]

# Solves aim at this share of the tolerance, and settle for all of it once they stop improving.
AIM, PATIENCE = 0.1, 4
_SHORTEST_STEP = 1e-12
_SHARED_STEPS = {False: 3, True: 4}
# Certificates cost about a third of a step, so none is tried until all lanes look this close to
# their optimum, or this many steps have passed.
_RIPE = 3e-9
UNOBSERVED_STEPS = 16


class Progress(NamedTuple):
    trial: Iterate
    ripe: Array  # the trial is worth a certificate
    allowed_bend: Array  # on the way to the trial
    bends: tuple[Array, Array]  # how much the slopes of f and g rose on the way here


def follow_path(
    batch: Batch,
    attempt: Attempt,
    seeks_margin: bool,
    observe: Observe,
    warm: Iterate | None = None,
) -> Iterate | None:
    """Show `observe` the iterates, until every lane is finished, has failed or is out of steps.

    The first steps are much alike for all slots. The result, passed as `warm` for the next batch,
    skips them.
    """
    lower, upper = batch.evaluator.lower, batch.evaluator.upper
    weights, start = (
        np.full(batch.lanes, float(not seeks_margin)),
        start_point(batch.evaluator, attempt),
    )
    point = np.repeat(np.vstack([start, [0]]), batch.lanes, 1)
    model = batch.evaluate(point, np.zeros((batch.rows, batch.lanes)), weights)
    model = without_fixed(model, upper > lower)
    iterate, setting = cold_start(model, start, (lower, upper), attempt, seeks_margin, batch.soft)
    ranges, (floor, ceiling) = setting.ranges, setting.box
    if warm is not None and floor[-1, 0] <= warm.point[-1, 0] <= ceiling[-1, 0]:
        iterate = Iterate(*(np.repeat(part, batch.lanes, 1) for part in warm))
    else:
        warm = None
    trial, length, allowed_bend = iterate, np.ones(batch.lanes), np.full(batch.lanes, np.inf)
    active, steps, observing = np.ones(batch.lanes, bool), 0, seeks_margin
    while True:
        multipliers = trial.multipliers
        reached = without_fixed(batch.evaluate(trial.point, multipliers, weights), upper > lower)
        if observing:
            active &= ~observe(
                Candidate(trial.point[:-1], multipliers, reached, lower, upper, ranges)
            )
        if not active.any() or steps == attempt.iterations:
            return warm
        progress = advance(trial, reached, iterate.point, model, setting, np.asarray(observing))
        refuse_falling_slopes(*falls(progress, reached, setting, active))
        bend = progress.bends[0] + total(multipliers * progress.bends[1])
        overshot = active & ~(bend <= length * allowed_bend)
        active &= ~overshot | ((length > _SHORTEST_STEP) & (steps > 0))
        if (overshot & active).any():
            shares = np.where(overshot, shortening(bend, length * allowed_bend), 1)
            length, trial = length * shares, _part_way(iterate, trial, shares)
            continue
        iterate, model, trial = trial, reached, progress.trial
        length, allowed_bend = np.ones(batch.lanes), progress.allowed_bend
        active &= np.isfinite(allowed_bend)
        steps += 1
        if warm is None and steps == _SHARED_STEPS[seeks_margin]:
            warm = typical(trial)
        observing |= steps >= UNOBSERVED_STEPS or bool(progress.ripe[active].all())


def _part_way(start: Iterate, end: Iterate, shares: np.ndarray) -> Iterate:
    pairs = zip(start, end, strict=True)
    return Iterate(*(np.where(shares < 1, old + shares * (new - old), new) for old, new in pairs))


def shortening(bend: Array, allowed: Array) -> Array:
    """The share of a step that overshot to try next."""
    xp = namespace(bend)
    return xp.fmin(xp.fmax(allowed / bend, 0.2), 0.5)


def falls(progress: Progress, model: Model, setting: Setting, active: Array) -> tuple[Array, ...]:
    """Whether the slope of the loss, and of a constraint, fell on the way here."""
    parts = zip(progress.bends, setting.ranges, (model.loss, model.constraints), strict=True)
    return tuple(
        (active & (bend < -1e-6 * (span + abs(value)))).any() for bend, span, value in parts
    )


def refuse_falling_slopes(*falling: Array) -> None:
    for name, flags in zip(("loss", "constraint"), falling, strict=True):
        if np.any(flags):
            raise InputError(
                f"The {name} is not convex in x: its slope falls along a line in the box, so no "
                "benchmark can be certified. Make it convex, or set regret = false."
            )


def _with_t(model: Model, t: Array, setting: Setting) -> Model:
    xp = namespace(t)

    def padded(array: Array, axes: tuple[int, ...], value: Array) -> Array:
        widths = [(0, int(axis in axes)) for axis in range(array.ndim)]
        return xp.pad(array, widths, constant_values=value)

    column = (
        -setting.soft if model.jacobian.ndim == 2 else -(setting.soft * xp.ones_like(t))[:, None]
    )
    return Model(
        model.loss,
        padded(model.gradient, (0,), xp.where(setting.seeks_margin, 1.0, 0.0)),
        model.constraints - setting.soft * t,
        xp.concatenate([model.jacobian, column], axis=1),
        padded(model.hessian, (0,) if model.hessian.ndim == 2 else (0, 1), 0.0),
    )


def advance(
    iterate: Iterate,
    model: Model,
    last_point: Array,
    last_model: Model,
    setting: Setting,
    observed: Array,
    pairs: Any = None,
) -> Progress:
    xp = namespace(iterate.point)
    lower, upper = setting.box
    arrival = (iterate.point - last_point)[:-1]
    bends = (
        total((model.gradient - last_model.gradient) * arrival),
        times(model.jacobian - last_model.jacobian, arrival)
        if model.jacobian.ndim == 3
        else xp.zeros_like(model.constraints),
    )
    lifted = _with_t(model, iterate.point[-1], setting)
    step = newton_step(lifted, iterate, setting.box, setting.cautious, pairs)

    close = _RIPE * xp.minimum(abs(model.loss), setting.ranges.loss)
    # Multipliers grow without end on an infeasible problem.
    diverges = total(iterate.multipliers * model.constraints) > 1e3 * setting.ranges.loss
    # A finished lane waits to be observed, since further steps could ruin it.
    waits = ~observed & ((step.distance <= close) | diverges)
    length = xp.where(waits, 0, step.length)
    trial = Iterate(*(a + length * b for a, b in zip(iterate, step.direction, strict=True)))
    allowed_bend = length * step.allowed_bend
    trial = trial._replace(point=xp.clip(trial.point, lower, upper))
    return Progress(trial, waits | (step.next_distance <= close), allowed_bend, bends)
