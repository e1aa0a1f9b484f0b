"""The interior-point loop: which steps it accepts, and when it asks for a certificate.

Every problem gets one more variable, t, and the constraints g(x) ≤ t. Minimising the loss holds
t at 0, and seeking the margin minimises t, so one compiled step serves both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..errors import InputError
from .certificates import Candidate
from .evaluator import Model, without_fixed
from .linear_algebra import Array, namespace, times, total
from .newton import Iterate, newton_step
from .starts import Attempt, Batch, Setting, cold_start, typical

# Says which lanes are finished.
Observe = Callable[[Candidate], np.ndarray]

_SHORTEST_STEP = 1e-12
_SHARED_STEPS = {False: 3, True: 4}
# Certificates cost about a third of a step, so none is tried until all lanes look this close to
# their optimum, or this many steps have passed.
_RIPE = 3e-9
_UNOBSERVED_STEPS = 16


class _Progress(NamedTuple):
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
    advance = _compiled_advance if batch.compiled else _advance
    lower, upper = batch.evaluator.lower, batch.evaluator.upper
    weights = np.full(batch.lanes, float(not seeks_margin))
    iterate, model, setting = cold_start(batch, attempt, seeks_margin, weights)
    ranges, (floor, ceiling) = setting.ranges, setting.box
    if warm is not None and floor[-1, 0] <= warm.point[-1, 0] <= ceiling[-1, 0]:
        iterate = Iterate(*(np.repeat(part, batch.lanes, 1) for part in warm))
    else:
        warm = None
    if batch.compiled:
        setting = jax.device_put(setting)
    trial, length, allowed_bend = iterate, np.ones(batch.lanes), np.full(batch.lanes, np.inf)
    active, steps, observing = np.ones(batch.lanes, bool), 0, seeks_margin
    while True:
        reached = batch.evaluate(trial.point, trial.multipliers, weights)
        multipliers = np.asarray(trial.multipliers)
        if observing:
            seen = without_fixed(Model(*map(np.asarray, reached)), upper > lower)
            point = np.asarray(trial.point)[:-1]
            active &= ~observe(Candidate(point, multipliers, seen, lower, upper, ranges))
        if not active.any() or steps == attempt.iterations:
            return warm
        progress = advance(trial, reached, iterate.point, model, setting, np.asarray(observing))
        of_loss, of_constraints = map(np.asarray, progress.bends)
        _require_convex("loss", of_loss, ranges.loss, reached.loss, active)
        _require_convex("constraint", of_constraints, ranges[1], reached.constraints, active)
        bend = of_loss + total(multipliers * of_constraints)
        overshot = active & ~(bend <= length * allowed_bend)
        active &= ~overshot | ((length > _SHORTEST_STEP) & (steps > 0))
        if (overshot & active).any():
            shares = np.where(overshot, np.fmin(np.fmax(length * allowed_bend / bend, 0.2), 0.5), 1)
            length, trial = length * shares, _part_way(iterate, trial, shares)
            continue
        iterate, model, trial = trial, reached, progress.trial
        length, allowed_bend = np.ones(batch.lanes), np.asarray(progress.allowed_bend)
        active &= np.isfinite(allowed_bend)
        steps += 1
        if warm is None and steps == _SHARED_STEPS[seeks_margin]:
            warm = typical(trial)
        observing |= steps >= _UNOBSERVED_STEPS or bool(np.asarray(progress.ripe)[active].all())


def _part_way(start: Iterate, end: Iterate, shares: np.ndarray) -> Iterate:
    pairs = zip(map(np.asarray, start), map(np.asarray, end), strict=True)
    return Iterate(*(np.where(shares < 1, old + shares * (new - old), new) for old, new in pairs))


def _require_convex(name: str, bend: Array, span: Array, value: Array, active: Array) -> None:
    if np.any(active & (bend < -1e-6 * (span + abs(np.asarray(value))))):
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


def _advance(
    iterate: Iterate,
    model: Model,
    last_point: Array,
    last_model: Model,
    setting: Setting,
    observed: Array,
) -> _Progress:
    xp = namespace(iterate.point)
    lower, upper = setting.box
    model, last_model = (without_fixed(m, (upper > lower)[:-1]) for m in (model, last_model))
    arrival = (iterate.point - last_point)[:-1]
    bends = (
        total((model.gradient - last_model.gradient) * arrival),
        times(model.jacobian - last_model.jacobian, arrival)
        if model.jacobian.ndim == 3
        else xp.zeros_like(model.constraints),
    )
    lifted = _with_t(model, iterate.point[-1], setting)
    step = newton_step(lifted, iterate, setting.box, setting.cautious)

    close = _RIPE * xp.minimum(abs(model.loss), setting.ranges.loss)
    # Multipliers grow without end on an infeasible problem.
    diverges = total(iterate.multipliers * model.constraints) > 1e3 * setting.ranges.loss
    # A finished lane waits to be observed, since further steps could ruin it.
    waits = ~observed & ((step.distance <= close) | diverges)
    length = xp.where(waits, 0, step.length)
    trial = Iterate(*(a + length * b for a, b in zip(iterate, step.direction, strict=True)))
    allowed_bend = length * step.allowed_bend
    trial = trial._replace(point=xp.clip(trial.point, lower, upper))
    return _Progress(trial, waits | (step.next_distance <= close), allowed_bend, bends)


_compiled_advance = jax.jit(_advance)
