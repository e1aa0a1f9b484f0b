"""The second stage: the kernel for some runs, traced, compiled and checked once in a process.

A program is known by its traced operations, so a later call finds it, and its check, again.
"""

import math
import time
from collections.abc import Hashable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Literal, NamedTuple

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
from ..tracing import Memory, in_float64
from .batching import RunSize, batch_shape, halved, is_out_of_memory, padded, plays_in_cohorts
from .checking import Coverage, Disagreement, check, sample_of
from .hardware import Hardware
from .reference import Reference
from .runs import Runs
from .study import Study

LONG_SWEEP = 2e10
"""From so many run-slots times variables on, a GPU times both paths."""
_TRIAL_SLOTS = 256
_PROGRAMS: Memory[Hashable, Program | Unsupported] = Memory(256)
_READY: Memory[Hashable, Coverage | Disagreement | None] = Memory(4096)


class Route(NamedTuple):
    """How the runs of one algorithm and case are played."""

    shape: tuple[int, ...]
    """Of a batch."""
    vmap_reason: str
    """Empty for the fused loop."""
    coverage: Coverage | None = None
    in_cohorts: bool = False
    """As a `Batch` has it."""

    def fitted(self, runs: Runs) -> Runs:
        """Some of its runs, as a batch that its one program takes."""
        if self.in_cohorts:
            return replace(runs, in_cohorts=True)
        return padded(runs, self.shape, self.is_fused)

    @property
    def is_fused(self) -> bool:
        return not self.vmap_reason

    @property
    def path(self) -> str:
        return "fused loop" if self.is_fused else f"vmap ({self.vmap_reason})"


Readiness = Literal["traced", "compiled", "checked"]


def find_route(
    runs: Runs, size: RunSize, hardware: Hardware, goal: Readiness, kept: str | None, study: Study
) -> Route:
    """The fused loop if it can be built, passes its check and is the faster; and else vmap.

    `kept` is the `vmap_reason` with which the sweep began.
    """

    def ready(vmap_reason: str) -> Route:
        shape = batch_shape(runs.shape, size, hardware, fused=not vmap_reason)
        in_cohorts = plays_in_cohorts(runs.shape, hardware, fused=not vmap_reason)
        return _made_ready(Route(shape, vmap_reason, in_cohorts=in_cohorts), runs, goal, study)

    backend = study.spec.backend
    reason = 'backend = "vmap"' if backend == "vmap" else kept or ""
    if not reason:
        try:
            fused = ready("")
        except Unsupported as lacking:
            reason = str(lacking)
        except Disagreement as fault:
            reason = f"the fused loop failed the self-check. {fault}"
            note(f"vmap was tried, since {reason}")
        else:
            is_long = math.prod(runs.shape) * size.horizon * size.values >= LONG_SWEEP
            is_undecided = backend == "auto" and kept is None and goal != "traced"
            if is_long and is_undecided and hardware.platform != "cpu":
                with suppress(Disagreement):
                    both = [fused, ready("it was the faster in a short trial")]
                    return min(both, key=lambda route: trial_seconds(route, runs, study))
            return fused
    if backend == "fused":
        raise InputError(
            f'[algorithm.{runs.label}] needs vmap: {reason.rstrip(".")}. Set backend = "auto".'
        )
    try:
        return ready(reason)
    except Disagreement as fault:
        raise VerificationError(
            f"The sweep stopped, and stored no run. {fault} If the scenario and the algorithm "
            "depend only on their arguments, this is a fault in dtcoco: please report it. "
            "dtc.replay gives the plain run."
        ) from None


def trial_seconds(route: Route, runs: Runs, study: Study) -> float:
    """For each run, over the first slots of a whole batch. The first pass only warms it."""
    first = runs.part(tuple(map(np.arange, route.shape)))
    batch = first.batch(study)
    program = program_for(first, batch, route.is_fused)
    for _ in range(2):
        began = time.perf_counter()
        program.play(batch, slots=min(_TRIAL_SLOTS + int(runs.delays[0]), program.horizon))
    return (time.perf_counter() - began) / math.prod(route.shape)


def program_for(runs: Runs, batch: Batch, fused: bool) -> Program:
    """It raises `Unsupported` for whatever keeps the fused loop from being built."""

    def build() -> Program | Unsupported:
        form = form_for(runs, fused)
        if not fused:
            return Program(Mapped, form, batch)
        target = fused_target()
        try:
            program = Program(target, form, batch)
            program.compile()
        except Unsupported as lacking:
            return Unsupported(f"the fused loop lacks {lacking}")
        except (CancelledError, InputError):
            raise
        except Exception as error:
            return Unsupported(f"the fused loop could not be built: {explained(error)}")
        return program

    program = _PROGRAMS.get(_key(runs, batch, fused), build)
    if isinstance(program, Unsupported):
        raise Unsupported(*program.args)
    return program


def form_for(runs: Runs, fused: bool) -> Form:
    return replace(runs.form, reads_ahead=not (fused or on_accelerator()))


def _key(runs: Runs, batch: Batch, fused: bool) -> Hashable:
    inputs = batch.one_run()
    # A file that is run again gives a new class, and a cell's class may read a changed variable.
    structure = jax.tree.structure(inputs._replace(algorithm=None) if runs.code else inputs)  # type: ignore[arg-type]
    shapes = tuple(jax.tree.leaves((inputs, batch.compiled_axes)))
    return fused, form_for(runs, fused), runs.code, structure, shapes, in_float64()


def _made_ready(route: Route, runs: Runs, goal: Readiness, study: Study) -> Route:
    """It raises `Unsupported` or `Disagreement` if the route cannot be taken."""
    fused = route.is_fused
    chosen = sample_of(runs, route.shape)
    sample = replace(route.fitted(chosen), form=form_for(runs, fused))
    batch = sample.batch(study)
    seeds = chosen.seeds.tolist() if goal == "checked" else []
    tried_on = tuple(map(study.cases[runs.case].digest, seeds))
    key = (_key(sample, batch, fused), route.shape, tried_on)
    is_known = key in _READY
    reference = cache(partial(start, Reference, sample, study))
    if goal == "checked" and not is_known:
        reference()  # it compiles on another core meanwhile
    program = program_for(sample, batch, fused)

    def first_use() -> Coverage | Disagreement | None:
        if goal != "checked":
            program.play(batch, slots=1)
            return None
        try:
            return check(program, batch, chosen.shape[2], reference().result())
        except Disagreement as fault:
            return Disagreement(*fault.args)  # without the frames, which hold the user's objects

    try:
        found = None if goal == "traced" else _READY.get(key, first_use)
    except Exception as error:
        if not is_out_of_memory(error) or math.prod(route.shape) == 1:
            raise
        note(f"The device ran out of memory, so {runs.label} was played in smaller batches.")
        return _made_ready(route._replace(shape=halved(route.shape)), runs, goal, study)
    if isinstance(found, Disagreement):
        raise Disagreement(*found.args)
    return route._replace(coverage=found._replace(earlier=is_known) if found else None)
