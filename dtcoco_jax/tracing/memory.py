"""Keeping what was traced, compiled or checked for a later call."""

import threading
from collections.abc import Callable


class Memory[K, V]:
    """The last `size` values. While one thread makes a value, others that want it wait."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._entries: dict[K, tuple[threading.Lock, list[V]]] = {}

    def __contains__(self, key: K) -> bool:
        return bool(self._entries.get(key, (None, []))[1])

    def get(self, key: K, make: Callable[[], V]) -> V:
        with self._lock:
            making, made = self._entries[key] = self._entries.pop(key, (threading.Lock(), []))
            if len(self._entries) > self._size:
                del self._entries[next(iter(self._entries))]
        with making:
            if not made:
                made.append(make())
            return made[0]
