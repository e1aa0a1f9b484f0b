"""A spec as bytes for another machine, with the user's own modules and cached functions in it."""

import functools
import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable
from contextlib import ExitStack
from types import ModuleType
from typing import Any

import cloudpickle

from ..errors import InputError, explained
from ..spec import Spec

_CACHED = type(functools.cache(len))


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, item: object) -> object:
        by_value = ("__main__", *cloudpickle.list_registry_pickle_by_value())
        if isinstance(item, _CACHED) and item.__module__ in by_value:
            return _cached_again, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)


def _cached_again(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def packed(spec: Spec, *others: object) -> bytes:
    """Modules that are not installed travel whole, with their changes, if they can be pickled."""
    beside_files = {module for code in spec.own_code for module in code.imported.values()}
    for modules in (beside_files | _not_installed(), beside_files):
        known = cloudpickle.list_registry_pickle_by_value()
        with ExitStack() as stack:
            for module in modules:
                if module.__name__ not in known and sys.modules.get(module.__name__) is module:
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            buffer = io.BytesIO()
            try:
                _Pickler(buffer).dump((spec, *others))
            except (pickle.PicklingError, TypeError, RecursionError) as error:
                failure = error
            else:
                return buffer.getvalue()
    raise InputError(
        f"Your code cannot travel to the Dask workers: {explained(failure)}. Create such an object "
        'inside the function, or put your code in a file and write name = "file.py:name".'
    ) from failure


def _not_installed() -> set[ModuleType]:
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    found = set()
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in ("dtcoco_jax", "__main__", "__mp_main__"):
            continue
        # Asking a lazy module for an attribute would import it.
        file = getattr(module, "__dict__", {}).get("__file__") or ""
        if file.endswith(".py") and not file.startswith(installed) and "site-packages" not in file:
            found.add(module)
    return found
