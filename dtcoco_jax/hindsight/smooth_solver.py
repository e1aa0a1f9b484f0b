"""The four benchmarks by our interior-point method, which sees a kink only as a tangent.

The dynamic benchmark's slots are solved side by side, and small ones in one compiled loop. Large or
hard ones are solved on the host, from other starting points if need be.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .answers import Answers
from .coupled import by_slot, coupled_batch
from .evaluator import Evaluator
from .first_pass import first_passes, suits_first_pass
from .outcome import Outcome
from .prices import by_prices
from .starts import FAST, slot_batch
from .working_set import WorkingSet


def try_every_slot(evaluator: Evaluator) -> Iterator[tuple[np.ndarray, Outcome]]:
    """Each batch's slots, and what one quick attempt proves of them."""
    if suits_first_pass(evaluator):
        for batch, slots, found in first_passes(evaluator):
            answers = Answers(partial(slot_batch, evaluator, slots, len(batch)))
            answers.certify(found.first(len(batch)))
            yield batch, _of_slots(evaluator, answers)
        return
    for batch, slots in evaluator.batches(np.arange(evaluator.horizon)):
        answers = Answers(partial(slot_batch, evaluator, slots, len(batch)))
        answers.attempt(FAST)
        yield batch, _of_slots(evaluator, answers)


def persist_in_slots(
    evaluator: Evaluator, indices: np.ndarray, last_points: np.ndarray
) -> Iterator[tuple[np.ndarray, Outcome]]:
    """The few hard slots are gathered, so that they do not hold up every batch."""
    evaluator.detect_coupling(indices)
    evaluator.detect_coupling(indices, last_points)
    for batch, slots in evaluator.batches(indices):
        answers = Answers(partial(slot_batch, evaluator, slots, len(batch)))
        answers.persist()
        yield batch, _of_slots(evaluator, answers)


def solve_one_decision(evaluator: Evaluator, long_term: bool) -> Outcome:
    answers, losses, constraints, holds = WorkingSet(evaluator, long_term).solve()
    outcome = answers.outcome(losses, constraints[:, : evaluator.own_rows])
    if not holds:  # only a floor carries over from a relaxation
        outcome.errors[:] = outcome.ceilings[:] = np.inf
    return outcome


def solve_coupled(evaluator: Evaluator) -> Outcome:
    answers = Answers(partial(coupled_batch, evaluator))
    if found := by_prices(evaluator):
        answers.certify(found)
    answers.attempt(FAST)
    if not answers.certified[0]:
        evaluator.detect_coupling(np.arange(evaluator.horizon))
        answers.persist()
    points = answers.points.reshape(evaluator.size, -1)
    no_prices = np.zeros((evaluator.constraint_count, evaluator.horizon))
    model = by_slot(evaluator, points, no_prices, 1.0)
    outcome = answers.outcome(model.loss, model.constraints[: evaluator.own_rows].T)
    outcome.decisions = points.T
    return outcome


def _of_slots(evaluator: Evaluator, answers: Answers) -> Outcome:
    return answers.outcome(answers.losses, answers.constraints[: evaluator.own_rows].T)
