"""The Slater margin, ε = min_t max_x min_c -g_t^c(x).

It is at most 0 if some slot has no strictly feasible point.
"""

import numpy as np

from .certificates import margin
from .evaluator import Evaluator
from .first_pass import first_pass, suits_first_pass
from .interior_point import Goal, follow_path
from .starts import FAST, RETRIES, slot_batch

_TOLERANCE = 1e-7


def least_margin(evaluator: Evaluator) -> float:
    """Each slot's iterates raise a floor under its own margin, and lower a ceiling over ε.

    A slot whose floor reaches the ceiling cannot be the worst, which takes most slots a few steps.
    """
    if not evaluator.own_rows:
        return np.inf
    evaluator.sample_coupling()
    floors = np.full(evaluator.horizon, -np.inf)
    ceiling = enough = np.inf

    # Shuffled, so that a trend in the input does not make every batch the worst so far.
    still_open = np.random.default_rng(0).permutation(evaluator.horizon)
    for attempt in (FAST, *RETRIES):
        for batch, slots in evaluator.batches(still_open):
            problems = slot_batch(evaluator, slots, len(batch))._replace(soft=evaluator.soft)
            goal = Goal(np.True_, enough, -np.inf)
            if attempt is FAST and suits_first_pass(evaluator):
                found = first_pass(evaluator, slots, goal).first(len(batch))
            else:
                found, _ = follow_path(problems, attempt, goal)
            least, most, rounding = margin(problems.candidate(found, attempt, True), evaluator.soft)
            floors[batch], worst = np.maximum(floors[batch], least), most.argmin()
            if most[worst] < ceiling:
                ceiling = most[worst]
                enough = ceiling - _TOLERANCE * abs(ceiling) - 100 * rounding[worst]
        still_open = np.flatnonzero(floors < enough)
        evaluator.detect_coupling(still_open)
    return float(floors.min())
