"""The interior-point loop: where it starts, which steps it accepts, and what it keeps.

Every problem gets one more variable, t, and the constraints g(x) ≤ t. Minimising the loss holds
t at 0, and seeking the margin minimises t, so one compiled step serves both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..errors import InputError
from .certificates import Certificate, Ranges, certify
from .lanes import Array, namespace, times, total
from .newton import Iterate, Step, moved, newton_step
from .oracle import Model, Oracle

# evaluate(points, multipliers, weights), as in Oracle.evaluate.
Evaluate = Callable[[Array, Array, Array], Model]
# observe(point, model, certificate) says which lanes are finished.
Observe = Callable[[np.ndarray, Model, Certificate], np.ndarray]

_HALVINGS = 40


class Attempt(NamedTuple):
    inwards: float  # the start's place between the initial point, 0, and the box's centre, 1
    pressure: float  # scales the first multipliers
    cautious: bool
    iterations: int


FAST = Attempt(inwards=0.7, pressure=1.0, cautious=False, iterations=50)
CAREFUL = (
    Attempt(inwards=0.9, pressure=1e3, cautious=True, iterations=250),
    # For functions that overflow in the middle of a wide box.
    Attempt(inwards=1e-6, pressure=1.0, cautious=True, iterations=250),
)


class _Setting(NamedTuple):
    box: tuple[Array, Array]  # with t
    ranges: Ranges
    seeks_margin: Array
    cautious: Array


class _Progress(NamedTuple):
    certificate: Certificate
    arrival_slopes: tuple[Array, Array]  # of f and g, along the step that led here
    departure_slopes: tuple[Array, Array]  # and along the next one
    step: Step
    trial: Iterate


class Batch(NamedTuple):
    """Problems to solve side by side. One without `compiled` runs in NumPy, and may be any size."""

    oracle: Oracle
    evaluate: Evaluate
    rows: int
    lanes: int
    compiled: bool


def follow_path(batch: Batch, attempt: Attempt, seeks_margin: bool, observe: Observe) -> None:
    """Show `observe` each iterate, until every lane is finished, has failed or is out of steps."""
    advance = _compiled_advance if batch.compiled else _advance
    weights = np.full(batch.lanes, float(not seeks_margin))

    def visit(iterate: Iterate, arrival: Array) -> tuple[Model, _Progress]:
        model = batch.evaluate(iterate.point, iterate.multipliers[2], weights)
        return model, advance(model, iterate, arrival, setting)

    with np.errstate(all="ignore"):
        iterate, setting = _start(batch, attempt, seeks_margin, weights)
        box, ranges = setting.box, setting.ranges
        if batch.compiled:
            setting = jax.device_put(setting)
        model, progress = visit(iterate, np.zeros_like(iterate.point))
        active = np.ones(batch.lanes, bool)
        for _ in range(attempt.iterations):
            point = np.asarray(iterate.point)[:-1]
            active &= ~observe(point, model, Certificate(*map(np.asarray, progress.certificate)))
            step, trial, before = progress.step, progress.trial, progress.departure_slopes
            length = np.asarray(step.length)
            active &= np.isfinite(length + np.asarray(step.curvature))
            if not active.any():
                return
            for _ in range(_HALVINGS):
                model, progress = visit(trial, step.direction.point)
                bends = _bends(before, progress.arrival_slopes, length, ranges, active)
                bend = bends[0] + total(np.asarray(trial.multipliers[2]) * bends[1])
                # A quadratic would bend by length² · curvature. Far more means an overshoot.
                allowed = 1.5 * np.asarray(step.curvature) + 0.1 * np.asarray(step.complementarity)
                overshot = active & ~(bend <= length * allowed)
                if not overshot.any():
                    break
                length = np.where(overshot, length / 2, length)
                old, direction = jax.tree.map(np.asarray, (iterate, step.direction))
                trial = moved(old, direction, length, box)
            active &= ~overshot
            iterate = trial


def _bends(
    before: tuple[Array, ...],
    after: tuple[Array, ...],
    length: np.ndarray,
    ranges: Ranges,
    active: np.ndarray,
) -> list[np.ndarray]:
    """How much the slopes of f and g rose over a step. Convex functions' slopes never fall."""
    bends = []
    for name, old, new, span in zip(("loss", "constraint"), before, after, ranges, strict=True):
        old, new = length * np.asarray(old), length * np.asarray(new)
        if np.any(active & (new - old < -1e-6 * (abs(old) + abs(new) + span))):
            raise InputError(
                f"The {name} is not convex in x: its slope falls along a line in the box, so no "
                "benchmark can be certified. Make it convex, or set regret = false."
            )
        bends.append(new - old)
    return bends


