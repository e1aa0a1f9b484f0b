"""Progress on standard error: a bar in a terminal, and a line now and then in a log file."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

_BEAT_SECONDS, _BEATS_BETWEEN_LINES = 0.5, 30
_NOT_KNOWN = "time left not known yet"
Show = Callable[[float, str], None]


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress_bar(
    description: str,
    total: int,
    shown: bool,
    done: int = 0,
    under_way: Callable[[], float] = lambda: 0.0,
    watch: Callable[[float, float], None] = lambda *_: None,
    warm_up: float = 0.0,
) -> Iterator[Callable[[int], None]]:
    """Gives a function that counts more units as done.

    `under_way` gives the units done since the start, where parts of them are known sooner. `watch`
    is told now and then the seconds that have passed and that are left, which may be NaN. The first
    `warm_up` units say nothing of the pace, so it is measured over as many again before any guess.
    """
    counted, began, ended = [0], time.monotonic(), threading.Event()

    def beat() -> None:
        early = early_seconds = 0.0
        while not ended.wait(_BEAT_SECONDS):
            new, passed = max(sum(counted), under_way()), time.monotonic() - began
            if early < warm_up:
                early, early_seconds = new, passed
            is_known = new > early + warm_up
            pace = (passed - early_seconds) / (new - early) if is_known else math.nan
            left = pace * (total - done - new)
            show(done + new, f"about {duration(left)} left" if is_known else _NOT_KNOWN)
            watch(passed, left)

    hidden = nullcontext[Show](lambda *_: None)
    with _display(description, total, done) if shown and done < total else hidden as show:
        (beating := threading.Thread(target=beat, daemon=True)).start()
        try:
            yield counted.append
        finally:
            ended.set()
            beating.join()
        show(done + sum(counted), f"in {duration(time.monotonic() - began)}")


@contextmanager
def _display(description: str, total: int, done: int) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    console, calls = Console(stderr=True), itertools.count(1)

    def log(done: float, remark: str) -> None:
        if next(calls) % _BEATS_BETWEEN_LINES == 0 or remark.startswith("in"):
            console.print(
                f"{description}: {int(done):,} of {total:,} ({done / total:.0%}), {remark}"
            )

    if not (console.is_terminal or console.is_jupyter):
        yield log
        return
    columns = (description, BarColumn(), MofNCompleteColumn(), "{task.fields[remark]}")
    with Progress(*columns, console=console, refresh_per_second=2) as bar:
        task = bar.add_task(description, total=total, completed=done, remark="")
        yield lambda done, remark: bar.update(task, completed=done, remark=remark)
