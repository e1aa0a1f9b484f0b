"""Where an interior-point solve starts, and how boldly it goes on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .certificates import Candidate, Ranges
from .evaluator import Evaluator, Model
from .linear_algebra import Array, namespace, times, total
from .newton import Iterate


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


class Conditions(NamedTuple):
    box: tuple[Array, Array]  # with t
    ranges: Ranges
    seeks_margin: Array
    cautious: Array
    soft: Array


class Batch(NamedTuple):
    """Problems to solve side by side, one in each lane."""

    evaluate: Callable[..., Model]
    """Of points with t, multipliers and the loss's weights. With `rough=True` it may leave out
    all but the diagonal of the Hessian."""
    box: tuple[Array, Array]
    initial: Array
    centre: Array
    rows: int
    lanes: int
    soft: Array = True  # the rows that a margin is sought in; the others must hold

    def start(self, attempt: Attempt) -> Array:
        return self.initial + attempt.inwards * (self.centre - self.initial)

    def model(self, points: Array, multipliers: Array, weights: Array) -> Model:
        xp = namespace(points)
        with_t = xp.concatenate([points + xp.zeros(self.lanes), xp.zeros((1, self.lanes))])
        return self.evaluate(with_t, multipliers, weights, rough=True)

    def at_start(self, attempt: Attempt, weights: Array) -> Model:
        zeros = namespace(weights).zeros((self.rows, self.lanes))
        return self.model(self.start(attempt), zeros, weights)

    def candidate(self, found: Any, attempt: Attempt, seeks_margin: bool) -> Candidate:
        """What a solve `found`, with all that its certificate rests on evaluated afresh by XLA."""
        weights, width = np.full(self.lanes, float(not seeks_margin)), self.box[1] - self.box[0]
        point, multipliers = np.clip(found.point, *self.box), np.fmax(found.multipliers, 0)
        model = self.model(point, multipliers, weights)
        scales = model if seeks_margin else self.at_start(attempt, weights)
        ranges = Ranges(_loss_range(scales, width), constraint_ranges(scales, width))
        return Candidate(point, multipliers, model, *self.box, ranges)


def slot_batch(evaluator: Evaluator, slots: Any, count: int) -> Batch:
    """The first `count` of the slots, each on its own. The steps run in NumPy."""
    padding = np.arange(evaluator.lanes) % count if count < evaluator.lanes else slice(None)

    def evaluate(*arguments: Array, rough: bool = False) -> Model:
        model = evaluator.evaluate(slots, *(each[..., padding] for each in arguments))
        return model.by_lane(lambda part: part[..., :count])

    return Batch(evaluate, *evaluator.places, evaluator.constraint_count, count)


def _loss_range(model: Model, width: Array) -> Array:
    span = total(width * abs(model.gradient))
    return namespace(span).where(span > 0, span, 1)


def constraint_ranges(model: Model, width: np.ndarray) -> np.ndarray:
    spans = abs(model.constraints) + times(abs(model.jacobian), width)
    return namespace(spans).where(spans > 0, spans, 1)  # type: ignore[no-any-return]


def cold_start(
    model: Model, start: Array, batch: Batch, attempt: Attempt, seeks_margin: Array
) -> tuple[Iterate, Conditions]:
    """From the model at `start`, an iterate on its scale, with every slack · multiplier equal."""
    box, soft = batch.box, batch.soft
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
    span = xp.where(seeks_margin, xp.where(reach > 0, reach, 1), _loss_range(model, width))
    slacks = xp.where(seeks_margin & soft, t - own, xp.maximum(abs(model.constraints), 0.1 * spans))
    free = upper > lower
    level = attempt.pressure * span / (2 * free.sum() + len(slacks))
    of_bounds = (xp.where(free, level / room, 0) for room in (point - lower, upper - point))
    iterate = Iterate(point, next(of_bounds), next(of_bounds), slacks, level / slacks)
    flags = seeks_margin, np.asarray(attempt.cautious), xp.ones((len(slacks), 1)) * soft
    return iterate, Conditions((lower, upper), Ranges(span, spans), *flags)
