"""How many runs play at once, and cutting runs into boxes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..backends import stretch_of
from ..results import CURVES
from .hardware import Hardware
from .runs import Runs, Selection
from .study import Study

_CACHED_VALUES = 16_384
"""Runs times their variables and constraints, for a mapped batch that stays in the L2 cache."""
_FUSED_RUNS, _FUSED_SEEDS, _FEWEST_SHARING = 1024, 16, 16
"""With fewer step-size settings than the last, a fused batch holds several seeds."""
_LEAST_WORK, _MOST_FUSED_RUNS = 4e6, 16_384
"""Short runs come in larger batches, since each batch costs the host some milliseconds."""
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
    form, survey = runs.form, study.surveys[runs.case]
    state, memo, slot = runs.sizes
    problem, item = study.cases[runs.case].example, np.dtype(study.spec.dtype).itemsize
    values = len(problem.lower) + problem.constraint_count
    memo += slot * (study.feedback.use == "each")
    held = state + (form.capacity + 1) * memo + _WORKING_COPIES * values
    kept = (len(CURVES) + len(form.curves)) * form.curve_points
    kept += form.trajectories * problem.horizon * 2 * values
    drawn = 4 * item * slot * stretch_of([np.empty(slot, f"f{item}")], problem.horizon)
    by_slot = (runs.feasible is not None) + 32 * bool(study.spec.delay_model)
    return RunSize(
        values,
        problem.horizon,
        item * (held * (1 + len(form.differentiate)) + 3 * kept),
        3 * (survey.seed_bytes + by_slot * problem.horizon) + drawn,
        survey.varies is not None,
    )


def batch_shape(
    counts: Sequence[int], size: RunSize, hardware: Hardware, fused: bool
) -> tuple[int, ...]:
    """How many delays, seeds and step sizes play at once. A batch takes step sizes first.

    On CPU the choice ignores the number of cores, so that every machine rounds alike.
    """
    (delays, seeds, settings), total = counts, math.prod(counts)
    if hardware.platform != "cpu":
        share = -(-total // hardware.threads)
        wanted = min(share, int(np.clip(share // _TASKS_PER_DEVICE, *_DEVICE_RUNS)))
    else:
        wanted = int(np.clip(_CACHED_VALUES // size.values, 128, 1024))
        if fused:
            wanted = int(
                np.clip(_LEAST_WORK / size.horizon / size.values, _FUSED_RUNS, _MOST_FUSED_RUNS)
            )
            wanted = wanted if settings >= _FEWEST_SHARING else _FUSED_SEEDS * settings
            delays, seeds = 1, 1 if settings >= _FEWEST_SHARING else seeds
        wanted = min(
            wanted, max(total // 4, min(total // 2, 128 if fused else 256), 64)
        )  # a small sweep gets two cores

    def part(count: int, most: float, multiple: int = 1) -> int:
        even = math.ceil(count / math.ceil(count / max(int(most), 1)))
        return min(count, max(int(most), 1), multiple * math.ceil(even / multiple))

    wanted = min(wanted, int(hardware.batch_bytes // size.state_bytes))
    settings = part(settings, wanted, 1 if not fused else 16 if hardware.platform == "cpu" else 32)
    fitting = hardware.batch_bytes // (settings * size.state_bytes + size.input_bytes)
    seeds = part(seeds, min(wanted // settings, fitting) if size.stackable else 1)
    return part(delays, min(wanted // settings, fitting) // seeds), seeds, settings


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
    pairs = zip(runs.shape, shape, strict=True)
    return (
        runs
        if runs.shape == shape
        else runs.part(tuple(np.arange(size).clip(max=count - 1) for count, size in pairs))
    )


def boxes(counts: Sequence[int], shape: Sequence[int]) -> Iterator[Selection]:
    """Cuts all runs into boxes of this shape, and smaller ones at the far ends, seed by seed."""
    pairs = zip(counts, shape, strict=True)
    delays, seeds, settings = (np.split(np.arange(n), range(step, n, step)) for n, step in pairs)
    return ((d, s, k) for s, d, k in itertools.product(seeds, delays, settings))


def boxes_within(wanted: np.ndarray) -> Iterator[Selection]:
    """Boxes that together hold exactly the runs that are `wanted`."""
    if wanted.ndim == 1:
        yield from [(np.flatnonzero(wanted),)] if wanted.any() else []
        return
    alike: dict[bytes, list[int]] = {}
    for position, part in enumerate(wanted):
        alike.setdefault(part.tobytes(), []).append(position)
    for positions in alike.values():
        yield from ((np.array(positions), *rest) for rest in boxes_within(wanted[positions[0]]))
