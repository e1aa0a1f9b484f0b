"""The best certified answer in each lane of a batch, over several attempts."""

from typing import Any

import numpy as np

from .certificates import Candidate, margin, optimality, rescaled
from .interior_point import AIM, PATIENCE, follow_path
from .newton import Iterate
from .starts import FAST, RETRIES, Batch


class Answers:
    """Each lane is `solved`, proved `infeasible`, or neither. Only solved lanes' numbers count."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.points = np.full((batch.evaluator.size, batch.lanes), np.nan)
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

    def adopt(self, found: Any) -> None:
        """What `first_pass` found."""
        used = [part[..., : self.batch.lanes] for part in found]
        self.points, self.constraints, self.losses, self.gaps, self._errors, _, most, _ = used
        self.infeasible = most < 0

    def try_once(self, warm: Iterate | None = None) -> Iterate | None:
        """Returns a warm start for the next batch."""
        return follow_path(self.batch, FAST, False, self._keep_best, warm)

    def persist(self) -> None:
        """Alternate between seeking a proof of infeasibility and an optimum, ever more slowly."""
        for attempt in RETRIES:
            if not self.certified.all():
                follow_path(self.batch, attempt, True, self._test_feasibility)
            if not self.certified.all():
                follow_path(self.batch, attempt, False, self._keep_best)

    def _keep_best(self, candidate: Candidate) -> np.ndarray:
        gap, error = optimality(candidate)
        other_gap, other_error = optimality(rescaled(candidate))
        gap, error = np.where(other_error < error, other_gap, gap), np.fmin(other_error, error)
        self._idle = np.where(error < 0.9 * self._errors, 0, self._idle + 1)
        better = error < self._errors
        np.copyto(self._errors, error, where=better)
        np.copyto(self.points, candidate.point, where=better)
        np.copyto(self.constraints, candidate.model.constraints, where=better)
        np.copyto(self.losses, candidate.model.loss, where=better)
        np.copyto(self.gaps, gap, where=better)
        if not self.certified.all():
            self.infeasible |= margin(candidate).most < 0
        return self.infeasible | (self._errors <= AIM) | (self.solved & (self._idle >= PATIENCE))

    def _test_feasibility(self, candidate: Candidate) -> np.ndarray:
        least, most, rounding = margin(candidate)
        self.infeasible |= most < 0
        return self.certified | (least >= 0) | (most - least <= 4 * rounding)
