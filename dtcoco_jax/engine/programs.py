"""The second stage: the kernel for some runs, traced, compiled and checked once in a process.

A program is known by its traced operations, so a later call finds it, and its check, again.
"""

import math
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ..backends import (
    Batch,
    Form,
    Mapped,
    Program,
    Unsupported,
    fused_target,
    note,
    on_accelerator,
    start,
)
from ..errors import InputError, VerificationError, explained
from ..tracing import Memory, digest
from .batching import RunSize, batch_shape, halved, is_out_of_memory, padded
from .checking import Coverage, check, sample_of
from .hardware import Hardware
from .reference import Reference
from .runs import Runs
from .study import Study

LONG_SWEEP, _TRIAL_SLOTS = 2e10, 256
"""From so many run-slots times variables on, a GPU times both paths."""
_PROGRAMS: Memory[Any, Program | str] = Memory(256)
_READY: Memory[Any, Coverage | str | None] = Memory(4096)


class Route(NamedTuple):
    """How the runs of one algorithm and case are played."""

    shape: tuple[int, ...]
    """Of a batch."""
    obstacle: str
    """Why that is by vmap; empty for the fused loop."""
    coverage: Coverage | None = None

    @property
    def path(self) -> str:
        return f"vmap ({self.obstacle})" if self.obstacle else "fused loop"


Readiness = Literal["traced", "compiled", "checked"]


def find_route(
    runs: Runs, size: RunSize, hardware: Hardware, goal: Readiness, kept: str | None, study: Study
) -> Route:
    """The fused loop if it can be built, passes its check and is the faster; and else vmap.

    `kept` is the obstacle, or its absence, with which the sweep began.
    """

    def ready(obstacle: str) -> Route:
        shape = batch_shape(runs.shape, size, hardware, not obstacle)
        return _made_ready(Route(shape, obstacle), runs, goal, study)

    backend = study.spec.backend
    obstacle = 'backend = "vmap"' if backend == "vmap" else kept or ""
    if not obstacle:
        try:
            fused = ready("")
        except Unsupported as lacking:
            obstacle = str(lacking)
        except VerificationError as error:
            obstacle = f"the fused loop failed the self-check. {error}"
            note(f"vmap was tried, since {obstacle}")
        else:
            is_long = math.prod(runs.shape) * size.horizon * size.values >= LONG_SWEEP
            is_open = backend == "auto" and kept is None and goal != "traced"
            if is_long and is_open and hardware.platform != "cpu":
                with suppress(VerificationError):
                    both = fused, ready("it was the faster in a short trial")
                    return min(both, key=lambda route: trial_seconds(route, runs, study))
            return fused
    if backend == "fused":
        raise InputError(
            f'[algorithm.{runs.label}] needs vmap: {obstacle.rstrip(".")}. Set backend = "auto".'
        )
    try:
        return ready(obstacle)
    except VerificationError as error:
        raise VerificationError(
            f"The sweep stopped, and stored no run. {error} If the scenario and the algorithm "
            "depend only on their arguments, this is a fault in dtcoco: please report it. "
            "dtc.replay gives the plain run."
        ) from None


def trial_seconds(route: Route, runs: Runs, study: Study) -> float:
    """For each run, over the first slots of a whole batch. The first pass only warms it."""
    first = runs.part(tuple(map(np.arange, route.shape)))
    program = program_for(first, batch := first.batch(study), not route.obstacle)
    for _ in range(2):
        began = time.perf_counter()
        program.play(batch, slots=min(_TRIAL_SLOTS + int(runs.delays[0]), program.horizon))
    return (time.perf_counter() - began) / math.prod(route.shape)


def program_for(runs: Runs, batch: Batch, fused: bool) -> Program:
    """It raises `Unsupported` for whatever keeps the fused loop from being built."""

    def build() -> Program | str:
        form = form_for(runs, fused)
        if not fused:
            return Program(Mapped, form, batch)
        target = fused_target()
        try:
            program = Program(target, form, batch)
            program.compile()
        except Unsupported as lacking:
            return f"the fused loop lacks {lacking}"
        except CancelledError:
            raise
        except Exception as error:
            return f"the fused loop could not be built: {explained(error)}"
        return program

    if isinstance(program := _PROGRAMS.get(_key(runs, batch, fused), build), str):
        raise Unsupported(program)
    return program


def form_for(runs: Runs, fused: bool) -> Form:
    return replace(runs.form, reads_ahead=not (fused or on_accelerator()))


def _key(runs: Runs, batch: Batch, fused: bool) -> Any:
    inputs = batch.one_run()
    # A file that is run again gives a new class, and a cell's class may read a changed variable.
    structure = jax.tree.structure(inputs._replace(algorithm=None) if runs.edition else inputs)  # type: ignore[arg-type]
    forms = tuple(jax.tree.leaves((inputs, batch.axes)))
    return (
        fused,
        form_for(runs, fused),
        runs.edition,
        structure,
        forms,
        jax.dtypes.result_type(float),
    )


def _made_ready(route: Route, runs: Runs, goal: Readiness, study: Study) -> Route:
    fused, chosen = not route.obstacle, sample_of(runs, route.shape)
    sample = replace(padded(chosen, route.shape, fused), form=form_for(runs, fused))
    batch = sample.batch(study)
    key = (
        _key(sample, batch, fused),
        digest(batch.inputs.problem) if goal == "checked" else route.shape,
    )
    known = key in _READY
    reference = cache(partial(start, Reference, sample, study))
    if goal == "checked" and not known:
        reference()  # it compiles on another core meanwhile
    program = program_for(sample, batch, fused)

    def first_use() -> Coverage | str | None:
        if goal == "checked":
            return check(program, batch, chosen.shape[2], reference().result())
        program.play(batch, slots=1)
        return None

    try:
        found = None if goal == "traced" else _READY.get(key, first_use)
    except Exception as error:
        if not is_out_of_memory(error) or np.prod(route.shape) == 1:
            raise
        note(f"The device ran out of memory, so {runs.label} was played in smaller batches.")
        return _made_ready(route._replace(shape=halved(route.shape)), runs, goal, study)
    if isinstance(found, str):
        raise VerificationError(found)
    return route._replace(coverage=found and found._replace(earlier=known))
