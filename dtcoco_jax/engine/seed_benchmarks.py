"""What a sweep keeps of one seed's benchmarks and constants."""

import jax.numpy as jnp
import numpy as np

from ..bounds import instance_constants
from ..core import Problem, curve_slots, in_hindsight
from ..errors import VerificationError
from ..hindsight import Benchmark, solve_benchmarks, why_no_benchmark
from ..spec import Spec


def solve_hindsight(problem: Problem, spec: Spec, verify: bool) -> dict[str, object]:
    problem = in_hindsight(problem)
    if reason := why_no_benchmark(problem):
        return {f"{kind}_regret_reason": reason for kind in spec.regret}
    solved, margin = solve_benchmarks(problem, spec.regret)
    horizon = problem.horizon
    slots = curve_slots(horizon, spec.curve_points)
    kept: dict[str, object] = {}
    for kind, (benchmark, known) in solved.items():
        served = np.broadcast_to(benchmark.feasible, horizon)
        gaps = benchmark.gap[served] if kind == "dynamic" else np.repeat(benchmark.gap / horizon, 1)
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
        decisions, losses, _, feasible, _, certified = solved["dynamic"][0]
        kept["feasible"] = feasible
        kept["infeasible_slots"] = float(np.sum(certified & ~feasible))
        kept["feasible_benchmark_total"] = losses[feasible].sum() if certified.all() else np.nan
    if {"static", "dynamic"} & solved.keys():
        for name, constant in instance_constants(problem, decisions, margin).items():
            kept |= {name: constant.value, f"{name}_source": constant.source}
    return kept


def _reason(kind: str, benchmark: Benchmark, known: np.ndarray) -> str:
    """Why this regret is undefined, if it is. `known` holds the benchmark's mean cost."""
    of_all = f"of the {len(benchmark.losses)} slots"
    if unsolved := np.sum(~benchmark.certified):
        where = f" in {unsolved} {of_all}" if kind == "dynamic" else ""
        ends = [
            f"{word} {end:.7g}"
            for word, end in zip(("at least", "at most"), known, strict=True)
            if np.isfinite(end)
        ]
        interval = f"; its mean cost is {' and '.join(ends)}" if ends else ""
        return f"the benchmark could not be certified{where}{interval}"
    if np.all(benchmark.feasible):
        return ""
    return {
        "dynamic": f"no decision can serve {np.sum(~benchmark.feasible)} {of_all}",
        "static": "no one decision serves every slot",
        "long_term_static": "no one decision meets the constraints on average",
        "long_term_dynamic": "no decisions meet the constraints on average",
    }[kind]


def _check_losses(problem: Problem, benchmark: Benchmark, served: np.ndarray) -> None:
    """The problem's own loss, as a run evaluates it, must give the benchmark's values."""
    for index in np.flatnonzero(served)[-1:]:
        decisions = benchmark.decisions
        point = jnp.asarray(decisions[index] if decisions.ndim == 2 else decisions, problem.dtype)
        slot = problem.slot(index)
        plain, elsewhere = (float(problem.loss(x, slot)) for x in (point, problem.inner_point()))
        # An optimum is often 0 but for rounding, so the loss elsewhere gives the scale.
        if abs(plain - benchmark.losses[index]) > 1e-3 * (abs(plain) + abs(elsewhere)):
            raise VerificationError(
                f"In slot {index + 1} the benchmark's loss is {benchmark.losses[index]:.6g}, but "
                f"the problem's own loss function gives {plain:.6g} there."
            )
