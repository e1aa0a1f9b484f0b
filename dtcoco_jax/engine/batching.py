"""How many runs play at once, and cutting runs into boxes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..backends import KEPT_SEEDS, SEEDS_AT_ONCE, table_length
from ..results import CURVES
from .hardware import Hardware
from .runs import Runs, Selection
from .study import Study

_CACHED_VALUES = 16_384
"""Runs times their variables and constraints, for a mapped batch that stays in the L2 cache."""
_MAPPED_RUNS = (128, 1024)
_FUSED_RUNS = (1024, 16_384)
_LEAST_WORK = 4e6
"""Short runs come in larger batches, since each batch costs the host some milliseconds."""
_FEWEST_SHARING = 16
"""With fewer step-size settings, a vector of the CPU's loop holds several seeds."""
_FUSED_SEEDS = 16
_FUSED_INPUT_BYTES = 32e6
_DEVICE_RUNS = (4096, 32_768)
"""Fewer would leave a GPU waiting on launches; more only make a saved piece rarer."""
_TASKS_PER_DEVICE = 8
_WORKING_COPIES = 12
"""Arrays of a run's size that a slot's step holds at once, beside the delay line."""


class RunSize(NamedTuple):
    values: int
    """Variables plus constraints."""
    horizon: int
    state_bytes: int
    """The delay line and whatever else a run holds while it is played."""
    input_bytes: int
    """What each seed of a batch adds."""
    stackable: bool


def run_size(study: Study, runs: Runs) -> RunSize:
    form = runs.form
    survey = study.surveys[runs.case]
    problem = study.cases[runs.case].example
    float_bytes = np.dtype(study.spec.dtype).itemsize
    values = len(problem.lower) + problem.constraint_count
    state, memo, slot = runs.sizes
    if study.feedback.use == "each":
        memo += slot
    held = state + (form.capacity + 1) * memo + _WORKING_COPIES * values
    kept = (len(CURVES) + len(form.curves)) * form.curve_points
    kept += form.trajectories * problem.horizon * 2 * values
    table_rows = table_length([np.empty(slot, study.spec.dtype)], problem.horizon)
    drawn_bytes = 4 * float_bytes * slot * table_rows
    bytes_by_slot = (runs.feasible is not None) + 32 * bool(study.spec.delay_model)
    return RunSize(
        values=values,
        horizon=problem.horizon,
        state_bytes=float_bytes * (held * (1 + len(form.differentiate)) + 3 * kept),
        input_bytes=3 * (survey.seed_bytes + bytes_by_slot * problem.horizon) + drawn_bytes,
        stackable=survey.varies is not None,
    )


