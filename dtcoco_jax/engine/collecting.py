"""The last stage: carrying out what is missing, and saving each piece as it comes."""

import logging
import time
from collections.abc import Iterable
from typing import Any

from ..display import duration, progress_bar
from ..results import Assembly, Piece, Store
from .executors import Executor
from .plan import missing_benchmarks, missing_runs
from .programs import Route
from .resources import Needs
from .runs import Runs
from .study import Study

_LONG_SECONDS, _FAR_LONGER, _FIRST_GUESS_SECONDS = 60.0, 5, 8.0


def start_first_benchmark(study: Study, executor: Executor, needs: Needs) -> list[Any]:
    """A core that would idle while the kernel compiles takes the first benchmark."""
    hardware = executor.hardware
    spare = hardware.platform == "cpu" and hardware.threads > 1 and not needs.benchmarks_at_once
    return [
        executor.submit([task]) for task in missing_benchmarks(study, hardware, ())[: int(spare)]
    ]


def complete(
    study: Study,
    routes: list[tuple[Runs, Route]],
    executor: Executor,
    needs: Needs,
    assembly: Assembly,
    store: Store | None,
    progress: bool,
    begun: list[Any],
) -> None:
    """The runs come first, so that they are saved whatever the benchmarks take."""
    spec = study.spec
    began = time.monotonic()

    def collect(pieces: Iterable[Piece], what: str, total: int, done: int, *more: Any) -> None:
        with progress_bar(what, total, progress, done, *more) as count_done:
            for piece in pieces:
                if store:
                    store.save(piece)
                assembly.add(piece)
                count_done(len(piece.index))

    def runs() -> Iterable[Piece]:
        return executor.run(missing_runs(study, routes, assembly), at_once=needs.batches_at_once)

    collect(runs(), "Runs", spec.runs, spec.runs - assembly.missing_runs)
    if spec.regret:
        tasks = missing_benchmarks(study, executor.hardware, assembly.hindsight)
        solved = executor.run(tasks[len(begun) :], begun, needs.benchmarks_at_once)
        seeds = (spec.cases * len(spec.seeds), len(assembly.hindsight))
        warn = _Warning(spec.regret, time.monotonic() - began, bool(store))
        collect(solved, "Benchmarks", *seeds, lambda: 0.9 * sum(executor.shares), warn)
        collect(runs(), "Runs", 0, 0)


class _Warning:
    """Says once, and early, that the benchmarks will take long."""

    def __init__(self, kinds: tuple[str, ...], runs_seconds: float, saved: bool) -> None:
        self._least, self._saved = max(_LONG_SECONDS, _FAR_LONGER * runs_seconds), saved
        quick = ", ".join(f'"{kind}"' for kind in kinds if "static" in kind)
        by_slot = quick and any("dynamic" in kind for kind in kinds)
        self._fix = (
            f"regret = [{quick}] leaves out the solve for each slot, and " if by_slot else ""
        )

    def __call__(self, passed: float, left: float) -> None:
        foreseen = passed >= _FIRST_GUESS_SECONDS and passed + left > self._least
        if foreseen or passed > self._least:
            self._least = float("inf")
            length = (
                f"will take about {duration(left)} more"
                if foreseen
                else f"have taken {duration(passed)}"
            )
            logging.getLogger(__name__).warning(
                "The runs are %s, but the benchmarks in hindsight %s. %sregret = false skips them.",
                "saved" if self._saved else "done",
                length,
                self._fix,
            )
