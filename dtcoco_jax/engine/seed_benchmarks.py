"""What a sweep keeps of one seed's benchmarks and constants."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..bounds import instance_constants
from ..core import Problem, curve_slots
from ..errors import VerificationError
from ..hindsight import Benchmark, all_benchmarks


def solve_hindsight(problem: Problem, curve_points: int, verify: bool) -> dict[str, Any]:
    horizon = problem.horizon
    slots = curve_slots(horizon, curve_points)
    dynamic, static, margin = all_benchmarks(problem)
    infeasible = int(np.sum(dynamic.certified & ~dynamic.feasible))
    unsolved = int(np.sum(~dynamic.certified))
    served = dynamic.feasible & dynamic.certified
    dynamic_losses = np.where(served, dynamic.losses, np.nan)
    static_losses = np.where(static.feasible & static.certified, static.losses, np.nan)

    dynamic_reason = static_reason = ""
    if infeasible:
        dynamic_reason = f"no decision can serve {infeasible} of the {horizon} slots"
    if unsolved:
        dynamic_reason = (
            f"the benchmark could not be certified in {unsolved} of the {horizon} slots"
        )
    if not static.certified:
        static_reason = "the benchmark could not be certified"
    elif not static.feasible:
        static_reason = "no one decision serves every slot"

    def curve(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.cumsum(values)[slots - 1] / slots)

    if verify:
        _check_losses(problem, dynamic, served)
    decisions = np.where(served[:, None], dynamic.decisions, np.nan)
    constants = instance_constants(problem, decisions, margin)
    return {
        "feasible": served,
        "feasible_benchmark_total": np.nan if unsolved else dynamic_losses[served].sum(),
        "infeasible_slots": float(infeasible),
        "dynamic_regret_reason": dynamic_reason,
        "static_regret_reason": static_reason,
        "dynamic_benchmark_cost": dynamic_losses.mean(),
        "static_benchmark_cost": static_losses.mean(),
        "dynamic_benchmark_gap": dynamic.gap[served].mean() if served.any() else np.nan,
        "static_benchmark_gap": np.nan if static_reason else static.gap / horizon,
        "dynamic_benchmark_cost_curve": curve(dynamic_losses),
        "dynamic_benchmark_violation_curve": curve(
            np.where(served, dynamic.constraints.sum(axis=1), np.nan)
        ),
        "static_benchmark_cost_curve": curve(static_losses),
        **{name: constant.value for name, constant in constants.items()},
        **{f"{name}_source": constant.source for name, constant in constants.items()},
    }


def _check_losses(problem: Problem, dynamic: Benchmark, served: np.ndarray) -> None:
    """The problem's own loss, neither staged nor shared, must give the benchmark's values."""
    for index in np.flatnonzero(served)[-1:]:
        point, slot = jnp.asarray(dynamic.decisions[index], problem.dtype), problem.slot(index)
        with jax.default_matmul_precision("highest"):
            plain, elsewhere = (
                float(problem.loss(x, slot)) for x in (point, problem.inner_point())
            )
        # An optimum is often 0 but for rounding, so the loss elsewhere gives the scale.
        if abs(plain - dynamic.losses[index]) > 1e-3 * (abs(plain) + abs(elsewhere)):
            raise VerificationError(
                f"In slot {index + 1} the benchmark's loss is {dynamic.losses[index]:.6g}, but the "
                f"problem's own loss function gives {plain:.6g} there."
            )