def batch_shape(
    counts: Sequence[int], size: RunSize, hardware: Hardware, fused: bool
) -> tuple[int, ...]:
    """How many delays, seeds and step sizes play at once. A batch takes step sizes first.

    On CPU every machine rounds alike. Its cores settle only how many cohorts a batch has, which
    changes no number.
    """
    delays, seeds, settings = counts
    is_cpu = hardware.platform == "cpu"
    wanted = _runs_wanted(counts, size, hardware, fused)
    wanted = min(wanted, int(hardware.batch_bytes // size.state_bytes))
    lanes = (16 if is_cpu else 32) if fused else 1
    settings = _even_part(settings, wanted, lanes)
    fitting = hardware.batch_bytes // (settings * size.state_bytes + size.input_bytes)
    rows = min(wanted // settings, fitting)
    if plays_in_cohorts(counts, hardware, fused):
        return *_cohorts(delays, seeds, settings, int(rows), size, hardware.threads), settings
    seeds = _even_part(seeds, rows if size.stackable else 1)
    return 1 if fused and is_cpu else _even_part(delays, rows // seeds), seeds, settings


def _cohorts(
    delays: int, seeds: int, settings: int, most: int, size: RunSize, threads: int
) -> tuple[int, int]:
    """The delays and seeds of a batch with which the last core is done soonest."""
    fitting = _FUSED_INPUT_BYTES // max(size.input_bytes, 1) if size.stackable else 1
    most_seeds = int(min(seeds, most // delays, fitting, KEPT_SEEDS))
    # Delays come first, since they share a seed's input.
    choices = [(count, 1) for count in range(1, max(min(delays, most), 1) + 1)]
    choices += [(delays, count) for count in range(2, most_seeds + 1)]

    def work_of_a_core(choice: tuple[int, int]) -> float:
        batches = math.ceil(delays / choice[0]) * math.ceil(seeds / choice[1])
        work = math.prod(choice) * settings * size.horizon * size.values
        return math.ceil(batches / threads) * (work + _LEAST_WORK)

    return min(choices, key=work_of_a_core)


def plays_in_cohorts(counts: Sequence[int], hardware: Hardware, fused: bool) -> bool:
    """Whether the runs of one delay and seed fill whole vectors of the CPU's loop."""
    return fused and hardware.platform == "cpu" and counts[2] >= _FEWEST_SHARING


def _runs_wanted(counts: Sequence[int], size: RunSize, hardware: Hardware, fused: bool) -> int:
    """In one batch, if memory allows."""
    total = math.prod(counts)
    settings = counts[2]
    if hardware.platform != "cpu":
        share = -(-total // hardware.threads)
        return min(share, int(np.clip(share // _TASKS_PER_DEVICE, *_DEVICE_RUNS)))
    if not fused:
        wanted = int(np.clip(_CACHED_VALUES // size.values, *_MAPPED_RUNS))
    elif settings >= _FEWEST_SHARING:
        wanted = int(np.clip(_LEAST_WORK / size.horizon / size.values, *_FUSED_RUNS))
    else:
        for_the_work = _LEAST_WORK / size.horizon / size.values / settings
        seeds = min(for_the_work, _FUSED_INPUT_BYTES / max(size.input_bytes, 1))
        wanted = _FUSED_SEEDS * max(int(seeds // _FUSED_SEEDS), 1) * settings
    # Even a small sweep gets two cores.
    for_two_cores = min(total // 2, 128 if fused else 256)
    return min(wanted, max(total // 4, for_two_cores, 64))


def _even_part(count: int, most: float, multiple: int = 1) -> int:
    """The size of parts that are nearly equal, at most `most`, and if possible a `multiple`."""
    limit = max(int(most), 1)
    even = math.ceil(count / math.ceil(count / limit))
    return min(count, limit, multiple * math.ceil(even / multiple))


def seeds_solved_together(seeds: int, hardware: Hardware) -> int:
    """How many seeds' benchmarks make one task."""
    if hardware.platform == "cpu":
        return 1
    return min(SEEDS_AT_ONCE, -(-seeds // hardware.threads))


def halved(shape: tuple[int, ...]) -> tuple[int, ...]:
    axis = next(axis for axis, size in enumerate(shape) if size > 1)
    return (*shape[:axis], -(-shape[axis] // 2), *shape[axis + 1 :])


def is_out_of_memory(error: Exception) -> bool:
    """XLA raises one error on a first launch, and another on later ones."""
    failed = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    said = any(words in str(error).lower() for words in ("resource_exhausted", "out of memory"))
    return isinstance(error, MemoryError) or (failed and said)


def padded(runs: Runs, shape: tuple[int, ...], fused: bool) -> Runs:
    """Spare places repeat the last, so that one program serves. A CPU's loop takes any number."""
    if fused and jax.default_backend() == "cpu":
        shape = tuple(
            max(count, min(size, 2)) for count, size in zip(runs.shape, shape, strict=True)
        )
    if runs.shape == shape:
        return runs
    pairs = zip(runs.shape, shape, strict=True)
    return runs.part(tuple(np.arange(size).clip(max=count - 1) for count, size in pairs))


def boxes(counts: Sequence[int], shape: Sequence[int]) -> Iterator[Selection]:
    """Cuts all runs into boxes of this shape, and smaller ones at the far ends, seed by seed."""
    pairs = zip(counts, shape, strict=True)
    delays, seeds, settings = (np.split(np.arange(n), range(step, n, step)) for n, step in pairs)
    return ((d, s, k) for s, d, k in itertools.product(seeds, delays, settings))


def boxes_within(wanted: np.ndarray) -> Iterator[Selection]:
    """Boxes that together hold exactly the runs that are `wanted`."""
    if wanted.ndim == 1:
        if wanted.any():
            yield (np.flatnonzero(wanted),)
        return
    alike: dict[bytes, list[int]] = {}
    for position, part in enumerate(wanted):
        alike.setdefault(part.tobytes(), []).append(position)
    for positions in alike.values():
        yield from ((np.array(positions), *rest) for rest in boxes_within(wanted[positions[0]]))
