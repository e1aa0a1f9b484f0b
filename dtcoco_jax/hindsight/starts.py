"""Where an interior-point solve starts, and how boldly it goes on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .certificates import Ranges
from .evaluator import Evaluator, Model
from .linear_algebra import Array, namespace, times, total
from .newton import Iterate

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
    """Problems to solve side by side. The steps run in NumPy."""

    evaluator: Evaluator
    evaluate: Evaluate
    rows: int
    lanes: int
    soft: Array = True  # the rows that a margin is sought in; the others must hold


def numpy_batch(evaluator: Evaluator, slots: Any, count: int) -> Batch:
    """The first `count` of the slots."""
    padding = np.arange(evaluator.lanes) % count

    def evaluate(*arguments: Array) -> Model:
        model = Model(
            *map(np.asarray, evaluator.evaluate(slots, *(a[..., padding] for a in arguments)))
        )
        cut = Model(*(part[..., :count] for part in model))
        return cut._replace(jacobian=model.jacobian) if model.jacobian.ndim == 2 else cut

    return Batch(evaluator, evaluate, evaluator.constraint_count, count)


def start_point(evaluator: Evaluator, attempt: Attempt) -> np.ndarray:
    # Off the centre, where symmetric functions are flat and would show no scale.
    shares = 0.45 + 0.1 * (0.618034 * np.arange(1, evaluator.size + 1)[:, None] % 1)
    centre = evaluator.region.inside(shares[:, 0])[:, None]
    return evaluator.initial + attempt.inwards * (centre - evaluator.initial)


def constraint_ranges(model: Model, width: np.ndarray) -> np.ndarray:
    spans = abs(model.constraints) + times(abs(model.jacobian), width)
    return namespace(spans).where(spans > 0, spans, 1)  # type: ignore[no-any-return]


def cold_start(
    model: Model, start: Array, box: Any, attempt: Attempt, seeks_margin: Array, soft: Array
) -> tuple[Iterate, Setting]:
    """From the model at `start`, an iterate on its scale, with every slack · multiplier equal."""
    xp, width = namespace(model.constraints), box[1] - box[0]
    spans = constraint_ranges(model, width)
    # No y brings max_c g^c(y) below `floor`, by convexity.
    own = xp.where(soft, model.constraints, -np.inf)
    worst, floor = own.max(0), (own - spans).max(0)
    reach, defined = worst - floor, xp.isfinite(floor)
    t, least, most = (
        xp.where(seeks_margin, each, 0.0).reshape(1, -1)
        for each in (
            worst + 0.1 * reach,
            xp.where(defined, floor - 0.1 * reach, np.inf).min(),
            xp.where(defined, worst + reach, -np.inf).max(),
        )
    )
    point = xp.concatenate([xp.broadcast_to(start, model.gradient.shape), t])
    lower, upper = xp.concatenate([box[0], least]), xp.concatenate([box[1], most])
    span = xp.where(seeks_margin, reach, total(width * abs(model.gradient)))
    span = xp.where(span > 0, span, 1)
    slacks = xp.where(seeks_margin & soft, t - own, xp.maximum(abs(model.constraints), 0.1 * spans))
    free = upper > lower
    level = attempt.pressure * span / (2 * free.sum() + len(slacks))
    of_bounds = (xp.where(free, level / room, 0) for room in (point - lower, upper - point))
    iterate = Iterate(point, next(of_bounds), next(of_bounds), slacks, level / slacks)
    flags = seeks_margin, np.asarray(attempt.cautious), xp.ones((len(slacks), 1)) * soft
    return iterate, Setting((lower, upper), Ranges(span, spans), *flags)


def typical(iterate: Iterate) -> Iterate | None:
    """The median over the lanes: a start for similar slots."""
    parts = [np.asarray(part) for part in iterate]
    defined = np.isfinite(np.vstack(parts)).all(0)
    if not defined.any():
        return None
    return Iterate(*(np.median(part[:, defined], 1, keepdims=True) for part in parts))
