"""A search for the input on which an algorithm does worst, or comes closest to a bound."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algorithms import DTCOCO, has_own_bounds, rule_step_sizes
from ..bounds import Cases, allowance, instance_constants, state_bounds
from ..core import Algorithm, Problem, Setting, check_delay, simulate, simulate_keeping
from ..errors import InputError, require_choice, require_count, require_number
from ..hindsight import dynamic_benchmark, slater_margin, static_benchmark
from .ascent import Progress
from .general_search import Family, against_own_bound, run_constants, search_family
from .line_family import line_problem
from .line_search import TERMS, search_line
from .proven import with_proof

MEASURES = (*TERMS, "hard_violation")
STEPS = 600
_MOST_VALUES = 2**23
"""Over all starts, slots and coordinates. The backward pass keeps each of them."""
_STEP_SIZE_RANGE = (1e-6, 1e9)


@dataclass(frozen=True, eq=False)
class WorstCase:
    measure: str
    delay: int
    problem: Problem = field(repr=False)
    algorithm: Any
    value: float
    """The measure, from `simulate(problem, algorithm, delay)` and the certified benchmark."""
    terms: dict[str, float]
    """The bound, term by term; none where no theorem applies."""
    constants: dict[str, float]
    """The instance's own D, beta, G and so on, from which the terms come."""
    history: np.ndarray = field(repr=False)
    """The search's own best up to each step: a ratio where `by_ratio`, and else a value."""
    family: Family | None = field(default=None, repr=False)
    has_own_bound: bool = field(default=False, repr=False)
    """Whether `terms` are the algorithm's own, and not the paper's."""
    gap: float = field(default=0.0, repr=False)
    """How far the benchmark's total may lie above the least."""

    @property
    def by_ratio(self) -> bool:
        return self.family is None or self.family.by_ratio

    @property
    def bound(self) -> float:
        return sum(self.terms.values()) if self.terms else math.nan

    @property
    def ratio(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.float64(self.value) / self.bound)

    @property
    def is_counterexample(self) -> bool:
        """Whether the value is above the bound by more than rounding and the benchmark's gap."""
        c = self.constants
        size = c["D"] * c["R"] if self.measure.endswith("regret") else c["G"] + c["beta"] * c["R"]
        room = allowance(np.float32, size * self.problem.horizon, self.bound) + self.gap
        return bool(self.value - self.bound > room)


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
    progress: Progress = None,
    term: str | None = None,
    algorithm: Algorithm | None = None,
    D: float | None = None,
    R: float | None = None,
    dimension: int | None = None,
    constrained: bool | None = None,
    path_length: float | None = None,
) -> WorstCase:
    """Search for the worst "static_regret", "dynamic_regret", "violation" or "hard_violation".

    By default it maximises DTC-OCO's measured / bound (Theorem 5, 4 or 7) over linear losses and
    constraints of any size on an interval; with `term`, among those where that term leads the
    bound. Step sizes that are left out follow the known-delay rule, with the instance's β.

    Any argument from `algorithm` on makes it maximise the measure itself; or measured / bound,
    if the algorithm states its own bound in `theorems`.

    Args:
        measure: the one to make large.
        horizon: T.
        delay: τ.
        alpha: DTC-OCO's α.
        eta: its η. For a regret, a given η limits β.
        gamma: its γ.
        starts: how many inputs climb together.
        steps: how long each climbs.
        seed: of the starts.
        progress: is called with the steps done and their total.
        term: the term that must be over half of the bound.
        algorithm: any algorithm, in place of DTC-OCO.
        D: the largest size of a gradient; by default 1.
        R: the diameter; by default 1.
        dimension: of a ball; by default 1. From 3 on, a simplex is searched too.
        constrained: adds one affine constraint, with β ≤ 1 and a margin of at least R / 100.
            By default only the violations have one.
        path_length: a budget for the dynamic benchmark's path.

    Returns:
        The input as a `problem`, with its `algorithm`, `value`, `bound`, `terms`, `ratio` and
        `is_counterexample`. Where no theorem covers the algorithm, the bound and the ratio are NaN.

    Examples:
        >>> case = dtc.worst_case("static_regret", 16, 4, algorithm=dtc.CLASP(0.3), steps=100)
        >>> dtc.simulate(case.problem, case.algorithm, case.delay).losses.shape
        (16,)
    """
    require_choice("measure", measure, MEASURES)
    counts = {"horizon": horizon, "starts": starts, "steps": steps, "seed": seed}
    for name, count in (counts | {"dimension": 1 if dimension is None else dimension}).items():
        require_count(name, count, {"horizon": 2, "seed": 0}.get(name, 1))
    delay = check_delay(delay, horizon)
    if (size := starts * horizon * (dimension or 1)) > _MOST_VALUES:
        raise InputError(
            f"starts × horizon × dimension is {size:,}, and the search holds {_MOST_VALUES:,} "
            "values at most. Lower one of them."
        )
    general = measure not in TERMS or any(
        each is not None for each in (algorithm, D, R, dimension, constrained, path_length)
    )
    chosen = {"alpha": alpha, "eta": eta, "gamma": gamma}
    for name, value in chosen.items():
        if value is not None:
            require_number(name, value, *((0, 1e9) if general else _STEP_SIZE_RANGE))
    given = {name: float(value) for name, value in chosen.items() if value is not None}

    def step_sizes(beta: float) -> dict[str, Any]:
        return rule_step_sizes(given, Setting(horizon, delay, beta, "known-delay"))

    if general:
        if algorithm is not None:
            _require_algorithm(algorithm)
        is_own = algorithm is not None and has_own_bounds(type(algorithm))
        if (term is not None and not is_own) or (algorithm is not None and given):
            raise InputError(
                "term is for the search over ratios, and an algorithm has its own step sizes. "
                f"Remove {'term' if term and not is_own else next(iter(given))}."
            )
        family = _family(measure, horizon, D, R, dimension or 1, constrained, path_length)
        algorithm = algorithm or DTCOCO(**step_sizes(float(family.constrained)))
        if is_own:
            family = against_own_bound(family, algorithm, delay, (starts, steps, seed), term)
        return _search_shapes(family, algorithm, delay, (starts, steps, seed), progress, term)

    if term is not None:
        require_choice("term", term, TERMS[measure](defaultdict(lambda: 1.0)))
    fixed = {name: value for name, value in step_sizes(0.0).items() if name != "eta"} | given
    effort = (starts, steps, seed, progress)
    slots, history = search_line((measure, term), horizon, delay, fixed, *effort)
    problem = stored_problem(slots)
    algorithm = DTCOCO(**step_sizes(float(problem.constants["beta"])))
    return _measured(measure, problem, algorithm, delay, history, None)


