"""Running tasks on this machine's cores and devices, or on a Dask cluster."""

import itertools
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax

from ..errors import InputError
from ..results import Piece
from .job import Job
from .plan import Hardware, local_hardware
from .tasks import Task
from .worker import Worker

_CONNECT_SECONDS = 10
_REMOTE: dict[str, "_Pool"] = {}
_REMOTE_LOCK = threading.Lock()


class Executor(NamedTuple):
    hardware: Hardware
    run: Callable[[Iterable[Task]], Iterator[Piece]]
    """Gives pieces as they finish. It takes only a few tasks ahead, so memory stays bounded."""


class _Pool(ThreadPoolExecutor):
    """Threads that each keep to one of this machine's devices."""

    def __init__(self, worker: Worker, threads: int) -> None:
        devices, self._own = itertools.cycle(jax.local_devices()), threading.local()
        self._worker = worker
        super().__init__(threads, "dtcoco", lambda: setattr(self._own, "device", next(devices)))

    def start(self, task: Task) -> Future[list[Piece]]:
        return self.submit(lambda: [self._worker.run(task, self._own.device)])


@contextmanager
def local_executor(worker: Worker) -> Iterator[Executor]:
    hardware = local_hardware()
    pool = _Pool(worker, hardware.threads)

    def run(tasks: Iterable[Task]) -> Iterator[Piece]:
        return _windowed(
            (pool.start(task) for task in tasks),
            lambda pending: wait(pending, return_when=FIRST_COMPLETED).done,
            lambda: 2 * hardware.threads,
        )

    try:
        yield Executor(hardware, run)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def cluster_executor(job: Job, scheduler: Any) -> Iterator[Executor]:
    """`scheduler` is an address or a `distributed.Client`."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            'A scheduler needs Dask. Install the extra: pip install ".[dask]".'
        ) from error

    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(
                    distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler!r} ({error}). Check the address."
                ) from error
        # A task, not scattered data: the scheduler can make it again if its worker dies.
        shipped = client.submit(_unpack, _Packed(_pickled(job)), key=f"dtcoco-job-{job.token}")
        hardware = client.submit(local_hardware, pure=False).result()
        if hardware.platform != "cpu":
            hardware = hardware._replace(threads=hardware.devices * max(len(client.nthreads()), 1))

        def finished(pending: set[Any]) -> Any:
            # Otherwise `wait` asks the default client, which may be another one, or none.
            with client.as_current():
                return distributed.wait(list(pending), return_when="FIRST_COMPLETED").done

        def run(tasks: Iterable[Task]) -> Iterator[Piece]:
            # One for each of a worker's devices, since it may have only one thread.
            waiting = iter(tasks)
            bundles = iter(lambda: list(itertools.islice(waiting, hardware.devices)), [])
            return _windowed(
                (client.submit(_run_remotely, shipped, _Packed(b), pure=False) for b in bundles),
                finished,
                lambda: 2 * sum(client.nthreads().values()) + 2,
            )

        yield Executor(hardware._replace(description=f"Dask workers: {hardware.description}"), run)


def _windowed(
    futures: Iterator[Any], finished: Callable[[set[Any]], Any], window: Callable[[], int]
) -> Iterator[Piece]:
    pending: set[Any] = set()
    while True:
        pending.update(itertools.islice(futures, max(window() - len(pending), 0)))
        if not pending:
            return
        for future in finished(pending):
            pending.remove(future)
            yield from future.result()


class _Packed:
    """Keeps Dask from searching a dataclass for tasks, and from reading its strings as keys."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _pickled(job: Job) -> bytes:
    """Modules that the user has imported travel whole, with their changes."""
    import cloudpickle

    known = cloudpickle.list_registry_pickle_by_value()
    modules = {
        module
        for code in job.spec.own_code
        for name, module in code.imported.items()
        if name not in known and sys.modules.get(name) is module
    }
    with ExitStack() as stack:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(job))


def _unpack(packed: _Packed) -> Any:
    return pickle.loads(packed.content)


def _run_remotely(job: Job, tasks: _Packed) -> list[Piece]:
    with _REMOTE_LOCK:
        if job.token not in _REMOTE:
            _REMOTE.clear()
            _REMOTE[job.token] = _Pool(Worker(job), local_hardware().threads)
        started = [_REMOTE[job.token].start(task) for task in tasks.content]
    return [piece for future in started for piece in future.result()]
