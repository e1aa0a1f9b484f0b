"""Where an interior-point solve starts, and how boldly it goes on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .certificates import Ranges
from .evaluator import Evaluator, Model, without_fixed
from .linear_algebra import Array, times
from .newton import Iterate

# Above this order of matrix, LAPACK on each lane beats elimination across the lanes.
_LARGEST_COMPILED = 64

# evaluate(points, multipliers, weights), as in Evaluator.evaluate.
Evaluate = Callable[[Array, Array, Array], Model]


class Attempt(NamedTuple):
    inwards: float  # the start's place between the initial point, 0, and the box's centre, 1
    pressure: float  # scales the first multipliers
    cautious: bool
    iterations: int


FAST = Attempt(inwards=0.35, pressure=1.0, cautious=False, iterations=50)
RETRIES = (
    FAST._replace(iterations=150),
    Attempt(inwards=0.9, pressure=1e3, cautious=True, iterations=250),
    # For functions that overflow in the middle of a wide box.
    Attempt(inwards=1e-6, pressure=1.0, cautious=True, iterations=250),
)


class Setting(NamedTuple):
    box: tuple[Array, Array]  # with t
    ranges: Ranges
    seeks_margin: Array
    cautious: Array
    soft: Array


class Batch(NamedTuple):
    """Problems to solve side by side. Without `compiled`, the steps run in NumPy."""

    evaluator: Evaluator
    evaluate: Evaluate
    rows: int
    lanes: int
    compiled: bool
    soft: Array = True  # the rows that a margin is sought in; the others must hold


def fast_batch(evaluator: Evaluator, slots: Any, count: int) -> Batch:
    """The first `count` of the slots, and perhaps repeats of them, for the fastest steps."""
    if max(evaluator.constraint_count, evaluator.dense * evaluator.size) > _LARGEST_COMPILED:
        return numpy_batch(evaluator, slots, count)
    evaluate = partial(evaluator.evaluate, slots)
    return Batch(evaluator, evaluate, evaluator.constraint_count, evaluator.lanes, compiled=True)


def numpy_batch(evaluator: Evaluator, slots: Any, count: int) -> Batch:
    """The first `count` of the slots, for the more accurate steps in NumPy."""
    padding = np.arange(evaluator.lanes) % count

    def evaluate(*arguments: Array) -> Model:
        model = Model(
            *map(np.asarray, evaluator.evaluate(slots, *(a[..., padding] for a in arguments)))
        )
        cut = Model(*(part[..., :count] for part in model))
        return cut._replace(jacobian=model.jacobian) if model.jacobian.ndim == 2 else cut

    return Batch(evaluator, evaluate, evaluator.constraint_count, count, compiled=False)


def start_point(evaluator: Evaluator, attempt: Attempt) -> np.ndarray:
    # Off the centre, where symmetric functions are flat and would show no scale.
    shares = 0.45 + 0.1 * (0.618034 * np.arange(1, evaluator.size + 1)[:, None] % 1)
    centre = evaluator.region.inside(shares[:, 0])[:, None]
    return evaluator.initial + attempt.inwards * (centre - evaluator.initial)


def constraint_ranges(model: Model, width: np.ndarray) -> np.ndarray:
    spans = abs(model.constraints) + times(abs(model.jacobian), width)
    return np.where(spans > 0, spans, 1)


def cold_start(
    batch: Batch, attempt: Attempt, seeks_margin: bool, weights: np.ndarray
) -> tuple[Iterate, Model, Setting]:
    """A point on the scale of the problem, with every slack · multiplier equal."""
    evaluator = batch.evaluator
    point = np.zeros((evaluator.size + 1, batch.lanes))
    point[:-1] = start_point(evaluator, attempt)
    lower, upper = np.vstack([evaluator.lower, [0]]), np.vstack([evaluator.upper, [0]])
    width = evaluator.upper - evaluator.lower
    model = batch.evaluate(point, np.zeros((batch.rows, batch.lanes)), weights)
    seen = without_fixed(Model(*map(np.asarray, model)), width > 0)
    spans = constraint_ranges(seen, width)
    if seeks_margin:
        # No y brings max_c g^c(y) below `floor`, by convexity.
        soft = np.where(batch.soft, seen.constraints, -np.inf)
        worst, floor = soft.max(0), (soft - spans).max(0)
        span, defined = worst - floor, np.isfinite(floor)
        point[-1] = worst + 0.1 * span
        lower[-1] = (floor - 0.1 * span).min(initial=np.inf, where=defined)
        upper[-1] = (worst + span).max(initial=-np.inf, where=defined)
        slacks = np.where(batch.soft, point[-1] - soft, np.maximum(-seen.constraints, 0.1 * spans))
    else:
        span = width[:, 0] @ abs(seen.gradient)
        span = np.where(span > 0, span, 1)
        slacks = np.maximum(abs(seen.constraints), 0.1 * spans)
    free = upper > lower
    level = attempt.pressure * span / (2 * free.sum() + batch.rows)
    of_bounds = (np.where(free, level / room, 0) for room in (point - lower, upper - point))
    iterate = Iterate(point, next(of_bounds), next(of_bounds), slacks, level / slacks)
    flags = (
        np.asarray(seeks_margin),
        np.asarray(attempt.cautious),
        np.ones((batch.rows, 1)) * batch.soft,
    )
    return iterate, model, Setting((lower, upper), Ranges(span, spans), *flags)


def typical(iterate: Iterate) -> Iterate | None:
    """The median over the lanes: a start for similar slots."""
    parts = [np.asarray(part) for part in iterate]
    defined = np.isfinite(np.vstack(parts)).all(0)
    if not defined.any():
        return None
    return Iterate(*(np.median(part[:, defined], 1, keepdims=True) for part in parts))