def played_by(case: WorstCase, algorithm: Algorithm) -> WorstCase:
    """The same input, measured afresh. The history stays only if it leads to the same figures."""
    _require_algorithm(algorithm)
    new = _measured(case.measure, case.problem, algorithm, case.delay, case.history, case.family)
    figures = [(each.value, each.bound) for each in (new, case)]
    if np.allclose(figures[0], figures[1], rtol=1e-4, atol=0, equal_nan=True):
        return new
    return replace(new, history=case.history[:0])


def stored_problem(slots: dict[str, np.ndarray]) -> Problem:
    return with_proof(line_problem(slots, {"beta": float(np.max(np.abs(slots["slope"])))}))


def _require_algorithm(algorithm: object) -> None:
    if not isinstance(algorithm, Algorithm):
        raise InputError(f"algorithm must be one such as dtc.DTCOCO(1.0, 1.0), not {algorithm!r}.")


def _family(
    measure: str, horizon: int, D: Any, R: Any, dimension: int, constrained: Any, path: Any
) -> Family:
    sizes = {"D": 1.0 if D is None else D, "R": 1.0 if R is None else R}
    for name, size in sizes.items():
        require_number(name, size, *_STEP_SIZE_RANGE)
    is_violation = measure.endswith("violation")
    if is_violation and constrained is not None and not constrained:
        raise InputError("Violation needs a constraint. Remove constrained=False.")
    if path is not None:
        require_number("path_length", path, 0)
        if measure != "dynamic_regret":
            raise InputError('path_length limits the benchmark of "dynamic_regret". Remove it.')
    limits = bool(constrained or is_violation), math.inf if path is None else float(path)
    return Family(measure, horizon, float(sizes["D"]), float(sizes["R"]), dimension, *limits)


