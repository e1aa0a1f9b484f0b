"""The best certified answer in each lane of a batch, over several attempts."""

from collections.abc import Callable

import numpy as np

from .certificates import allowed_violation, margin, optimality, term_sizes
from .interior_point import Found, Goal, follow_path, refuse_falling_slopes
from .outcome import Outcome
from .starts import FAST, RETRIES, Attempt, Batch


class Answers:
    """Each lane is `solved`, proved `infeasible`, or neither. Only solved lanes' numbers count.

    `batch_for()` gives the problems.
    """

    def __init__(self, batch_for: Callable[[], Batch]) -> None:
        self._batch_for, batch = batch_for, batch_for()
        self.points = np.full((len(batch.initial), batch.lanes), np.nan)
        self.constraints = np.full((batch.rows, batch.lanes), np.nan)
        self.losses, self.gaps = np.full((2, batch.lanes), np.nan)
        self.infeasible = np.zeros(batch.lanes, bool)
        self._serves = np.zeros(batch.lanes, bool)
        self._errors, self.ceilings = np.full((2, batch.lanes), np.inf)
        self.floors = -self.ceilings
        """With `ceilings`, what is known of the optimum even where it is not solved."""

    @property
    def solved(self) -> np.ndarray:
        return (self._errors <= 1) & ~self.infeasible

    @property
    def certified(self) -> np.ndarray:
        return self.solved | self.infeasible

    def outcome(self, losses: np.ndarray, constraints: np.ndarray) -> Outcome:
        """Given a row of each for every slot."""
        errors = np.where(self._serves, self._errors, np.inf)
        proved = (self.gaps, errors, self.infeasible, self.floors, self.ceilings)
        return Outcome(self.points.T, losses, constraints, *proved)

    def certify(self, found: Found, attempt: Attempt = FAST, seeks_margin: bool = False) -> None:
        at = self._batch_for().candidate(found, attempt, seeks_margin)
        if not seeks_margin:
            gap, error = optimality(at)
            model = at.model
            allowed = allowed_violation(term_sizes(model, at.point), at.ranges.constraints)
            serves = (model.constraints <= allowed).all(0)
            better = error < self._errors
            for kept, new in (
                (self._errors, error),
                (self._serves, serves),
                (self.points, at.point),
                (self.gaps, gap),
                (self.constraints, model.constraints),
                (self.losses, model.loss),
            ):
                np.copyto(kept, new, where=better)
            self.floors = np.fmax(self.floors, model.loss - gap)
            self.ceilings = np.fmin(self.ceilings, np.where(serves, model.loss, np.inf))
        if not self.certified.all():
            self.infeasible |= margin(at).most < 0

    def attempt(self, attempt: Attempt, seeks_margin: bool = False) -> None:
        if not self.certified.all():
            batch = self._batch_for()
            found, falling = follow_path(batch, attempt, Goal(np.bool_(seeks_margin)))
            refuse_falling_slopes(*falling)
            self.certify(found, attempt, seeks_margin)

    def persist(self) -> None:
        """Alternate between seeking a proof of infeasibility and an optimum, ever more slowly."""
        for attempt in RETRIES:
            self.attempt(attempt, seeks_margin=True)
            self.attempt(attempt)
