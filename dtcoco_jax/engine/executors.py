"""Running tasks on this machine's cores and devices. `cluster` does the same on Dask."""

import itertools
import queue
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import jax

from ..backends import Job, fulfil, start, stop_if_cancelled, working_on
from ..errors import InputWarning
from ..tracing import Memory
from .hardware import Hardware, local_hardware
from .study import Study

type Scheduler = Any
"""An address, a `distributed.Client` or None. Dask may not be installed."""
Task = Callable[[Study], object]
Outcome = list[tuple[Any, list[str]]]
"""Each task's result and notes."""
_KEPT_TABLES = 64
"""Of input, each up to 1 MB. The algorithms of a comparison then draw their seeds only once."""


class Pending(Protocol):
    """A future, of this machine or of Dask."""

    def result(self) -> Outcome: ...


@dataclass(frozen=True)
class Executor:
    hardware: Hardware
    submit: Callable[[list[Task]], Pending]
    finished: Callable[[set[Any]], Iterable[Pending]]
    """Waits until some of the futures are done."""
    window: Callable[[], int]
    """How many futures to keep waiting, so that no thread idles and memory stays bounded."""
    bundle: int = 1
    """How many tasks one future carries."""
    worker_versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Where a launch did not go as planned."""
    shares: list[float] = field(default_factory=list)
    """Of seeds' dynamic benchmarks, as this machine solves them."""

    def run[T](
        self, tasks: Iterable[Callable[[Study], T]], begun: Iterable[Pending] = (), at_once: int = 0
    ) -> Iterator[T]:
        """The results as they come, with those of the futures already `begun`."""
        waiting = iter(tasks)
        pending = set(begun)
        while True:
            room = (at_once or self.window()) - len(pending)
            for _ in range(room):
                if bundle := list[Task](itertools.islice(waiting, self.bundle)):
                    pending.add(self.submit(bundle))
            if not pending:
                return
            for future in self.finished(pending):
                pending.remove(future)
                for result, notes in future.result():
                    self._warn_once(notes)
                    yield result

    def in_order[T](self, tasks: Iterable[Callable[[Study], T]]) -> list[T]:
        numbered: dict[int, T] = dict(self.run(partial(_numbered, *x) for x in enumerate(tasks)))
        return [numbered[number] for number in range(len(numbered))]

    def _warn_once(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                warnings.warn(note, InputWarning, stacklevel=3)


def _numbered[T](number: int, task: Callable[[Study], T], study: Study) -> tuple[int, T]:
    return number, task(study)


_Queue = queue.SimpleQueue[tuple[Future[Outcome], Task] | None]


class Machine:
    """Each core or device has one thread, which takes tasks until the machine is closed or dropped.

    With a new thread for each task, malloc would keep a heap of freed memory for many of them.
    """

    def __init__(self, study: Study, threads: int) -> None:
        self.shares: list[float] = []
        self.job = Job(
            fusing=study.spec.backend != "vmap",
            count_done=self.shares.append,
            drawn=Memory(max(_KEPT_TABLES, 8 * threads)),
        )
        self._waiting: _Queue = queue.SimpleQueue()
        self.close = weakref.finalize(self, self._waiting.put, None)
        # Naming the only device would make JAX compile its small helpers a second time.
        devices = jax.local_devices() if jax.local_device_count() > 1 else [None]
        for device in itertools.islice(itertools.cycle(devices), threads):
            start(_serve, self._waiting, partial(_carry_out, study, self.job, device))

    def start(self, task: Task) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        self._waiting.put((future, task))
        return future


def _serve(waiting: _Queue, carry_out: Callable[[Task], Outcome]) -> None:
    for future, task in iter(waiting.get, None):
        fulfil(future, carry_out, task)
    waiting.put(None)  # for the next thread


def _carry_out(study: Study, job: Job, device: "jax.Device | None", task: Task) -> Outcome:
    notes: list[str] = []
    with working_on(replace(job, notes=notes)), study.precision(), jax.default_device(device):
        stop_if_cancelled()
        return [(task(study), notes)]


@contextmanager
def local_executor(study: Study, threads: int | None = None) -> Iterator[Executor]:
    hardware = local_hardware(threads)
    machine = Machine(study, hardware.threads)
    try:
        with working_on(machine.job):
            yield Executor(
                hardware,
                submit=lambda tasks: machine.start(*tasks),
                finished=lambda pending: wait(pending, return_when=FIRST_COMPLETED).done,
                window=lambda: 2 * hardware.threads,
                shares=machine.shares,
            )
    finally:
        machine.job.cancelled.set()
        machine.close()