def _search_shapes(
    family: Family,
    algorithm: Algorithm,
    delay: int,
    effort: tuple[int, int, int],
    progress: Progress,
    term: str | None,
) -> WorstCase:
    # In two coordinates a simplex is a line, which the ball holds.
    shapes, found = ["ball", "simplex"][: 1 + (family.dimension > 2)], []
    for number, shape in enumerate(shapes):

        def counted(done: int, steps: int, before: int = number * effort[1]) -> None:
            if progress and (before + done) % len(shapes) == 0:
                progress((before + done) // len(shapes), steps)

        each = replace(family, shape=shape)
        found.append((*search_family(each, algorithm, delay, effort, counted, term), each))
    problem, history, family = max(found, key=lambda one: one[1][-1])
    return _measured(family.measure, problem, algorithm, delay, history, family)


def _measured(
    measure: str, problem: Problem, algorithm: Any, delay: int, history: Any, family: Family | None
) -> WorstCase:
    """Measures the instance afresh, trusting none of the search's closed forms."""
    run = simulate(problem, algorithm, delay)
    dynamic = dynamic_benchmark(problem)
    gap = 0.0
    if measure == "violation":
        value = np.asarray(run.constraints, np.float64).sum()
    elif measure == "hard_violation":
        at_points, _ = simulate_keeping(lambda slot: slot.at_points, problem, algorithm, [delay])
        value = np.maximum(np.asarray(at_points, np.float64), 0).mean(axis=0).sum()
    else:
        benchmark = dynamic if measure == "dynamic_regret" else static_benchmark(problem)
        value = np.asarray(run.losses, np.float64).sum() - benchmark.losses.sum()
        gap = float(np.sum(benchmark.gap))
    found = instance_constants(problem, dynamic.decisions, slater_margin(problem))
    constants = {name: constant.value for name, constant in found.items()}
    if run.status != 0 or not np.isfinite(value) or not constants["epsilon"] > 0:
        raise InputError(
            f"With {algorithm}, the instance found could not be run and certified. Choose less "
            "extreme step sizes, or another seed."
        )
    known = constants | run_constants(problem.horizon, delay)
    known["final_queue"] = np.linalg.norm(np.asarray(run.queues[-1], np.float64))
    terms = _terms(measure, algorithm, known)
    is_own = has_own_bounds(type(algorithm))
    return WorstCase(
        measure,
        delay,
        problem,
        algorithm,
        float(value),
        terms,
        constants,
        history,
        family,
        is_own,
        gap,
    )


def _terms(measure: str, algorithm: Algorithm, known: dict[str, float]) -> dict[str, float]:
    kind = type(algorithm)
    if kind.theorems is DTCOCO.theorems and any(
        map(np.ndim, algorithm.step_size_values().values())
    ):
        return {}  # the paper's step sizes are single numbers
    columns = {name: np.array([value], float) for name, value in known.items()}
    bound = state_bounds(Cases(kind, vars(algorithm), {}, columns)).get(measure)
    if bound is None or np.isnan(bound.terms).any():
        return {}
    return dict(zip(bound.names, bound.terms[0].tolist(), strict=True))
