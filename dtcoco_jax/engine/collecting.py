"""The last stage: carrying out what is missing, and saving each piece as it comes."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from ..display import duration, progress_bar
from ..results import Assembly, Piece, Store
from .executors import Executor, Pending
from .plan import missing_benchmarks, missing_runs
from .programs import Route
from .resources import Needs
from .runs import Runs
from .study import Study

_LONG_SECONDS = 60.0
_FAR_LONGER = 5
"""Than the runs took."""
_FIRST_GUESS_SECONDS = 8.0
_FOLLOWER: ContextVar[Callable[[float], None] | None] = ContextVar("follower", default=None)


@contextmanager
def following_benchmarks(tell: Callable[[float], None]) -> Iterator[None]:
    """For a caller whose user cannot change the spec. It is told the share that is solved, and the
    user gets no advice.
    """
    token = _FOLLOWER.set(tell)
    try:
        yield
    finally:
        _FOLLOWER.reset(token)


def start_first_benchmark(study: Study, executor: Executor, needs: Needs) -> list[Pending]:
    """On a core that would idle while the kernel compiles, if there is one."""
    hardware = executor.hardware
    if hardware.platform != "cpu" or hardware.threads == 1 or needs.benchmarks_at_once:
        return []
    return [executor.submit([task]) for task in missing_benchmarks(study, hardware, ())[:1]]


def complete(
    study: Study,
    routes: list[tuple[Runs, Route]],
    executor: Executor,
    needs: Needs,
    assembly: Assembly,
    store: Store | None,
    progress: bool,
    begun: list[Pending],
) -> None:
    """The runs come first, so that they are saved whatever the benchmarks take."""
    spec = study.spec
    began = time.monotonic()

    def collect(
        pieces: Iterable[Piece], bar: AbstractContextManager[Callable[[int], None]]
    ) -> None:
        with bar as count_done:
            for piece in pieces:
                if store:
                    store.save(piece)
                assembly.add(piece)
                count_done(len(piece.index))

    def runs() -> Iterable[Piece]:
        return executor.run(missing_runs(study, routes, assembly), at_once=needs.batches_at_once)

    def partly_solved() -> float:
        return 0.9 * sum(executor.shares)

    collect(runs(), progress_bar("Runs", spec.runs, progress, spec.runs - assembly.missing_runs))
    if not spec.regret:
        return
    tasks = missing_benchmarks(study, executor.hardware, assembly.hindsight)
    solved = executor.run(tasks[len(begun) :], begun, needs.benchmarks_at_once)
    seeds = spec.cases * len(spec.seeds)
    done = len(assembly.hindsight)
    warn = _Warning(spec.regret, time.monotonic() - began, bool(store))
    collect(solved, progress_bar("Benchmarks", seeds, progress, done, partly_solved, warn))
    # Seeds with slots that no decision can serve are played again, for their cost over the others.
    collect(runs(), progress_bar("Runs", 0, progress, 0))


class _Warning:
    """Says once, and early, that the benchmarks will take long."""

    def __init__(self, kinds: tuple[str, ...], runs_seconds: float, saved: bool) -> None:
        self._long_seconds = max(_LONG_SECONDS, _FAR_LONGER * runs_seconds)
        self._saved = saved
        self._follower = _FOLLOWER.get()
        self._is_given = False
        self._fix = "regret = false skips them"
        quick = ", ".join(f'"{kind}"' for kind in kinds if "static" in kind)
        if quick and any("dynamic" in kind for kind in kinds):
            self._fix = f"regret = [{quick}] leaves out the solve for each slot, and {self._fix}"

    def __call__(self, passed: float, left: float) -> None:
        if self._follower:
            self._follower(0 if math.isnan(left) else passed / (passed + left))
            return
        is_foreseen = passed >= _FIRST_GUESS_SECONDS and passed + left > self._long_seconds
        if self._is_given or not (is_foreseen or passed > self._long_seconds):
            return
        self._is_given = True
        length = f"have taken {duration(passed)}"
        if is_foreseen:
            length = f"will take about {duration(left)} more"
        logging.getLogger(__name__).warning(
            "The runs are %s, but the benchmarks in hindsight %s. %s.",
            "saved" if self._saved else "done",
            length,
            self._fix,
        )
