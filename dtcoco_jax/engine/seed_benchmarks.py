"""What a sweep keeps of one seed's benchmarks and constants."""

import jax.numpy as jnp
import numpy as np

from ..bounds import Constant, instance_constants, lipschitz
from ..core import Problem, Stateful, cast, curve_slots, in_hindsight
from ..errors import InputError, VerificationError
from ..hindsight import Benchmark, NoBenchmark, solve_benchmarks, why_no_benchmark
from ..spec import Spec

_RATIO_ERROR = 1e-5
_REPLAYED_SLOTS = 8


def solve_hindsight(given: Problem, spec: Spec, verify: bool) -> dict[str, object]:
    problem = in_hindsight(given)
    if reason := why_no_benchmark(problem):
        return {f"{kind}_regret_reason": reason for kind in spec.regret}
    try:
        solved, margin = solve_benchmarks(problem, spec.regret)
    except InputError as error:
        # A state asks more of a problem than its runs do, and must not cost the user those.
        if not problem.evolve:
            raise
        reason = error.args[0] if isinstance(error, NoBenchmark) else str(error)
        return {f"{kind}_regret_reason": reason for kind in spec.regret}
    horizon = problem.horizon
    slots = curve_slots(horizon, spec.curve_points)
    kept: dict[str, object] = {}
    for kind, (benchmark, known) in solved.items():
        served = np.broadcast_to(benchmark.feasible, horizon)
        gaps = (
            benchmark.gap[served] if _is_by_slot(benchmark) else np.array(benchmark.gap / horizon)
        )
        violation = np.where(served, benchmark.constraints.sum(axis=1), np.nan)
        kept |= {
            f"{kind}_regret_reason": _reason(kind, benchmark, np.divide(known, horizon)),
            f"{kind}_benchmark_cost": benchmark.losses.mean(),
            f"{kind}_benchmark_gap": gaps.mean() if gaps.size else np.nan,
            f"{kind}_benchmark_cost_curve": np.cumsum(benchmark.losses)[slots - 1] / slots,
            f"{kind}_benchmark_violation_curve": np.cumsum(violation)[slots - 1] / slots,
        }
        if verify:
            _check_losses(problem, benchmark, served)
    decisions = np.full((2, 1), np.nan)
    if "dynamic" in solved:
        decisions = solved["dynamic"][0].decisions
        kept |= _of_dynamic(solved["dynamic"][0])
    if {"static", "dynamic"} & solved.keys():
        for name, constant in _constants(given, decisions, margin).items():
            kept |= {name: constant.value, f"{name}_source": constant.source}
    return kept


def _is_by_slot(benchmark: Benchmark) -> bool:
    return np.ndim(benchmark.feasible) > 0


def _of_dynamic(benchmark: Benchmark) -> dict[str, object]:
    _, losses, _, feasible, gap, certified = benchmark
    served = np.broadcast_to(feasible, losses.shape).copy()
    # Where a state ties the slots together, none can be blamed or left out.
    is_counted = _is_by_slot(benchmark) or feasible
    is_known = is_counted and np.all(certified)
    # A cost that is above 0, or a loss that is below, by the solver's tolerance alone counts as 0.
    is_positive = _RATIO_ERROR * losses.sum() > np.sum(gap)
    has_ratio = is_positive and losses.min() >= -0.01 * _RATIO_ERROR * losses.mean()
    return {
        "feasible": served,
        "infeasible_slots": float(np.sum(certified & ~served)) if is_counted else np.nan,
        "feasible_benchmark_total": losses[served].sum() if is_known else np.nan,
        "competitive_baseline": losses.mean() if has_ratio else np.nan,
    }


def _constants(given: Problem, decisions: np.ndarray, margin: float) -> dict[str, Constant]:
    problem = in_hindsight(given)
    found = instance_constants(problem, decisions, margin)
    if given.presentation:  # β stays the one that sets a rule's η, such as one agent's
        found["beta"] = lipschitz(given)
    if not problem.evolve:
        return found
    # These were found with the state as it is at first, and a run meets others.
    of_constraints = ("beta", "G", "epsilon", "delta_g", "delta_g_tilde")
    for name in ("D", *(of_constraints if problem.constraint_count else ())):
        if found[name].source != "given":
            found[name] = found[name]._replace(source="estimated")
    return found


def _reason(kind: str, benchmark: Benchmark, known: np.ndarray) -> str:
    """Why this regret is undefined, if it is. `known` holds the benchmark's mean cost."""
    of_all = f"of the {len(benchmark.losses)} slots"
    if unsolved := np.sum(~benchmark.certified):
        where = f" in {unsolved} {of_all}" if _is_by_slot(benchmark) else ""
        ends = [
            f"{word} {end:.7g}"
            for word, end in zip(("at least", "at most"), known, strict=True)
            if np.isfinite(end)
        ]
        interval = f"; its mean cost is {' and '.join(ends)}" if ends else ""
        return f"the benchmark could not be certified{where}{interval}"
    if np.all(benchmark.feasible):
        return ""
    if _is_by_slot(benchmark):
        return f"no decision can serve {np.sum(~benchmark.feasible)} {of_all}"
    return {
        "dynamic": "no sequence of decisions serves every slot",
        "static": "no one decision serves every slot",
        "long_term_static": "no one decision meets the constraints on average",
        "long_term_dynamic": "no decisions meet the constraints on average",
    }[kind]


def _check_losses(problem: Problem, benchmark: Benchmark, served: np.ndarray) -> None:
    """The problem's own loss, as a run evaluates it, must give the benchmark's values."""
    indices = np.flatnonzero(served)
    state = cast(problem.state, problem.dtype)
    inner = problem.inner_point()
    for index in indices[:_REPLAYED_SLOTS] if problem.evolve else indices[-1:]:
        decisions = benchmark.decisions
        point = jnp.asarray(decisions[index] if decisions.ndim == 2 else decisions, problem.dtype)
        slot = other = problem.slot(index)
        if problem.evolve:
            slot = Stateful(slot.data, state)
            other = Stateful(slot.data, problem.evolve(inner, slot))
            state = problem.evolve(point, slot)
        plain = float(problem.loss(point, slot))
        elsewhere = float(problem.loss(inner, other))
        # An optimum is often 0 but for rounding, so the loss elsewhere gives the scale.
        if abs(plain - benchmark.losses[index]) > 1e-3 * (abs(plain) + abs(elsewhere)):
            raise VerificationError(
                f"In slot {index + 1} the benchmark's loss is {benchmark.losses[index]:.6g}, but "
                f"the problem's own loss function gives {plain:.6g} there."
            )
