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
from typing import Any

import jax

from ..backends import Job, fulfil, start, stop_if_cancelled, working_on
from ..errors import InputWarning
from ..tracing import Memory
from .hardware import Hardware, local_hardware
from .study import Study

Task = Callable[[Study], Any]
Outcome = list[tuple[Any, list[str]]]
"""Each task's result and notes."""


@dataclass(frozen=True)
class Executor:
    hardware: Hardware
    submit: Callable[[list[Task]], Any]
    """Gives the future of each task's result and notes."""
    finished: Callable[[set[Any]], Any]
    window: Callable[[], int]
    """How many futures to keep waiting, so that no thread idles and memory stays bounded."""
    bundle: int = 1
    worker_versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Where a launch did not go as planned."""
    shares: list[float] = field(default_factory=list)
    """Of seeds' dynamic benchmarks, as this machine solves them."""

    def run(
        self, tasks: Iterable[Task], begun: Iterable[Any] = (), at_once: int = 0
    ) -> Iterator[Any]:
        """The results as they come, with those of the futures already `begun`."""
        waiting, pending = iter(tasks), set(begun)
        futures = map(self.submit, iter(lambda: list(itertools.islice(waiting, self.bundle)), []))
        while True:
            pending.update(
                itertools.islice(futures, max((at_once or self.window()) - len(pending), 0))
            )
            if not pending:
                return
            for future in self.finished(pending):
                pending.remove(future)
                for result, notes in future.result():
                    for note in (note for note in notes if note not in self.notes):
                        self.notes.append(note)
                        warnings.warn(note, InputWarning, stacklevel=2)
                    yield result

    def in_order(self, tasks: list[Task]) -> list[Any]:
        numbered = dict(self.run(partial(_numbered, *each) for each in enumerate(tasks)))
        return [numbered[number] for number in range(len(tasks))]


def _numbered(number: int, task: Task, study: Study) -> tuple[int, Any]:
    return number, task(study)


class Machine:
    """Each core or device has one thread, which takes tasks until the machine is closed or dropped.

    With a new thread for each task, malloc would keep a heap of freed memory for many of them.
    """

    def __init__(self, study: Study, threads: int) -> None:
        self.shares: list[float] = []
        self.job = Job(
            fusing=study.spec.backend != "vmap",
            count_done=self.shares.append,
            drawn=Memory(8 * threads),
        )
        self._waiting: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.close = weakref.finalize(self, self._waiting.put, None)
        # Naming the only device would make JAX compile its small helpers a second time.
        devices = jax.local_devices() if jax.local_device_count() > 1 else [None]
        for device in itertools.islice(itertools.cycle(devices), threads):
            start(_serve, self._waiting, partial(_carry_out, study, self.job, device))

    def start(self, task: Task) -> Future[Outcome]:
        self._waiting.put((future := Future[Outcome](), task))
        return future


def _serve(waiting: queue.SimpleQueue[Any], carry_out: Callable[[Task], Outcome]) -> None:
    for future, task in iter(waiting.get, None):
        fulfil(future, carry_out, task)
    waiting.put(None)  # for the next thread


def _carry_out(study: Study, job: Job, device: Any, task: Task) -> Outcome:
    notes = list[str]()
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
                lambda tasks: machine.start(*tasks),
                lambda pending: wait(pending, return_when=FIRST_COMPLETED).done,
                lambda: 2 * hardware.threads,
                shares=machine.shares,
            )
    finally:
        machine.job.cancelled.set()
        machine.close()
