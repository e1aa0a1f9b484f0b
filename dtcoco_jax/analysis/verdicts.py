"""The best certified answer in each lane of a batch, over several attempts."""

from functools import partial
from typing import Any

import numpy as np

from .certificates import Certificate
from .interior_point import CAREFUL, Attempt, Batch, follow_path
from .oracle import Model, Oracle

# Solves aim well below the tolerance, and settle for it once they stop improving.
_AIM = 1e-2
_PATIENCE = 4


def slot_batch(oracle: Oracle, slots: Any) -> Batch:
    evaluate = partial(oracle.evaluate, slots)
    return Batch(oracle, evaluate, oracle.constraint_count, oracle.lanes, compiled=True)


class Verdicts:
    """Each lane is `solved`, proved `infeasible`, or neither. Only solved lanes' numbers count."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.points = np.full((batch.oracle.size, batch.lanes), np.nan)
        self.constraints = np.full((batch.rows, batch.lanes), np.nan)
        self.losses, self.gaps = np.full((2, batch.lanes), np.nan)
        self.infeasible = np.zeros(batch.lanes, bool)
        self._errors = np.full(batch.lanes, np.inf)
        self._idle = np.zeros(batch.lanes, int)

    @property
    def solved(self) -> np.ndarray:
        return (self._errors <= 1) & ~self.infeasible

    @property
    def certified(self) -> np.ndarray:
        return self.solved | self.infeasible

    def minimise(self, attempt: Attempt) -> None:
        follow_path(self.batch, attempt, False, self._keep_best)

    def persist(self) -> None:
        """Slower attempts, for lanes that are still open."""
        for attempt in CAREFUL:
            if not self.certified.all():
                follow_path(self.batch, attempt, True, self._test_feasibility)
            if not self.certified.all():
                self.minimise(attempt)

    def _keep_best(self, point: np.ndarray, model: Model, certificate: Certificate) -> np.ndarray:
        self.infeasible |= certificate.most_margin < 0
        self._idle = np.where(certificate.error < 0.9 * self._errors, 0, self._idle + 1)
        better = certificate.error < self._errors
        self._errors = np.where(better, certificate.error, self._errors)
        np.copyto(self.points, point, where=better)
        np.copyto(self.constraints, np.asarray(model.constraints), where=better)
        np.copyto(self.losses, np.asarray(model.loss), where=better)
        np.copyto(self.gaps, certificate.gap, where=better)
        return self.infeasible | (self._errors <= _AIM) | (self.solved & (self._idle >= _PATIENCE))

    def _test_feasibility(self, _: np.ndarray, __: Model, certificate: Certificate) -> np.ndarray:
        self.infeasible |= certificate.most_margin < 0
        bracket = certificate.most_margin - certificate.least_margin
        is_feasible = certificate.least_margin >= 0
        return self.certified | is_feasible | (bracket <= 4 * certificate.margin_rounding)
