"""JAX's numerical settings, for one thread."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import numpy as np

_LOCK = threading.Lock()
_users = 0
_FRESH: ContextVar[dict[int, tuple[np.ndarray, np.ndarray]] | None] = ContextVar(
    "the arrays that this trace has met, and their copies", default=None
)


def in_float64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@contextmanager
def converting_afresh() -> Iterator[None]:
    """JAX gets a copy of each NumPy array, and not what it made of that array before a refill."""
    token = _FRESH.set({})
    try:
        yield
    finally:
        _FRESH.reset(token)


@contextmanager
def precision(*, float64: bool) -> Iterator[None]:
    with jax.enable_x64(float64), plain_numerics():
        yield


@contextmanager
def plain_numerics() -> Iterator[None]:
    """NumPy's broadcasting, whatever the user has set; and on NVIDIA GPUs, no TF32 products."""
    _count_user(1)
    try:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            yield
    finally:
        _count_user(-1)


def _count_user(change: int) -> None:
    """Where it can, JAX has its own handler back whenever no thread is inside this package."""
    global _users
    with _LOCK:
        _users += change
        if mend := _mend():
            handlers, original, mended = mend
            handlers[np.ndarray] = mended if _users else original


@cache
def _mend() -> tuple[Any, Any, Any] | None:
    """JAX 0.11 and 0.12 remember a NumPy array's conversion, whatever the precision was.

    A problem that closes over one would get float32 digits in a float64 benchmark. Copying cannot
    reach an array in a user's closure, so where a probe shows the fault, this gives a cache that
    tells the two precisions apart.
    """
    # A release with other internals is left alone.
    with suppress(ImportError, KeyError, TypeError):
        from jax._src.dtypes import canonicalize_value_handlers as handlers

        probe = np.zeros(1)
        converted = []
        for float64 in (False, True):
            with jax.enable_x64(float64):
                converted.append(handlers[np.ndarray](probe))
        if converted[1].dtype != np.float64:
            convert = _Conversions(type(converted[1]))
            convert(probe)
            # JAX 0.12 takes a handler, but does not hand out its own, so ours has to stay.
            original = handlers[np.ndarray] if isinstance(handlers, dict) else convert
            return handlers, original, convert
    return None


class _Conversions:
    """Keeps a conversion while both the array and its result are in use, as JAX's own does."""

    def __init__(self, typed_array: type) -> None:
        self._typed_array = typed_array
        self._sources: Any = weakref.WeakValueDictionary()
        self._results: Any = weakref.WeakValueDictionary()

    def __call__(self, array: np.ndarray) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if (met := _FRESH.get()) is not None:
            if id(array) not in met:
                met[id(array)] = array, np.array(array)
            array = met[id(array)][1]
        key = (id(array), dtype)
        result = self._results.get(key) if self._sources.get(key) is array else None
        if result is None:
            result = self._results[key] = self._typed_array(np.asarray(array, dtype))
            self._sources[key] = array
        return result
