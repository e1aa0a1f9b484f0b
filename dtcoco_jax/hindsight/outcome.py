"""The best that any solver has proved about a benchmark."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .certificates import GAP_TOLERANCE, LAST_TOLERANCE, NEAR_ZERO
from .evaluator import Evaluator


class Proof(NamedTuple):
    """About one point in each part."""

    loss: np.ndarray
    gap: np.ndarray
    error: np.ndarray
    """The gap over its tolerance."""
    serves: np.ndarray
    """Whether the point meets the constraints."""


@dataclass
class Outcome:
    """Of a problem in independent parts: one for each slot, or one in all."""

    decisions: np.ndarray
    """With `losses` and `constraints`, a row for each slot. One decision has one row."""
    losses: np.ndarray
    constraints: np.ndarray
    gaps: np.ndarray
    """From here on, a number for each part."""
    errors: np.ndarray
    """Infinite until a point meets the constraints."""
    infeasible: np.ndarray
    floors: np.ndarray
    """With `ceilings`, what is known of the optimum even where it is not solved."""
    ceilings: np.ndarray

    @classmethod
    def unknown(cls, evaluator: Evaluator, slots: int, parts: int, decisions: int) -> "Outcome":
        return cls(
            decisions=np.full((decisions, evaluator.size), np.nan),
            losses=np.full(slots, np.nan),
            constraints=np.full((slots, evaluator.own_rows), np.nan),
            gaps=np.full(parts, np.inf),
            errors=np.full(parts, np.inf),
            infeasible=np.zeros(parts, bool),
            floors=np.full(parts, -np.inf),
            ceilings=np.full(parts, np.inf),
        )

    @property
    def open(self) -> np.ndarray:
        """The parts that are worth another attempt."""
        return ~(self.errors <= 1) & ~self.infeasible

    @property
    def solved(self) -> np.ndarray:
        """Once no attempt is left. A slot whose loss is tiny may share the others' tolerance."""
        near = self.errors <= LAST_TOLERANCE / GAP_TOLERANCE
        if len(near) > 1:
            losses = self.losses[near]
            size = max(abs(losses.sum()), NEAR_ZERO * abs(losses).sum()) / len(near)
            near |= np.isfinite(self.errors) & (self.gaps <= LAST_TOLERANCE * size)
        return near & ~self.infeasible

    def offer(
        self, proof: Proof, decisions: np.ndarray, losses: np.ndarray, constraints: np.ndarray
    ) -> None:
        """Keeps the point in each part where it is proved better than before."""
        errors = np.where(proof.serves, proof.error, np.inf)
        floors = proof.loss - proof.gap
        ceilings = np.where(proof.serves, proof.loss, np.inf)
        own = constraints[:, : self.constraints.shape[1]]
        refuted = np.zeros_like(proof.serves)
        self.merge(Outcome(decisions, losses, own, proof.gap, errors, refuted, floors, ceilings))

    def merge(self, other: "Outcome", parts: np.ndarray | slice = slice(None)) -> None:
        """`other` is about these `parts`."""
        better = other.errors < self.errors[parts]
        for name in ("decisions", "losses", "constraints", "gaps", "errors"):
            kept = getattr(self, name)
            kept[parts] = np.where(better, getattr(other, name).T, kept[parts].T).T
        self.infeasible[parts] |= other.infeasible
        self.floors[parts] = np.fmax(self.floors[parts], other.floors)
        self.ceilings[parts] = np.fmin(self.ceilings[parts], other.ceilings)
