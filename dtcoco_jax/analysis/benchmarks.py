"""The best decisions in hindsight, each with a certificate. `docs/hindsight.md` is the manual."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..precision import precision
from ..problem import Problem
from .margin import least_margin
from .oracle import Oracle, require_memory
from .starts import fast_batch, numpy_batch
from .verdicts import Verdicts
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
    with _in_float64(problem) as oracle:
        return _dynamic(oracle)


def static_benchmark(problem: Problem) -> Benchmark:
    """The minimum of Σ f_t(x) over the x with g_t(x) ≤ 0 in every slot."""
    with _in_float64(problem) as oracle:
        return _static(oracle)


def slater_margin(problem: Problem) -> float:
    """A lower bound, nearly tight, on ε = min_t max_x min_c -g_t^c(x)."""
    with _in_float64(problem) as oracle:
        return least_margin(oracle)


def all_benchmarks(problem: Problem) -> tuple[Benchmark, Benchmark, float]:
    """The dynamic benchmark, the static one and the Slater margin, tracing the problem once."""
    with _in_float64(problem) as oracle:
        return _dynamic(oracle), _static(oracle), least_margin(oracle)


@contextmanager
def _in_float64(problem: Problem) -> Iterator[Oracle]:
    oracle = Oracle(problem)
    # Failed lanes hold NaN, and are flagged.
    with precision(float64=True), np.errstate(all="ignore"):
        oracle.detect_coupling(np.linspace(0, oracle.horizon - 1, oracle.lanes).astype(int))
        yield oracle


def _dynamic(oracle: Oracle) -> Benchmark:
    horizon, size, rows = oracle.horizon, oracle.size, oracle.constraint_count
    require_memory(horizon * (size + rows + 4), f"the decisions of {horizon} slots")
    decisions, constraints = np.empty((horizon, size)), np.empty((horizon, rows))
    losses, gap = np.empty(horizon), np.empty(horizon)
    feasible, certified = np.zeros(horizon, bool), np.zeros(horizon, bool)

    def record(batch: np.ndarray, verdicts: Verdicts) -> None:
        used = slice(len(batch))
        decisions[batch] = verdicts.points.T[used]
        constraints[batch] = verdicts.constraints.T[used]
        losses[batch], gap[batch] = verdicts.losses[used], verdicts.gaps[used]
        feasible[batch], certified[batch] = verdicts.solved[used], verdicts.certified[used]

    warm = None
    for batch, slots in oracle.batches(np.arange(horizon)):
        verdicts = Verdicts(fast_batch(oracle, slots, len(batch)))
        warm = verdicts.try_once(warm)
        record(batch, verdicts)

    # The few hard slots are gathered, so that they do not hold up every batch.
    still_open = np.flatnonzero(~certified)
    oracle.detect_coupling(still_open)
    oracle.detect_coupling(still_open, decisions[still_open])
    for batch, slots in oracle.batches(still_open):
        verdicts = Verdicts(numpy_batch(oracle, slots, len(batch)))
        verdicts.persist()
        record(batch, verdicts)
    for numbers in (decisions, constraints, losses, gap):
        numbers[~feasible] = np.nan
    return Benchmark(decisions, losses, constraints, feasible, gap, certified)


def _static(oracle: Oracle) -> Benchmark:
    horizon, rows = oracle.horizon, oracle.constraint_count
    require_memory(horizon * (2 * rows + 3), f"the constraints of {horizon} slots")
    answer = WorkingSet(oracle).solve()
    if answer is not None and answer[0].solved[0]:
        verdicts, losses, constraints = answer
        point = verdicts.points[:, 0]
        return Benchmark(point, losses, constraints, np.True_, verdicts.gaps[0], np.True_)
    infeasible = np.bool_(answer is not None and answer[0].infeasible[0])
    blanks = (np.full(shape, np.nan) for shape in (oracle.size, horizon, (horizon, rows)))
    decision, losses, constraints = blanks
    return Benchmark(decision, losses, constraints, np.False_, np.float64(np.nan), infeasible)
