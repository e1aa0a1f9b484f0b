"""Several seeds' solves as one: each has a thread, and their launches are stacked into one."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import wait
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .jobs import note, start

SEEDS_AT_ONCE = 8

_member = threading.local()


def on_accelerator() -> bool:
    """There a launch is dear and wide. A CPU does better with a seed on each core."""
    return jax.default_backend() != "cpu"


def in_lockstep[T](jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The jobs' results. Each job sets its own precision and device, which belong to a thread."""
    if len(jobs) == 1:
        return [jobs[0]()]
    group = _Group(len(jobs))

    def run(place: int) -> T:
        _member.launch = partial(group.launch, place)
        try:
            return jobs[place]()
        finally:
            group.leave()

    wait(started := [start(run, place) for place in range(len(jobs))])
    return [each.result() for each in started]


def launch[T](function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for a function that `vmap` can take, with any like it in lockstep."""
    joint = getattr(_member, "launch", None)
    found = joint and joint(function, arguments)
    return function(*arguments) if found is None else found


class _Group:
    def __init__(self, size: int) -> None:
        self._size = self._running = size
        self._changed = threading.Condition()
        self._asked: dict[int, tuple[Any, Any]] = {}
        self._answers: dict[int, Any] = {}

    def launch(self, place: int, function: Any, arguments: Any) -> Any:
        """Waits for the other jobs. None means that the caller must launch alone."""
        with self._changed:
            self._asked[place] = (function, arguments)
            self._changed.wait_for(
                lambda: place in self._answers or len(self._asked) == self._running
            )
            if place not in self._answers:
                self._answer_all()
            return self._answers.pop(place)

    def leave(self) -> None:
        with self._changed:
            self._running -= 1
            self._changed.notify_all()

    def _answer_all(self) -> None:
        asked, self._asked = self._asked, {}
        self._answers |= dict.fromkeys(asked)
        self._changed.notify_all()
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for place, (function, arguments) in sorted(asked.items()):
            leaves, structure = jax.tree.flatten(arguments)
            types = tuple(map(jax.typeof, leaves))
            alike[function, structure, types].append(place)
        for places in (places for places in alike.values() if len(places) > 1):
            # Spare places repeat the last, so that one compilation serves to the end.
            padded = places + places[-1:] * (self._size - len(places))
            # If memory runs out, each job tries alone, and meets any other error itself.
            try:
                found = _stacked(asked[places[0]][0], [asked[place][1] for place in padded])
                self._answers |= zip(places, jax.device_get(found[: len(places)]), strict=True)
            except Exception as error:
                note(f"A launch for several seeds met {type(error).__name__}, so each ran alone.")


@partial(jax.jit, static_argnums=0)
def _stacked(function: Any, calls: list[Any]) -> list[Any]:
    found = jax.vmap(function)(*jax.tree.map(lambda *leaves: jnp.stack(leaves), *calls))
    return [jax.tree.map(lambda leaf, at=at: leaf[at], found) for at in range(len(calls))]
