"""Running tasks on a Dask cluster, whose workers open the same study and need no disk."""

import pickle
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple
from uuid import uuid4

from ..core import Problem
from ..errors import InputError, explained
from ..results import library_versions
from ..spec import Spec
from ..tracing import Memory
from .executors import Executor, Machine, Outcome, Pending, Scheduler, Task
from .hardware import local_hardware
from .packing import packed
from .recordings import Recordings
from .signatures import Signature, signature_of
from .study import Study, open_study

_CONNECT_SECONDS = 10
_MUST_MATCH = {"python": 2, "dtcoco-jax": None, "jax": None, "jaxlib": None}
"""And how many parts of the version. Code that travels is tied to Python's minor release."""
# As text, since a worker of another release may lack the function.
_VERSIONS = "__import__('dtcoco_jax.results', fromlist='_').library_versions()"
_MACHINES: Memory[str, Machine] = Memory(2)
_OWN: dict[str, tuple[Spec, Recordings, list[dict[int, Signature]]]] = {}
"""By token, for workers in this process. Unpickling there would freeze a user's class's globals."""


class _Sealed[T]:
    """Keeps Dask from searching a dataclass for tasks, and from reading its strings as keys."""

    def __init__(self, content: T) -> None:
        self.content = content


class _Shipment(NamedTuple):
    """What a worker needs to open the study."""

    token: str
    versions: dict[str, str]
    threads: int | None
    pickled: bytes
    """The spec, its recordings, and the signatures of its problems."""


@contextmanager
def cluster_executor(study: Study, scheduler: Scheduler, threads: int | None) -> Iterator[Executor]:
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
        client.wait_for_workers(1)
        theirs = client.run(eval, _VERSIONS, on_error="return")
        ours = library_versions()
        for address, versions in theirs.items():
            _require_same(f"The Dask worker at {address}", versions, ours)
        contents = (study.spec, study.recordings, _signatures(study))
        shipment = _Shipment(uuid4().hex, ours, threads, packed(*contents))
        _OWN[shipment.token] = contents
        stack.callback(_OWN.pop, shipment.token)
        # A task, not scattered data: the scheduler can make it again if its worker dies.
        shipped = client.submit(_passed_on, _Sealed(shipment), key=f"dtcoco-study-{shipment.token}")
        hardware = client.submit(local_hardware, threads, pure=False).result()
        if hardware.platform != "cpu":
            hardware = hardware._replace(threads=hardware.devices * len(theirs))

        def finished(pending: set[Pending]) -> Iterable[Pending]:
            # Otherwise `wait` asks the default client, which may be another one, or none.
            with client.as_current():
                return set(distributed.wait(list(pending), return_when="FIRST_COMPLETED").done)

        versions = {k: ", ".join(sorted({each[k] for each in theirs.values()})) for k in ours}
        yield Executor(
            hardware._replace(description=f"Dask workers: {hardware.description}"),
            submit=lambda tasks: client.submit(_work, shipped, _Sealed(tasks), pure=False),
            finished=finished,
            window=lambda: 2 * sum(client.nthreads().values()) + 2,
            bundle=hardware.devices,  # a task for each, since a worker may have only one thread
            worker_versions=versions,
        )


def _passed_on[T](sealed: _Sealed[T]) -> _Sealed[T]:
    return sealed


def _require_same(worker: str, theirs: dict[str, str] | Exception, ours: dict[str, str]) -> None:
    if isinstance(theirs, Exception):
        raise InputError(f"{worker} cannot load dtcoco-jax: {explained(theirs)}. Install it there.")
    for name, parts in _MUST_MATCH.items():
        if theirs.get(name, "").split(".")[:parts] != ours[name].split(".")[:parts]:
            raise InputError(
                f"{worker} has {name} {theirs.get(name)}, but this process has {ours[name]}, and "
                "their numbers could differ. Install the same version on every machine."
            )


def _signatures(study: Study) -> list[dict[int, Signature]]:
    """For each case of a user's scenario, by seed."""
    cases = study.cases if study.spec.scenario.code else []
    with study.precision():
        return [{seed: signature_of(case.staged(seed)) for seed in case.seeds} for case in cases]


def _work(shipped: _Sealed[_Shipment], tasks: _Sealed[list[Task]]) -> Outcome:
    from distributed import get_worker

    token, versions, threads, pickled = shipped.content
    worker = get_worker().address

    def open_here() -> Machine:
        _require_same(f"The Dask worker at {worker}", library_versions(), versions)  # it may be new
        try:
            spec, recordings, signatures = _OWN.get(token) or pickle.loads(pickled)
        except Exception as error:
            raise InputError(
                f"The Dask worker at {worker} cannot load your code: {explained(error)}. Install "
                'what it lacks, or put your code in a file and write name = "file.py:name".'
            ) from error
        study = open_study(spec, recordings)
        for case, expected in zip(study.cases, signatures, strict=False):
            case.inspect = partial(_require_same_problem, worker, expected)
        return Machine(study, local_hardware(threads).threads)

    started = list(map(_MACHINES.get(token, open_here).start, tasks.content))
    return [result for future in started for result in future.result()]


def _require_same_problem(
    worker: str, expected: dict[int, Signature], seed: int, problem: Problem
) -> None:
    if not expected[seed].matches(signature_of(problem)):
        raise InputError(
            f"For seed {seed}, the scenario gives the Dask worker at {worker} another problem than "
            "it gives here. It may read a file or a module that differs there, or rest on a sign "
            "that eigh or svd leaves open. Make it depend on its key and its settings alone."
        )
