"""Work on other threads: it can be cancelled, and can leave notes for whoever started it."""

import atexit
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputWarning
from ..tracing import Memory

_NAME, _SECONDS_AT_EXIT = "dtcoco", 1.0


@dataclass(frozen=True)
class Job:
    threads: int = 3
    """How many it may keep busy."""
    fusing: bool = True
    cancelled: threading.Event = field(default_factory=threading.Event)
    count_done: Callable[[float], None] = lambda _: None
    """Is told of each further share of a seed's dynamic benchmark."""
    notes: list[str] | None = None
    """Where to collect them. Otherwise each is a warning."""
    drawn: Memory[Any, Any] | None = None
    """The tables of input that were drawn last."""


_CURRENT, _NO_JOB = ContextVar[Job]("job"), Job()


def current_job() -> Job:
    return _CURRENT.get(_NO_JOB)


@contextmanager
def working_on(job: Job) -> Iterator[None]:
    token = _CURRENT.set(job)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def stop_if_cancelled() -> None:
    if current_job().cancelled.is_set():
        raise CancelledError


def note(text: str) -> None:
    if (notes := current_job().notes) is None:
        warnings.warn(text, InputWarning, stacklevel=2)
    else:
        notes.append(text)


def start[T](function: Callable[..., T], *arguments: Any) -> Future[T]:
    """On a thread of its own, within the same job. JAX's settings do not follow it there."""
    future: Future[T] = Future()
    work = (fulfil, future, function, *arguments)
    # A compilation cannot be cancelled, and after Ctrl-C must not keep the process alive.
    threading.Thread(target=copy_context().run, args=work, name=_NAME, daemon=True).start()
    return future


def fulfil[T](future: Future[T], function: Callable[..., T], *arguments: Any) -> None:
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)


@atexit.register
def _let_cancelled_work_end() -> None:
    deadline = time.monotonic() + _SECONDS_AT_EXIT
    for thread in (each for each in threading.enumerate() if each.name == _NAME):
        thread.join(max(deadline - time.monotonic(), 0))
