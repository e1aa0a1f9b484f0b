"""A whole sweep: prepare, resume, execute, save."""

import json
import os
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import jax
import xarray as xr

from ..core import host_device, require_device
from ..display import progress_bar
from ..errors import InputError, InputWarning
from ..files import writing_to
from ..results import Assembly, Claim, Store, inherited_pieces, library_versions, restore
from ..spec import Source, Spec, narrowed, read_spec
from .empty_results import make_skeleton
from .executors import Executor, cluster_executor, local_executor
from .identity import computation, identity
from .preparation import Prepared
from .resources import check_needs, estimate_needs
from .tasks import CompileTask, Task
from .verification import stored_disagreement, verify, wants_verifying

_NUMERICAL_LIBRARIES = ("dtcoco-jax", "jax", "jaxlib", "jaxopt", "llvmlite")
_EXTEND = (
    "Nothing was changed. This spec only adds to it: use --extend, or extend=True in Python, to "
    "compute the new runs alone."
)
_OLDER = "The first"


def sweep(
    spec: Source | Spec,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: Any = None,
    progress: bool = False,
    extend: bool = False,
) -> xr.DataTree:
    """Run every combination in a spec, and give one group of results for each algorithm.

    Args:
        spec: a TOML file's path, or a dict with the same keys. One that names a Python file
            runs that file.
        out: a folder. Work is saved there as it finishes, and the same call resumes it.
        scheduler: a Dask scheduler's address or a `distributed.Client`, to run on a cluster.
        progress: whether to show a progress bar.
        extend: lets the spec add seeds, values or algorithms to the sweep that `out` holds.
    """
    if extend and out is None:
        raise InputError("extend=True adds to a folder. Give it as out=.")
    spec, earlier = read_spec(spec), None
    with ExitStack() as stack:
        if scheduler is not None:
            # The first array on a GPU would take most of its memory from the workers.
            require_device()
            stack.enter_context(jax.default_device(host_device()))
        prepared = Prepared(spec)
        executor = stack.enter_context(
            local_executor(prepared.worker)
            if scheduler is None
            else cluster_executor(prepared.job, scheduler)
        )
        needs = estimate_needs(prepared, executor.hardware)
        check_needs(needs, None)
        store = None
        if out is not None:
            store = Store(Path(out).expanduser())
            stack.enter_context(writing_to(store.folder))
            libraries = {k: v for k, v in library_versions().items() if k in _NUMERICAL_LIBRARIES}
            claim = Claim(identity(prepared), computation(prepared), libraries)
            smaller = _smaller_sweep(spec, store.other_sweep(claim))
            if smaller and extend:
                earlier = sweep(smaller, out, scheduler=scheduler, progress=progress)
                store.widen(claim)
            else:
                advice = _EXTEND if smaller else ""
                finished = store.claim(claim, partial(stored_disagreement, prepared), advice)
                if finished is not None:
                    return finished

        skeleton = make_skeleton(
            prepared.job,
            prepared.grids,
            [case.example for case in prepared.cases],
            (prepared.betas, prepared.beta_source),
            executor.hardware.description,
        )
        if wants_verifying(prepared.spec, executor):
            skeleton.attrs["verified"] = verify(prepared, executor)
        if earlier is not None:
            _note_other_release(earlier, skeleton)
        assembly = Assembly(skeleton)
        for piece in () if earlier is None else inherited_pieces(earlier, skeleton):
            assembly.add(piece)
        if store:
            for piece in store.pieces():
                assembly.add(piece)
            check_needs(needs, store.folder, 1 - assembly.missing_runs / needs.runs)
            store.begin(skeleton)
        results = _complete(prepared, assembly, executor, store, progress)
        if earlier is not None:
            restore(earlier, results)
        if store:
            store.finish(results)
        return results


def _smaller_sweep(spec: Spec, other: tuple[dict[str, str], str] | None) -> Spec | None:
    """The folder's own sweep, if `spec` only adds to it."""
    smaller = other and narrowed(spec, other[1])
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # they were just given
        return smaller if other and smaller and identity(Prepared(smaller)) == other[0] else None


def _note_other_release(earlier: xr.DataTree, skeleton: xr.DataTree) -> None:
    notes = [n for n in json.loads(earlier.attrs.get("notes", "[]")) if n.startswith(_OLDER)]
    if earlier.attrs["versions"] != skeleton.attrs["versions"]:
        notes.append(
            f"{_OLDER} {earlier.attrs['runs']:,} runs come from {earlier.attrs['versions']}. "
            "Measures that were not stored then are NaN for them."
        )
    if notes:
        skeleton.attrs["notes"] = json.dumps(json.loads(skeleton.attrs.get("notes", "[]")) + notes)


def _complete(
    prepared: Prepared, assembly: Assembly, executor: Executor, store: Store | None, progress: bool
) -> xr.DataTree:
    def run(tasks: Iterable[Task], description: str, total: int, missing: int) -> None:
        with progress_bar(description, total, progress, total - missing) as advance:
            for piece in executor.run(tasks):
                if not len(piece.index):
                    continue
                if store:
                    store.save(piece)
                assembly.add(piece)
                advance(len(piece.index))

    checked = wants_verifying(prepared.spec, executor)
    unsolved = list(prepared.hindsight_tasks(executor.hardware, assembly.hindsight, checked))
    # The benchmarks begin with compilations of their own, which leave the other cores idle.
    first, _ = prepared.batch_task(next(iter(prepared.grids)), 0, executor.hardware)
    ahead = [CompileTask(first)] if unsolved else []
    missing = sum(len(task.seeds) for task in unsolved)
    run([*ahead, *unsolved], "Benchmarks", missing + len(assembly.hindsight), missing)
    tasks = (
        task
        for label in prepared.grids
        for task in prepared.run_tasks(
            label, executor.hardware, assembly.done(label), assembly.hindsight
        )
    )
    run(tasks, "Runs", prepared.spec.runs, assembly.missing_runs)
    return assembly.results()
