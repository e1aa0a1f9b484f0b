"""A search for the input on which DTC-OCO comes closest to one of its bounds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algorithms import DTCOCO, rule_step_sizes
from ..bounds import instance_constants
from ..core import Problem, Setting, check_delay, simulate
from ..errors import InputError, require_choice, require_count, require_number
from ..hindsight import dynamic_benchmark, slater_margin, static_benchmark
from .line_family import line_problem
from .line_search import TERMS, search

MEASURES = tuple(TERMS)
STEPS = 600
_MOST_SLOTS = 2**23
"""Over all starts. The backward pass keeps each of them."""
_STEP_SIZE_RANGE = (1e-6, 1e9)


@dataclass(frozen=True, eq=False)
class WorstCase:
    measure: str
    delay: int
    problem: Problem = field(repr=False)
    algorithm: DTCOCO
    value: float
    """The measure, from `simulate(problem, algorithm, delay)` and the certified benchmark."""
    terms: dict[str, float]
    """The bound, term by term."""
    constants: dict[str, float]
    """The instance's own D, beta, G and so on, from which the terms come."""
    history: np.ndarray = field(repr=False)
    """The best ratio up to each step, by the search's own float32 arithmetic."""

    @property
    def bound(self) -> float:
        return sum(self.terms.values())

    @property
    def ratio(self) -> float:
        return self.value / self.bound


def worst_case(
    measure: str,
    horizon: int,
    delay: int,
    *,
    alpha: float | None = None,
    eta: float | None = None,
    gamma: float | None = None,
    starts: int = 64,
    steps: int = STEPS,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> WorstCase:
    """Maximise measured / bound over sequences of linear losses and constraints on an interval.

    `measure` is "static_regret" (Theorem 5), "dynamic_regret" (Theorem 4) or "violation"
    (Theorem 7). Step sizes that are left out follow the known-delay rule, in which η = β²γ² with
    the β of the instance. `progress(done, steps)` is called after each step.
    """
    require_choice("measure", measure, MEASURES)
    counts = {
        "horizon": (horizon, 2),
        "starts": (starts, 1),
        "steps": (steps, 1),
        "seed": (seed, 0),
    }
    for name, (count, least) in counts.items():
        require_count(name, count, least)
    delay = check_delay(delay, horizon)
    if starts * horizon > _MOST_SLOTS:
        raise InputError(
            f"starts × horizon is {starts * horizon:,}, and the search holds {_MOST_SLOTS:,} "
            "slots at most. Lower one of them."
        )
    chosen = {"alpha": alpha, "eta": eta, "gamma": gamma}
    for name, value in chosen.items():
        if value is not None:
            require_number(name, value, *_STEP_SIZE_RANGE)
    given = {name: float(value) for name, value in chosen.items() if value is not None}

    def step_sizes(beta: float) -> dict[str, Any]:
        return rule_step_sizes(given, Setting(horizon, delay, beta, "known-delay"))

    fixed = {name: value for name, value in step_sizes(0.0).items() if name != "eta"} | given
    slots, history = search(measure, horizon, delay, fixed, starts, steps, seed, progress)
    problem = stored_problem(slots)
    algorithm = DTCOCO(**step_sizes(float(problem.constants["beta"])))
    return _measured(measure, problem, algorithm, delay, history)


def stored_problem(slots: dict[str, np.ndarray]) -> Problem:
    return line_problem(slots, {"beta": float(np.max(np.abs(slots["slope"])))})


def _measured(
    measure: str, problem: Problem, algorithm: DTCOCO, delay: int, history: np.ndarray
) -> WorstCase:
    """Measures the instance afresh, trusting none of the search's closed forms."""
    run, dynamic = simulate(problem, algorithm, delay), dynamic_benchmark(problem)
    if measure == "violation":
        value = np.asarray(run.constraints, np.float64).sum()
    else:
        benchmark = dynamic if measure == "dynamic_regret" else static_benchmark(problem)
        value = np.asarray(run.losses, np.float64).sum() - benchmark.losses.sum()
    found = instance_constants(problem, dynamic.decisions, slater_margin(problem))
    constants = {name: constant.value for name, constant in found.items()}
    if run.status != 0 or not np.isfinite(value) or not constants["epsilon"] > 0:
        raise InputError(
            f"With {algorithm}, the instance found could not be run and certified. Choose less "
            "extreme step sizes, or another seed."
        )
    terms = TERMS[measure](
        constants | vars(algorithm) | {"horizon": problem.horizon, "delay": delay}
    )
    return WorstCase(measure, delay, problem, algorithm, float(value), terms, constants, history)
