"""A whole sweep, stage by stage."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import jax
import xarray as xr

from ..core import host_device, require_device
from ..display import printable
from ..errors import InputError, InputWarning
from ..files import writing_to
from ..results import Assembly, Store, inherited_pieces, restore
from ..spec import Source, Spec, read_spec
from .collecting import complete, start_first_benchmark
from .empty_results import add_notes, make_skeleton
from .executors import Executor, Scheduler, local_executor
from .identity import EXTEND, claim_of, smaller_sweep
from .plan import routes_of
from .rechecking import stored_disagreement
from .resources import check_disk, check_memory, estimate_needs, size_text
from .study import Study, build_study
from .theorems import check_theorems, restated, with_theorems


def sweep(
    spec: Source | Spec,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: Scheduler = None,
    progress: bool = False,
    extend: bool = False,
    threads: int | None = None,
) -> xr.DataTree:
    """Run every combination in a spec, and give one group of results for each algorithm.

    Args:
        spec: a TOML file's path, or a dict with the same keys. One that names a Python file
            runs that file.
        out: a folder. Work is saved there as it finishes, and the same call resumes it.
        scheduler: a Dask scheduler's address or a `distributed.Client`, to run on a cluster.
        progress: whether to show a progress bar.
        extend: lets the spec add seeds, values or algorithms to the sweep that `out` holds.
        threads: how many cores to use on each machine; by default all that the process may.

    Returns:
        An `xarray.DataTree`. Each list or range in the spec is a dimension.

    Examples:
        >>> spec = {"horizon": 200, "seeds": 4, "regret": False, "scenario": {"name": "tracking"}}
        >>> spec["algorithm"] = {"dtc_oco": {"alpha": [1, 10]}, "clasp": {"step": [0.1, 1]}}
        >>> dtc.sweep(spec)["dtc_oco"]["mean_cost"].dims
        ('seed', 'alpha')
    """
    if extend and out is None:
        raise InputError("extend=True adds to a folder. Give it as out=.")
    return _sweep(read_spec(spec), out, _How(scheduler, progress, threads), extend)


class _How(NamedTuple):
    scheduler: Scheduler
    progress: bool
    threads: int | None


def _sweep(
    spec: Spec,
    out: str | os.PathLike[str] | None,
    how: _How,
    extend: bool = False,
    is_being_extended: bool = False,
) -> xr.DataTree:
    store = None
    earlier = None
    is_local = how.scheduler is None
    with _opened(spec, how.scheduler, how.threads) as (study, executor), ExitStack() as stack:
        needs = estimate_needs(study, executor.hardware, is_local)
        check_memory(needs)
        check_theorems(study)
        for note in study.notes[len(study.recordings.notes) :]:
            warnings.warn(note, InputWarning, stacklevel=3)

        def disagreement(stored: xr.DataTree, is_unfinished: bool) -> str | None:
            return stored_disagreement(study, executor, stored, is_unfinished or is_being_extended)

        if out is not None:
            store = Store(Path(out).expanduser())
            claim = claim_of(study)
            stack.enter_context(writing_to(store.folder))
            smaller = smaller_sweep(spec, store.other_sweep(claim))
            if smaller and extend:
                earlier = _sweep(smaller, out, how, is_being_extended=True)
                store.widen(claim)
            else:
                finished = store.claim(claim, disagreement, advice=EXTEND if smaller else "")
                if finished is not None:
                    return restated(study, finished, store)

        is_resumed = store is not None and any(store.pieces())
        is_new = earlier is None and not is_resumed
        begun = start_first_benchmark(study, executor, needs) if is_new and is_local else []
        kept = store.vmap_reasons() if store and is_resumed else None
        routes = routes_of(study, executor, kept=kept)

        skeleton = make_skeleton(study, routes, executor, earlier)
        assembly = Assembly(skeleton)
        for piece in () if earlier is None else inherited_pieces(earlier, skeleton):
            assembly.add(piece)
        if store:
            for piece in store.pieces():
                assembly.add(piece)
            check_disk(needs, store.folder, 1 - assembly.missing_runs / spec.runs)
            store.begin(skeleton)

        complete(study, routes, executor, needs, assembly, store, how.progress, begun)

        results = add_notes(assembly.results(bounded=False), executor.notes)
        if earlier is not None:
            restore(earlier, results)
        results = with_theorems(study, results)
        if store:
            store.finish(results)
        return results


def describe_needs(spec: Spec, threads: int | None = None) -> str:
    """What a dry run prints."""
    with _opened(spec, None, threads) as (study, executor):
        needs = estimate_needs(study, executor.hardware)
        routes = routes_of(study, executor, playing=False)
    slots = spec.runs // spec.cases * sum(case.horizon for case in study.cases)
    paths = dict.fromkeys(
        f"Path of {printable(runs.label)}: {route.path}" for runs, route in routes
    )
    return "\n".join(
        [
            f"Runs: {spec.runs:,} ({slots:,} slots in all)",
            f"Memory: about {size_text(needs.memory_bytes)} on {executor.hardware.description}",
            f"Disk: about {size_text(needs.disk_bytes)} while it runs, and "
            f"{size_text(needs.results_bytes)} for results.nc",
            *paths,
        ]
    )


@contextmanager
def _opened(
    spec: Spec, scheduler: Scheduler, threads: int | None
) -> Iterator[tuple[Study, Executor]]:
    if scheduler is None:
        study = build_study(spec)
        with local_executor(study, threads) as executor:
            yield study, executor
        return
    from .cluster import cluster_executor

    require_device()
    # The first array on a GPU would take most of its memory from the workers.
    with jax.default_device(host_device()):
        study = build_study(spec)
        with cluster_executor(study, scheduler, threads) as executor:
            yield study, executor
