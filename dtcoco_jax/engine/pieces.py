"""The fourth stage: carrying out a task, here or on a worker. Each gives a piece of the results."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from ..backends import Unsupported, current_job, in_lockstep, note, working_on
from ..errors import InputError
from ..results import HINDSIGHT, Piece
from .batching import boxes, halved, is_out_of_memory
from .programs import Route, program_for
from .runs import Runs
from .seed_benchmarks import solve_hindsight
from .study import Study


def play_runs(runs: Runs, route: Route, study: Study) -> Piece:
    try:
        results = _play(runs, route, study)
    except Unsupported as lacking:  # this seed's functions are not those of the seed that was tried
        if study.spec.backend == "fused":
            raise InputError(f'A seed needs vmap: {lacking}. Set backend = "auto".') from None
        note(f"Some seeds of {runs.label} were played by vmap, without the self-check: {lacking}.")
        return play_runs(runs, route._replace(vmap_reason=str(lacking), in_cohorts=False), study)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        if math.prod(route.shape) == 1:
            raise InputError(
                "A single run does not fit in the device's memory. Lower the delay or the "
                "problem's size, or set trajectories = false."
            ) from error
        note(f"The device ran out of memory, so {runs.label} was played in smaller batches.")
        return play_runs(runs, route._replace(shape=halved(route.shape)), study)
    if runs.feasible is not None and len(runs.feasible) < len(runs.seeds):
        del results["feasible_cost"]
    return Piece(runs.label, runs.index.ravel(), results)


def _play(runs: Runs, route: Route, study: Study) -> dict[str, np.ndarray]:
    results = {}
    for box in boxes(runs.shape, route.shape):
        part = route.fitted(runs.part(box))
        batch = part.batch(study)
        place = tuple(slice(at[0], at[-1] + 1) for at in box)
        unpadded = tuple(slice(len(at)) for at in box)
        for name, values in program_for(part, batch, route.is_fused).play(batch).items():
            if name not in results:
                results[name] = np.empty((*runs.shape, *values.shape[3:]), values.dtype)
            results[name][place] = values[unpadded]
    return {k: v.reshape(math.prod(runs.shape), *v.shape[3:]) for k, v in results.items()}


def solve_seeds(
    case: int, seeds: dict[int, int], verify: bool, threads: int, study: Study
) -> Piece:
    """`seeds` are by their number among all (case, seed) pairs."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def solve(seed: int) -> dict[str, object]:
        with study.precision(), jax.default_device(device):
            return solve_hindsight(study.cases[case].problem(seed), study.spec, verify)

    with working_on(replace(current_job(), threads=threads)):
        solved = in_lockstep([partial(solve, seed) for seed in seeds.values()])
    rows = {name: np.array([one[name] for one in solved]) for name in solved[0]}
    return Piece(HINDSIGHT, np.array(list(seeds)), rows)
