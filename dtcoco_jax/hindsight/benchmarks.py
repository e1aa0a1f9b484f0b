"""The best decisions in hindsight, each with a certificate."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from ..backends import current_job
from ..core import Problem
from ..tracing import precision
from . import smooth_solver, sparse_solver
from .convexity import require_tangents_below
from .epigraph import has_summed_kinks
from .evaluator import Evaluator, TooLarge, require_memory, solvable_form
from .margin import least_margin
from .outcome import Outcome
from .programme import Kind
from .states import Unrolled


class Benchmark(NamedTuple):
    """The best decisions in hindsight, in NumPy float64. They are NaN where not `feasible`.

    Attributes:
        decisions: (T, n), or (n,) for the static benchmark. They may lie outside a ball or a
            simplex by a constraint's tolerance.
        losses: f_t at the decisions, (T,).
        constraints: g_t at the decisions, (T, C).
        feasible: a feasible decision was found and proved optimal. It is (T,) for the plain
            dynamic benchmark, and a scalar for the others and where decisions drive a state. So
            are `gap` and `certified`.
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
_Evaluators = Callable[[Kind], Evaluator]

_KINDS = {
    "static": Kind(one_decision=True, long_term=False),
    "dynamic": Kind(one_decision=False, long_term=False),
    "long_term_static": Kind(one_decision=True, long_term=True),
    "long_term_dynamic": Kind(one_decision=False, long_term=True),
}


def dynamic_benchmark(problem: Problem, long_term: bool = False) -> Benchmark:
    """For each slot, the minimum of f_t(x) subject to g_t(x) ≤ 0.

    With `long_term`, the paper's P1: the minimum of Σ f_t(x_t) subject to Σ g_t(x_t) ≤ 0.

    Args:
        problem: any state must have an affine `evolve`. The benchmark meets its own states.
        long_term: whether the constraints need hold only in sum.

    Returns:
        A `Benchmark`, with the `decisions`, their `losses`, and whether they are `feasible`.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 50)
        >>> dtc.dynamic_benchmark(problem).decisions.shape
        (50, 2)
    """
    return _solve(_evaluators(problem), Kind(one_decision=False, long_term=long_term))[0]


def static_benchmark(problem: Problem, long_term: bool = False) -> Benchmark:
    """The minimum of Σ f_t(x) over the x with g_t(x) ≤ 0 in every slot.

    With `long_term`, over the x with Σ g_t(x) ≤ 0.

    Args:
        problem: any state must have an affine `evolve`. The benchmark meets its own states.
        long_term: whether the constraints need hold only in sum.

    Returns:
        A `Benchmark`, with the `decisions`, their `losses`, and whether they are `feasible`.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 50)
        >>> bool(dtc.static_benchmark(problem, long_term=True).feasible)
        True
    """
    return _solve(_evaluators(problem), Kind(one_decision=True, long_term=long_term))[0]


def slater_margin(problem: Problem) -> float:
    """A lower bound, nearly tight, on ε = min_t max_x min_c -g_t^c(x)."""
    return _margin(_evaluators(problem))


def solve_benchmarks(problem: Problem, kinds: Iterable[str]) -> tuple[dict[str, Solution], float]:
    """Those named, tracing the problem once; and with the dynamic one, the Slater margin."""
    evaluators = _evaluators(problem)
    solved = {kind: _solve(evaluators, _KINDS[kind]) for kind in sorted(kinds)}
    return solved, _margin(evaluators) if "dynamic" in solved else np.nan


def _evaluators(problem: Problem) -> _Evaluators:
    problem = solvable_form(problem)
    if not problem.evolve:
        evaluator = Evaluator(problem)
        return lambda kind: evaluator
    unrolled = Unrolled(problem)
    return lambda kind: unrolled.for_one_decision if kind.one_decision else unrolled.for_sequences


@contextmanager
def _in_float64() -> Iterator[None]:
    # Failed lanes hold NaN, and are flagged.
    with precision(float64=True), np.errstate(all="ignore"):
        yield


def _margin(evaluators: _Evaluators) -> float:
    """NaN where a slot's margin rests on earlier decisions."""
    evaluator = evaluators(_KINDS["dynamic"])
    with _in_float64():
        return np.nan if evaluator.chain and evaluator.own_rows else least_margin(evaluator)


def _solve(evaluators: _Evaluators, kind: Kind) -> Solution:
    evaluator = evaluators(kind)
    with _in_float64():
        return _solution(evaluator, kind._replace(linked=evaluator.chain is not None))


def _solution(evaluator: Evaluator, kind: Kind) -> Solution:
    """Kinks go to the sparse solver, and all else to the smooth one. Each backs up the other."""
    horizon = evaluator.horizon
    decisions = 1 if kind.one_decision else horizon
    floats = decisions * evaluator.size + horizon * (2 * evaluator.constraint_count + 6)
    require_memory(floats, f"the decisions and constraints of {horizon} slots")
    outcome = Outcome.unknown(evaluator, horizon, horizon if kind.splits else 1, decisions)
    is_sparse = kind.linked or has_summed_kinks(evaluator)
    first, second = (_sparse, _smooth) if is_sparse else (_smooth, _sparse)
    first(evaluator, kind, outcome)
    if outcome.open.any() and not kind.linked:  # the smooth solver knows no states
        with suppress(TooLarge):
            second(evaluator, kind, outcome)
    benchmark = _benchmark(outcome, kind)
    # A corner may lie outside another domain, and a sum of slots may be convex where one is not.
    if not (is_sparse or kind.one_decision) and evaluator.soft.all():
        require_tangents_below(evaluator, benchmark.decisions)
    return benchmark, (outcome.floors.sum(), outcome.ceilings.sum())


def _sparse(evaluator: Evaluator, kind: Kind, outcome: Outcome) -> None:
    if kind.splits:
        _collect(outcome, sparse_solver.solve_slots(evaluator, np.flatnonzero(outcome.open)))
    else:
        outcome.merge(sparse_solver.solve_whole(evaluator, kind))


def _smooth(evaluator: Evaluator, kind: Kind, outcome: Outcome) -> None:
    evaluator.sample_coupling()
    if kind.one_decision:
        outcome.merge(smooth_solver.solve_one_decision(evaluator, kind.long_term))
    elif kind.long_term:
        outcome.merge(smooth_solver.solve_coupled(evaluator))
    else:
        if outcome.open.all():
            _collect(outcome, smooth_solver.try_every_slot(evaluator))
        hard = np.flatnonzero(outcome.open)
        _collect(outcome, smooth_solver.persist_in_slots(evaluator, hard, outcome.decisions[hard]))


def _collect(outcome: Outcome, batches: Iterable[tuple[np.ndarray, Outcome]]) -> None:
    for slots, found in batches:
        was_open = ~(outcome.errors[slots] <= 1) & ~outcome.infeasible[slots]
        outcome.merge(found, slots)
        current_job().count_done(np.sum(was_open & ~found.open) / len(outcome.losses))


def _benchmark(outcome: Outcome, kind: Kind) -> Benchmark:
    solved = outcome.solved
    numbers = (outcome.decisions, outcome.losses, outcome.constraints, outcome.gaps)
    decisions, losses, constraints, gaps = (np.where(solved, each.T, np.nan).T for each in numbers)
    verdicts = (solved, gaps, solved | outcome.infeasible)
    return Benchmark(
        decisions[0] if kind.one_decision else decisions,
        losses,
        constraints,
        *(each if kind.splits else each[0] for each in verdicts),
    )
