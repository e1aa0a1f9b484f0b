"""The best decisions in hindsight, each with a certificate. `docs/hindsight.md` is the manual."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..core import Problem
from ..tracing import precision
from .answers import Answers
from .evaluator import Evaluator, require_memory
from .first_pass import first_passes, suits_first_pass
from .margin import least_margin
from .starts import numpy_batch
from .working_set import WorkingSet


class Benchmark(NamedTuple):
    """NumPy float64 results. Wherever `feasible` is false, the numbers are NaN.

    Attributes:
        decisions: (T, n), or (n,) for the static benchmark.
        losses, constraints: f_t and g_t at the decisions, (T,) and (T, C).
        feasible: a feasible decision was found and proved optimal. It is (T,), or a scalar for
            the static benchmark, as are `gap` and `certified`.
        gap: a bound on how far the loss, or the static total, lies above the optimum.
        certified: `feasible`, or proved infeasible. False means that the solve failed.
    """

    decisions: np.ndarray
    losses: np.ndarray
    constraints: np.ndarray
    feasible: Any
    gap: Any
    certified: Any


def dynamic_benchmark(problem: Problem) -> Benchmark:
    """For each slot, the minimum of f_t(x) subject to g_t(x) ≤ 0."""
    with _in_float64(problem) as evaluator:
        return _dynamic(evaluator)


def static_benchmark(problem: Problem) -> Benchmark:
    """The minimum of Σ f_t(x) over the x with g_t(x) ≤ 0 in every slot."""
    with _in_float64(problem) as evaluator:
        return _static(evaluator)


def slater_margin(problem: Problem) -> float:
    """A lower bound, nearly tight, on ε = min_t max_x min_c -g_t^c(x)."""
    with _in_float64(problem) as evaluator:
        return least_margin(evaluator)


def all_benchmarks(problem: Problem) -> tuple[Benchmark, Benchmark, float]:
    """The dynamic benchmark, the static one and the Slater margin, tracing the problem once."""
    with _in_float64(problem) as evaluator:
        return _dynamic(evaluator), _static(evaluator), least_margin(evaluator)


@contextmanager
def _in_float64(problem: Problem) -> Iterator[Evaluator]:
    evaluator = Evaluator(problem)
    # Failed lanes hold NaN, and are flagged.
    with precision(float64=True), np.errstate(all="ignore"):
        evaluator.detect_coupling(
            np.linspace(0, evaluator.horizon - 1, evaluator.lanes).astype(int)
        )
        yield evaluator


def _dynamic(evaluator: Evaluator) -> Benchmark:
    horizon, size, rows = evaluator.horizon, evaluator.size, evaluator.constraint_count
    require_memory(horizon * (size + rows + 4), f"the decisions of {horizon} slots")
    decisions, constraints = np.empty((horizon, size)), np.empty((horizon, rows))
    losses, gap = np.empty(horizon), np.empty(horizon)
    feasible, certified = np.zeros(horizon, bool), np.zeros(horizon, bool)

    def record(batch: np.ndarray, answers: Answers) -> None:
        used = slice(len(batch))
        decisions[batch] = answers.points.T[used]
        constraints[batch] = answers.constraints.T[used]
        losses[batch], gap[batch] = answers.losses[used], answers.gaps[used]
        feasible[batch], certified[batch] = answers.solved[used], answers.certified[used]

    if suits_first_pass(evaluator):
        for batch, slots, found in first_passes(evaluator):
            answers = Answers(numpy_batch(evaluator, slots, len(batch)))
            answers.adopt(found)
            record(batch, answers)
    else:
        warm = None
        for batch, slots in evaluator.batches(np.arange(horizon)):
            answers = Answers(numpy_batch(evaluator, slots, len(batch)))
            warm = answers.try_once(warm)
            record(batch, answers)

    # The few hard slots are gathered, so that they do not hold up every batch.
    still_open = np.flatnonzero(~certified)
    evaluator.detect_coupling(still_open)
    evaluator.detect_coupling(still_open, decisions[still_open])
    for batch, slots in evaluator.batches(still_open):
        answers = Answers(numpy_batch(evaluator, slots, len(batch)))
        answers.persist()
        record(batch, answers)
    for numbers in (decisions, constraints, losses, gap):
        numbers[~feasible] = np.nan
    return Benchmark(
        decisions, losses, constraints[:, : evaluator.own_rows], feasible, gap, certified
    )


def _static(evaluator: Evaluator) -> Benchmark:
    horizon, rows = evaluator.horizon, evaluator.constraint_count
    require_memory(horizon * (2 * rows + 3), f"the constraints of {horizon} slots")
    answer = WorkingSet(evaluator).solve()
    if answer is not None and answer[0].solved[0]:
        answers, losses, constraints = answer
        point, constraints = answers.points[:, 0], constraints[:, : evaluator.own_rows]
        return Benchmark(point, losses, constraints, np.True_, answers.gaps[0], np.True_)
    infeasible = np.bool_(answer is not None and answer[0].infeasible[0])
    blanks = (
        np.full(shape, np.nan) for shape in (evaluator.size, horizon, (horizon, evaluator.own_rows))
    )
    decision, losses, constraints = blanks
    return Benchmark(decision, losses, constraints, np.False_, np.float64(np.nan), infeasible)
