"""A box of runs: every combination of some delays, seeds and step sizes. It can travel."""

import itertools
from dataclasses import dataclass, replace
from types import EllipsisType

import jax
import numpy as np

from ..backends import Batch, Form, Inputs
from ..core import Algorithm, Problem, Timing, seed_key
from ..tracing import Tree
from .recipes import Options
from .study import Study
from .trials import Sizes, TracedCode

Selection = tuple[np.ndarray, ...]
"""Positions along the delays, the seeds and the step sizes."""
_FEW_VARIABLES = 256
_SHARED_CAPACITY = 20


@dataclass(frozen=True)
class Runs:
    label: str
    case: int
    variant: int
    options: Options
    sizes: Sizes
    code: TracedCode | None
    form: Form
    varies: tuple[bool, ...] | None
    """As the case's survey found."""
    numbers: Selection
    """For each axis, what each position adds to a run's number."""
    delays: np.ndarray
    losses: np.ndarray
    """For each of `delays`, the share of feedback that is lost."""
    seeds: np.ndarray
    step_sizes: dict[str, np.ndarray]
    """Each broadcasts to `shape`."""
    feasible: dict[int, np.ndarray] | None
    """By seed, where it is known, the slots that some decision can serve. None without regret."""
    in_cohorts: bool = False
    """As a `Batch` has it."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.numbers))

    @property
    def index(self) -> np.ndarray:
        return np.asarray(sum(np.ix_(*self.numbers)))

    def part(self, at: Selection) -> "Runs":
        def picked(values: np.ndarray) -> np.ndarray:
            for axis in np.flatnonzero(np.array(values.shape) > 1):
                values = values.take(at[axis], axis)
            return values

        seeds = self.seeds[at[1]]
        known = self.feasible
        return replace(
            self,
            numbers=tuple(each[places] for each, places in zip(self.numbers, at, strict=True)),
            delays=self.delays[at[0]],
            losses=self.losses[at[0]],
            seeds=seeds,
            step_sizes={name: picked(values) for name, values in self.step_sizes.items()},
            feasible=known and {seed: known[seed] for seed in seeds.tolist() if seed in known},
        )

    def algorithm(self, study: Study, place: tuple[int, ...] | EllipsisType = ...) -> Algorithm:
        """With the step sizes at `place`, or by default with all of them."""
        example = study.cases[self.case].example
        sizes = {k: np.broadcast_to(v, self.shape)[place] for k, v in self.step_sizes.items()}
        algorithm = study.recipes[self.label].build(sizes, self.options, example)
        with np.errstate(over="ignore"):  # such a run is flagged
            return jax.tree.map(lambda leaf: np.asarray(leaf, example.dtype), algorithm)  # type: ignore[no-any-return]

    def batch(self, study: Study) -> Batch:
        """The kernel's arguments. Use it inside the sweep's precision."""
        problem, of_problem = self._problem(study)
        algorithm = self.algorithm(study)
        of_algorithm = jax.tree.map(
            lambda every, one: "dsk" if every.ndim > one.ndim else "",
            algorithm,
            self.algorithm(study, (0, 0, 0)),
        )
        timing, of_timing = self._timing(study)
        feasible, of_feasible = self._narrowed(self._feasible_slots(problem.horizon), "s")
        seeds, of_seeds = self._narrowed(self.seeds, "s")
        return Batch(
            Inputs(problem, algorithm, timing, feasible, seed_key(seeds)),
            Inputs(of_problem, of_algorithm, of_timing, of_feasible, of_seeds),
            self.shape,
            self.in_cohorts,
        )

    def _narrowed(self, arrays: Tree, axes: str) -> tuple[Tree, Tree]:
        """Arrays that begin with these `axes`, without those of length 1; and the axes left."""
        is_kept = [self.shape["dsk".index(axis)] > 1 for axis in axes]
        at = tuple(slice(None) if kept else 0 for kept in is_kept)
        left = "".join(itertools.compress(axes, is_kept))
        return jax.tree.map(lambda array: array[at], arrays), jax.tree.map(lambda _: left, arrays)

    def _problem(self, study: Study) -> tuple[Problem, Problem]:
        case = study.cases[self.case]
        if len(self.seeds) == 1:
            problem = case.staged(self.seeds[0])
            return problem, jax.tree.map(lambda _: "", problem)
        varies = self.varies or ()
        problem = case.stacked_for_play(self.seeds, varies)
        axes = ["s" if differs else "" for differs in varies]
        return problem, jax.tree.unflatten(jax.tree.structure(problem), axes)

    def _timing(self, study: Study) -> tuple[Timing, Timing]:
        horizon = study.cases[self.case].horizon
        delay, ring, *by_slot = study.feedback.timing(self.seeds, self.delays, self.losses, horizon)
        delay, of_delay = self._narrowed(delay, "d")
        by_slot, of_slots = self._narrowed(by_slot, "ds")
        timing = Timing(delay, ring, *by_slot)
        axes = Timing(of_delay, "", *of_slots)
        if self.in_cohorts and timing.heard is None:  # a short delay's ring stays in the cache
            return timing._replace(ring=delay), axes._replace(ring=of_delay)
        return timing, axes

    def _feasible_slots(self, horizon: int) -> np.ndarray | None:
        if self.feasible is None:
            return None
        masks = [self.feasible.get(seed, True) for seed in self.seeds.tolist()]
        return np.stack([np.broadcast_to(mask, horizon) for mask in masks])


def runs_of(
    study: Study, label: str, case: int, slopes: tuple[str, ...] | None = None, variant: int = 0
) -> Runs:
    """All with one choice of options. `slopes` names other step sizes to differentiate in."""
    spec = study.spec
    grid = study.grids[label]
    problem = study.cases[case].example
    capacity = study.feedback.max_delay(int(grid.delays[case].max()), problem.horizon)
    if len(problem.lower) <= _FEW_VARIABLES:
        # Spare room in so small a delay line is nearly free, and lets short delays share the code.
        capacity = min(max(capacity, _SHARED_CAPACITY), problem.horizon)
    if slopes is None:
        slopes = tuple(grid.step_sizes) if spec.gradients else ()
    _, seeds, delays, settings = grid.counts
    options, own, trials = grid.variants[variant]
    first_of_seed = (case * seeds + np.arange(seeds)) * delays * settings
    sizes = grid.by_case[case]
    return Runs(
        label=label,
        case=case,
        variant=variant,
        options=options,
        sizes=trials[case].sizes,
        code=trials[case].code(slopes),
        form=Form(capacity, spec.curve_points, spec.trajectories, slopes, spec.curves),
        varies=study.surveys[case].varies,
        numbers=(np.arange(delays) * settings, first_of_seed, own),
        delays=grid.delays[case],
        losses=grid.losses,
        seeds=np.array(spec.seeds),
        step_sizes={k: v[..., own] if v.shape[-1] > 1 else v for k, v in sizes.items()},
        feasible={} if "dynamic" in spec.regret else None,
    )


def all_runs(study: Study, label: str) -> list[Runs]:
    places = itertools.product(range(len(study.cases)), range(len(study.grids[label].variants)))
    return [runs_of(study, label, case, variant=variant) for case, variant in places]
