"""The Slater margin, ε = min_t max_x min_c -g_t^c(x)."""

import numpy as np

from .certificates import Certificate
from .interior_point import CAREFUL, FAST, Attempt, follow_path
from .oracle import Model, Oracle
from .verdicts import slot_batch

_TOLERANCE = 1e-7


def least_margin(oracle: Oracle) -> float:
    """Each slot's iterates raise a floor under its own margin, and lower a ceiling over ε.

    A slot whose floor reaches the ceiling cannot be the worst, which takes most slots a few steps.
    """
    floors = np.full(oracle.horizon, -np.inf)
    ceiling = enough = np.inf

    def raise_floors(indices: np.ndarray, attempt: Attempt) -> None:
        for batch, slots in oracle.batches(indices):

            def observe(
                _: np.ndarray, __: Model, proof: Certificate, batch: np.ndarray = batch
            ) -> np.ndarray:
                nonlocal ceiling, enough
                floors[batch] = np.maximum(floors[batch], proof.least_margin[: len(batch)])
                worst = proof.most_margin.argmin()
                if proof.most_margin[worst] < ceiling:
                    ceiling = proof.most_margin[worst]
                    allowance = _TOLERANCE * abs(ceiling) + 100 * proof.margin_rounding[worst]
                    enough = ceiling - allowance
                return np.resize(floors[batch] >= enough, len(proof.gap))

            follow_path(slot_batch(oracle, slots), attempt, True, observe)

    # Shuffled, so that a trend in the input does not make every batch the worst so far.
    order = np.random.default_rng(0).permutation(oracle.horizon)
    oracle.detect_coupling(order[: oracle.lanes])
    raise_floors(order, FAST)
    for attempt in CAREFUL:
        still_open = np.flatnonzero(floors < enough)
        oracle.detect_coupling(still_open)
        raise_floors(still_open, attempt)
    return float(floors.min())
