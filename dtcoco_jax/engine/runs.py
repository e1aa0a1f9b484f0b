"""A box of runs: every combination of some delays, seeds and step sizes. It can travel."""

import itertools
import math
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Any

import jax
import numpy as np

from ..backends import Batch, Form, Inputs
from ..core import Algorithm, Timing, seed_key
from .grid import Sizes
from .study import Study

Selection = tuple[np.ndarray, ...]
"""Positions along the delays, the seeds and the step sizes."""
_FEW_VARIABLES, _SHARED_CAPACITY = 256, 20


@dataclass(frozen=True)
class Runs:
    label: str
    case: int
    variant: int
    options: dict[str, Any]
    sizes: Sizes
    edition: str
    """Tells apart two algorithms of one class that do not compute the same."""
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

        seeds, known = self.seeds[at[1]], self.feasible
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
        case, (d, s, _) = (
            study.cases[self.case],
            (a * (n > 1) for a, n in zip("dsk", self.shape, strict=True)),
        )

        def narrowed(array: Any, axes: str) -> Any:
            return array[tuple(slice(None) if axis in d + s else 0 for axis in axes)]

        problem = case.stacked(self.seeds, self.varies or ()) if s else case.staged(self.seeds[0])
        leaves, structure = jax.tree.flatten(problem)
        of_problem = jax.tree.unflatten(
            structure, [s * own for own in (s and self.varies) or [0] * len(leaves)]
        )
        algorithm = self.algorithm(study)
        of_algorithm = jax.tree.map(
            lambda every, one: "dsk" if every.ndim > one.ndim else "",
            algorithm,
            self.algorithm(study, (0, 0, 0)),
        )
        delay, ring, *by_slot = study.feedback.timing(
            self.seeds, self.delays, self.losses, case.horizon
        )
        timing = Timing(
            narrowed(delay, "d"), ring, *jax.tree.map(lambda x: narrowed(x, "ds"), by_slot)
        )
        key = seed_key(narrowed(self.seeds, "s"))
        feasible = None
        if self.feasible is not None:
            masks = [self.feasible.get(seed, True) for seed in self.seeds.tolist()]
            feasible = narrowed(np.stack([np.broadcast_to(m, case.horizon) for m in masks]), "s")
        of_timing = Timing(d, "", *jax.tree.map(lambda _: d + s, by_slot))
        axes = Inputs(
            of_problem, of_algorithm, of_timing, *jax.tree.map(lambda _: s, (feasible, key))
        )
        return Batch(Inputs(problem, algorithm, timing, feasible, key), axes, self.shape)


def runs_of(
    study: Study, label: str, case: int, slopes: tuple[str, ...] | None = None, variant: int = 0
) -> Runs:
    """All with one choice of options. `slopes` names other step sizes to differentiate in."""
    spec, grid, problem = study.spec, study.grids[label], study.cases[case].example
    _, seeds, delays, settings = grid.counts
    capacity = study.feedback.max_delay(int(grid.delays[case].max()), problem.horizon)
    if len(problem.lower) <= _FEW_VARIABLES:
        # Spare room in so small a delay line is nearly free, and lets short delays share the code.
        capacity = min(max(capacity, _SHARED_CAPACITY), problem.horizon)
    if slopes is None:
        slopes = tuple(grid.step_sizes) if spec.gradients else ()
    first_of_seed = (case * seeds + np.arange(seeds)) * math.prod(grid.counts[2:])
    options, own, sizes, editions = grid.variants[variant]
    return Runs(
        label,
        case,
        variant,
        options,
        sizes[case],
        editions[case](slopes),
        Form(capacity, spec.curve_points, spec.trajectories, slopes, spec.curves),
        study.surveys[case].varies,
        (np.arange(delays) * settings, first_of_seed, own),
        grid.delays[case],
        grid.losses,
        np.array(spec.seeds),
        {k: v[..., own] if v.shape[-1] > 1 else v for k, v in grid.by_case[case].items()},
        {} if "dynamic" in spec.regret else None,
    )


def all_runs(study: Study, label: str) -> list[Runs]:
    places = itertools.product(range(len(study.cases)), range(len(study.grids[label].variants)))
    return [runs_of(study, label, case, variant=variant) for case, variant in places]