def start_point(oracle: Oracle, attempt: Attempt) -> np.ndarray:
    # Off the centre, where symmetric functions are flat and would show no scale.
    shares = 0.45 + 0.1 * (0.618034 * np.arange(1, oracle.size + 1)[:, None] % 1)
    centre = oracle.lower + shares * (oracle.upper - oracle.lower)
    return oracle.initial + attempt.inwards * (centre - oracle.initial)


def constraint_ranges(model: Model, width: np.ndarray) -> np.ndarray:
    spans = abs(model.constraints) + times(abs(model.jacobian), width)
    return np.where(spans > 0, spans, 1)


def _start(
    batch: Batch, attempt: Attempt, seeks_margin: bool, weights: np.ndarray
) -> tuple[Iterate, _Setting]:
    """A point on the scale of the problem, with every slack · multiplier equal."""
    oracle = batch.oracle
    point, lower, upper = np.zeros((3, oracle.size + 1, batch.lanes))
    point[:-1], lower[:-1], upper[:-1] = start_point(oracle, attempt), oracle.lower, oracle.upper
    width = oracle.upper - oracle.lower
    model = batch.evaluate(point, np.zeros((batch.rows, batch.lanes)), weights)
    model = without_fixed(Model(*map(np.asarray, model)), width > 0)
    spans = constraint_ranges(model, width)
    span = total(abs(model.gradient) * width)
    if seeks_margin:
        # No y brings max_c g^c(y) below `floor`, by convexity.
        worst, floor = model.constraints.max(0), (model.constraints - spans).max(0)
        span = worst - floor
        point[-1], lower[-1], upper[-1] = worst + 0.1 * span, floor - 0.1 * span, worst + span
        slack = point[-1] - model.constraints
    else:
        slack = np.maximum(abs(model.constraints), 0.1 * spans)
    span = np.where(span > 0, span, 1)
    free = upper > lower
    slacks = (np.where(free, point - lower, 1), np.where(free, upper - point, 1), slack)
    level = attempt.pressure * span / (2 * total(free) + batch.rows)
    multipliers = (free * level / slacks[0], free * level / slacks[1], level / slack)
    flags = np.asarray(seeks_margin), np.asarray(attempt.cautious)
    return Iterate(point, slacks, multipliers), _Setting(
        (lower, upper), Ranges(span, spans), *flags
    )


def without_fixed(model: Model, free: Array) -> Model:
    """Derivatives in a coordinate with lower == upper do not matter, and may be infinite."""
    xp = namespace(model.gradient)
    free = free[:, :1]
    return model._replace(
        gradient=xp.where(free, model.gradient, 0),
        jacobian=xp.where(free.T if model.jacobian.ndim == 2 else free, model.jacobian, 0),
        hessian=xp.where(
            free if model.hessian.ndim == 2 else free[:, None] & free, model.hessian, 0
        ),
    )


def _with_t(model: Model, t: Array, seeks_margin: Array) -> Model:
    xp = namespace(t)

    def padded(array: Array, axes: tuple[int, ...], value: Array) -> Array:
        widths = [(0, int(axis in axes)) for axis in range(array.ndim)]
        return xp.pad(array, widths, constant_values=value)

    return Model(
        model.loss,
        padded(model.gradient, (0,), xp.where(seeks_margin, 1.0, 0.0)),
        model.constraints - t,
        padded(model.jacobian, (1,), -1.0),
        padded(model.hessian, (0,) if model.hessian.ndim == 2 else (0, 1), 0.0),
    )


def _advance(model: Model, iterate: Iterate, arrival: Array, setting: _Setting) -> _Progress:
    lower, upper = setting.box
    free = upper > lower
    model = without_fixed(model, free[:-1])
    point, multipliers = iterate.point[:-1], iterate.multipliers[2]
    certificate = certify(model, point, multipliers, lower[:-1], upper[:-1], setting.ranges)
    model = _with_t(model, iterate.point[-1], setting.seeks_margin)
    step = newton_step(model, iterate, free.astype(float), setting.cautious)

    def slopes(move: Array) -> tuple[Array, Array]:
        return total(model.gradient * move), times(model.jacobian, move)

    trial = moved(iterate, step.direction, step.length, setting.box)
    return _Progress(certificate, slopes(arrival), slopes(step.direction.point), step, trial)


_compiled_advance = jax.jit(_advance)
