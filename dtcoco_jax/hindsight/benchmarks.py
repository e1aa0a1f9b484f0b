"""The best decisions in hindsight, each with a certificate."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends import current_job
from ..core import Problem
from ..tracing import precision
from .answers import Answers
from .coupled import by_slot, coupled_batch
from .evaluator import Evaluator, require_memory
from .first_pass import first_passes, suits_first_pass
from .margin import least_margin
from .starts import slot_batch
from .working_set import WorkingSet


class Benchmark(NamedTuple):
    """The best decisions in hindsight, in NumPy float64. They are NaN where not `feasible`.

    Attributes:
        decisions: (T, n), or (n,) for the static benchmark. They may lie outside a ball or a
            simplex by a constraint's tolerance.
        losses: f_t at the decisions, (T,).
        constraints: g_t at the decisions, (T, C).
        feasible: a feasible decision was found and proved optimal. It is (T,) for the plain
            dynamic benchmark and a scalar for the others, as are `gap` and `certified`.
        gap: a bound on how far the loss, or the total, lies above the optimum.
        certified: `feasible`, or proved infeasible. False means that the solve failed.
    """

    decisions: np.ndarray
    losses: np.ndarray
    constraints: np.ndarray
    feasible: Any
    gap: Any
    certified: Any


Solution = tuple[Benchmark, tuple[float, float]]
"""With the interval in which the least total cost is known to lie."""


def dynamic_benchmark(problem: Problem, long_term: bool = False) -> Benchmark:
    """For each slot, the minimum of f_t(x) subject to g_t(x) ≤ 0.

    With `long_term`, the paper's P1: the minimum of Σ f_t(x_t) subject to Σ g_t(x_t) ≤ 0.

    Args:
        problem: one without a state.
        long_term: whether the constraints need hold only in sum.

    Returns:
        A `Benchmark`, with the `decisions`, their `losses`, and whether they are `feasible`.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 50)
        >>> dtc.dynamic_benchmark(problem).decisions.shape
        (50, 2)
    """
    with _in_float64(problem) as evaluator:
        return (_coupled if long_term else _dynamic)(evaluator)[0]


def static_benchmark(problem: Problem, long_term: bool = False) -> Benchmark:
    """The minimum of Σ f_t(x) over the x with g_t(x) ≤ 0 in every slot.

    With `long_term`, over the x with Σ g_t(x) ≤ 0.

    Args:
        problem: one without a state.
        long_term: whether the constraints need hold only in sum.

    Returns:
        A `Benchmark`, with the `decisions`, their `losses`, and whether they are `feasible`.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 50)
        >>> bool(dtc.static_benchmark(problem, long_term=True).feasible)
        True
    """
    with _in_float64(problem) as evaluator:
        return _static(evaluator, long_term)[0]


def slater_margin(problem: Problem) -> float:
    """A lower bound, nearly tight, on ε = min_t max_x min_c -g_t^c(x)."""
    with _in_float64(problem) as evaluator:
        return least_margin(evaluator)


def solve_benchmarks(problem: Problem, kinds: Iterable[str]) -> tuple[dict[str, Solution], float]:
    """Those named, tracing the problem once; and with the dynamic one, the Slater margin."""
    solvers: dict[str, Any] = {"static": partial(_static, long_term=False), "dynamic": _dynamic}
    solvers |= {"long_term_static": partial(_static, long_term=True), "long_term_dynamic": _coupled}
    with _in_float64(problem) as evaluator:
        solved = {kind: solvers[kind](evaluator) for kind in sorted(kinds)}
        return solved, least_margin(evaluator) if "dynamic" in solved else np.nan


@contextmanager
def _in_float64(problem: Problem) -> Iterator[Evaluator]:
    evaluator = Evaluator(problem)
    # Failed lanes hold NaN, and are flagged.
    with precision(float64=True), np.errstate(all="ignore"):
        evaluator.detect_coupling(
            np.linspace(0, evaluator.horizon - 1, evaluator.lanes).astype(int)
        )
        yield evaluator


def _dynamic(evaluator: Evaluator) -> Solution:
    horizon, size, rows = evaluator.horizon, evaluator.size, evaluator.constraint_count
    require_memory(horizon * (size + rows + 6), f"the decisions of {horizon} slots")
    decisions, constraints = np.empty((horizon, size)), np.empty((horizon, rows))
    (losses, gap), known = np.empty((2, horizon)), np.full((horizon, 2), [-np.inf, np.inf])
    feasible, certified = np.zeros((2, horizon), bool)

    def answers_for(batch: np.ndarray, slots: Any) -> Answers:
        return Answers(partial(slot_batch, evaluator, slots, len(batch)))

    def record(batch: np.ndarray, answers: Answers) -> None:
        decisions[batch], constraints[batch] = answers.points.T, answers.constraints.T
        losses[batch], gap[batch] = answers.losses, answers.gaps
        feasible[batch], certified[batch] = answers.solved, answers.certified
        known[batch, 0] = np.maximum(known[batch, 0], answers.floors)
        known[batch, 1] = np.minimum(known[batch, 1], answers.ceilings)
        current_job().count_done(answers.certified.sum() / horizon)

    if suits_first_pass(evaluator) and not evaluator.soft_loss:
        for batch, slots, found in first_passes(evaluator):
            (answers := answers_for(batch, slots)).certify(found.first(len(batch)))
            record(batch, answers)
    else:
        for batch, slots in evaluator.batches(np.arange(horizon)):
            (answers := answers_for(batch, slots)).try_once(bool(evaluator.soft_loss))
            record(batch, answers)

    # The few hard slots are gathered, so that they do not hold up every batch.
    still_open = np.flatnonzero(~certified)
    evaluator.detect_coupling(still_open)
    evaluator.detect_coupling(still_open, decisions[still_open])
    for batch, slots in evaluator.batches(still_open):
        (answers := answers_for(batch, slots)).persist()
        record(batch, answers)
    for numbers in (decisions, constraints, losses, gap):
        numbers[~feasible] = np.nan
    own = constraints[:, : evaluator.own_rows]
    return Benchmark(decisions, losses, own, feasible, gap, certified), tuple(known.sum(0))


def _static(evaluator: Evaluator, long_term: bool) -> Solution:
    horizon, rows = evaluator.horizon, evaluator.constraint_count
    require_memory(horizon * (2 * rows + 3), f"the constraints of {horizon} slots")
    answers, losses, constraints, holds = WorkingSet(evaluator, long_term).solve()
    return _whole(
        answers, answers.points[:, 0], losses, constraints[:, : evaluator.own_rows], holds
    )


def _coupled(evaluator: Evaluator) -> Solution:
    answers, everywhere = Answers(partial(coupled_batch, evaluator)), np.arange(evaluator.horizon)
    answers.try_once(bool(evaluator.soft_loss))
    if not answers.certified[0]:
        evaluator.detect_coupling(everywhere)
        answers.persist()
    points, no_prices = (
        answers.points.reshape(evaluator.size, -1),
        np.zeros((evaluator.constraint_count, len(everywhere))),
    )
    model = by_slot(evaluator, points, no_prices, 1.0, evaluator.soft_loss and [0.0])
    return _whole(answers, points.T, model.loss, model.constraints[: evaluator.own_rows].T, True)


def _whole(
    answers: Answers, decisions: Any, losses: Any, constraints: Any, holds: bool
) -> Solution:
    """Of one problem over all slots. `holds` says that no constraint was left out of it."""
    solved = answers.solved[0] & holds
    kept = (
        np.where(solved, each, np.nan)[()]
        for each in (decisions, losses, constraints, answers.gaps[0])
    )
    decisions, losses, constraints, gap = kept
    known = answers.floors[0], answers.ceilings[0] if holds else np.inf
    return Benchmark(
        decisions, losses, constraints, solved, gap, solved | answers.infeasible[0]
    ), known
