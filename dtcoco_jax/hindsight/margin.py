"""The Slater margin, ε = min_t max_x min_c -g_t^c(x)."""

from functools import partial

import numpy as np

from .certificates import Candidate, margin
from .evaluator import Evaluator
from .first_pass import first_pass, suits_first_pass
from .interior_point import follow_path
from .linear_algebra import Array
from .starts import FAST, RETRIES, numpy_batch

_TOLERANCE = 1e-7


def least_margin(evaluator: Evaluator) -> float:
    """Each slot's iterates raise a floor under its own margin, and lower a ceiling over ε.

    A slot whose floor reaches the ceiling cannot be the worst, which takes most slots a few steps.
    """
    if not evaluator.own_rows:
        return np.inf
    floors = np.full(evaluator.horizon, -np.inf)
    ceiling = enough = np.inf

    def observe(batch: np.ndarray, candidate: Candidate) -> np.ndarray:
        return note(batch, *margin(candidate, evaluator.soft))

    def note(batch: np.ndarray, least: Array, most: Array, rounding: Array) -> np.ndarray:
        nonlocal ceiling, enough
        floors[batch] = np.maximum(floors[batch], least[: len(batch)])
        worst = most.argmin()
        if most[worst] < ceiling:
            ceiling = most[worst]
            enough = ceiling - _TOLERANCE * abs(ceiling) - 100 * rounding[worst]
        return np.resize(floors[batch] >= enough, len(least))

    # Shuffled, so that a trend in the input does not make every batch the worst so far.
    order = np.random.default_rng(0).permutation(evaluator.horizon)
    warm = None
    for batch, slots in evaluator.batches(order):
        if suits_first_pass(evaluator):
            note(batch, *first_pass(evaluator, slots, enough)[-3:])
        else:
            problems = numpy_batch(evaluator, slots, len(batch))._replace(soft=evaluator.soft)
            warm = follow_path(problems, FAST, True, partial(observe, batch), warm)
    for attempt in RETRIES:
        still_open = np.flatnonzero(floors < enough)
        evaluator.detect_coupling(still_open)
        for batch, slots in evaluator.batches(still_open):
            retry = numpy_batch(evaluator, slots, len(batch))._replace(soft=evaluator.soft)
            follow_path(retry, attempt, True, partial(observe, batch))
    return float(floors.min())
