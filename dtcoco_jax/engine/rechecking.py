"""Whether stored numbers are what the code computes today, where no hash can tell."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ..core import Status
from ..display import assignments
from .checking import distinct_numbers
from .executors import Executor
from .pieces import solve_seeds
from .plan import play_all
from .runs import Runs, all_runs
from .study import Study

_SAMPLED_RUNS = 64
_SAMPLED_BENCHMARKS = 4
_BENCHMARK_SHARE = 2e-5
"""Two certified benchmarks of one problem differ by no more."""
_MEASURES = ("mean_cost", "worst_violation", "mean_backlog", "hard_violation")
_NUDGES = np.array([0, 8, -8, 24, -24]).reshape(-1, 1, 1)
"""In roundings. Step sizes nudged by so much show how far rounding alone can carry a run."""


def stored_disagreement(
    study: Study, executor: Executor, results: xr.DataTree, is_continued: bool
) -> str | None:
    """The first stored number that differs by more than rounding.

    If new numbers are to join them, every seed is tried, and else a sample.
    """
    count = len(study.spec.seeds)
    seeds = _spread(count, count if is_continued else _SAMPLED_RUNS)
    for label in study.grids:
        stored = results[label].to_dataset()
        for runs in all_runs(study, label):
            for fault in _wrong_runs(study, executor, runs, stored, seeds):
                return fault
    if study.spec.regret and (study.spec.scenario.code or is_continued):
        seeds = _spread(count, count if is_continued else _SAMPLED_BENCHMARKS)
        return next(_wrong_benchmarks(study, executor, stored, seeds), None)
    return None


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _wrong_runs(
    study: Study, executor: Executor, runs: Runs, stored: xr.Dataset, seeds: np.ndarray
) -> Iterator[str]:
    """Plays one stored run of each seed again."""
    own = stored.attrs.get("measures", "").split()
    slopes = runs.form.differentiate
    names = [*_MEASURES, *own, *(f"d_mean_cost_d_{name}" for name in slopes)]
    horizon = study.cases[runs.case].horizon
    nudges = 1 + _NUDGES * np.finfo(study.spec.dtype).eps
    for place in _sound_runs(stored["status"].values.ravel()[runs.index], seeds):
        delay, at_seeds, _ = place
        sizes = {
            name: np.broadcast_to(values, runs.shape)[place] * nudges
            for name, values in runs.step_sizes.items()
        }
        at = (np.array([delay]), at_seeds)
        found = play_all(study, executor, runs.label, sizes, at, slopes, runs.case, runs.variant)
        for name in (name for name in names if name in found and name in stored):
            old = stored[name].values.ravel()[runs.index[place]]
            new = found[name][:, 0]
            allowed = 1e-4 * abs(old) + 10 * np.ptp(new, axis=0)
            allowed += 1e-6 * (horizon if name == "hard_violation" else 1)
            if name in own:  # it may be a count, which rounding can change in a slot or two
                allowed += 2 * np.maximum(abs(old), 1) / horizon
            is_lost = np.isnan(new).all(axis=0) & ~np.isnan(old)
            for row in np.flatnonzero((abs(new[0] - old) > allowed) | is_lost):
                where = {"algorithm": runs.label, "seed": runs.seeds[at_seeds[row]]}
                yield _changed(where, name, old[row], new[0, row])


def _sound_runs(
    status: np.ndarray, seeds: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A delay, some seeds and a setting for each, as positions. The middle setting is preferred."""
    settings = np.argsort(abs(np.arange(status.shape[2]) - status.shape[2] // 2), kind="stable")
    for delay, of_delay in enumerate(status):
        is_sound = of_delay[seeds][:, settings] == Status.SOUND
        has_one = is_sound.any(axis=1)
        if has_one.any():
            yield delay, seeds[has_one], settings[is_sound[has_one].argmax(axis=1)]
        seeds = seeds[~has_one]


def _wrong_benchmarks(
    study: Study, executor: Executor, stored: xr.Dataset, seeds: np.ndarray
) -> Iterator[str]:
    names = [f"{kind}_benchmark_cost" for kind in study.spec.regret]
    # G rests on the constraints also where they do not bind.
    names += ["G"] if "G" in stored and stored["G"].attrs.get("source") == "exact" else []
    old = {name: stored[name].values.ravel() for name in names if name in stored}
    costs = abs(stored["mean_cost"].values)
    near_zero = 1e-5 * np.median(costs[costs >= 0]) if (costs >= 0).any() else 0
    count = len(study.spec.seeds)
    tasks = [
        partial(solve_seeds, case, {case * count + at: study.spec.seeds[at]}, False, 1)
        for case in range(len(study.cases))
        for at in seeds.tolist()
        if any(np.isfinite(values[case * count + at]) for values in old.values())
    ]
    for piece in executor.in_order(tasks):
        (number,) = piece.index
        for name, values in old.items():
            was = values[number]
            (now,) = piece.values.get(name, [np.nan])
            if np.isfinite(was) and not abs(now - was) <= _BENCHMARK_SHARE * abs(was) + near_zero:
                yield _changed({"seed": study.spec.seeds[number % count]}, name, was, now)


def _changed(where: dict[str, object], name: str, old: float, new: float) -> str:
    was, now = distinct_numbers(old, new)
    return f"for {assignments(where)}, {name} was {was} and is now {now}"
