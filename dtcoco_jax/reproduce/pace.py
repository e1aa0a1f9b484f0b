"""How far the experiment has got, and running its independent parts side by side."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

from ..display import progress_bar
from . import design

# Rough seconds of one core. Only their ratios matter.
ALGORITHM = 0.5
"""One in a sweep, with its share of the compilation and of the results' file."""
FIGURES = 9.0
"""Of one pattern, or of the published curves."""
PAGE = 6.0
"""Counted twice, since it uses one core."""
_RUN_SLOT = 1e-7
_BENCHMARK_SLOT = {"dynamic": 1.6e-4, "long_term_dynamic": 0.9e-4}
_WARM_UP = 5
"""In percent. Most of the compiling falls within it."""
_SWITCH_SECONDS = 2e-3


def search_work(horizon: int, searches: int) -> float:
    """For one family's, which share the first quarter of their settings."""
    settings = design.BUDGET * (1 + 3 * searches) / 4
    return settings * design.SEARCH_SEEDS * horizon * _RUN_SLOT


def benchmark_work(kind: str, seeds: int, horizon: int) -> float:
    return len(design.PATTERNS) * seeds * horizon * _BENCHMARK_SLOT[kind]


class Pace:
    """Threads may share one."""

    def __init__(self, total: float) -> None:
        self._total = total
        self._done: dict[object, float] = {}
        self._stored: list[float] = []
        self._fault: Exception | None = None
        self.stopped = threading.Event()

    @property
    def share(self) -> float:
        """Of the work that this call has to do."""
        return sum(self._done.copy().values()) / (self._total - sum(self._stored))

    @contextmanager
    def step(self, work: float, is_stored: bool = False) -> Iterator[Callable[[float], None]]:
        """It gives a function that takes the share done. A stored step says nothing of the pace."""
        if self._fault:  # so that no part waits for the others to learn of it
            raise self._fault
        if self.stopped.is_set():
            raise CancelledError
        if is_stored:
            self._stored.append(work)
        name = object()

        def reach(share: float) -> None:
            self._done[name] = 0 if is_stored else share * work

        try:
            yield reach
        except Exception as error:
            self._fault = self._fault or error
            raise
        reach(1)


@contextmanager
def paced(total: float, shown: bool) -> Iterator[Pace]:
    """Once it is left, no thread begins another step."""
    pace = Pace(total)
    usual = sys.getswitchinterval()
    # A batch lasts milliseconds, and would wait as long again behind another part's Python.
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        bar = progress_bar("Work", 100, shown, under_way=lambda: 100 * pace.share, warm_up=_WARM_UP)
        with bar as count_done:
            yield pace
            count_done(100)
    finally:
        pace.stopped.set()
        sys.setswitchinterval(usual)
