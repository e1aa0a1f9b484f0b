"""Whether a call changes anything that it can reach. A trace would do that once, with no values."""

import dataclasses
import operator
import pickle
import random
import site
import sys
import sysconfig
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import NamedTuple

import numpy as np

_MOST_OBJECTS = 100_000
_LARGEST_ARRAY = 2**16
"""In bytes. Of a larger one, only the ends are compared."""
_ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic)
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


class Effects(NamedTuple):
    draws: bool
    """Whether it moved a random generator that outlives it."""
    stores: bool
    """Whether it changed anything else, or might have."""


def effects_of(call: Callable[[], object], function: object, *given: object) -> Effects:
    """`call` runs `function`, which is handed the objects that are `given`."""
    before = _Reach(function, given)
    call()
    after = _Reach(function, given)
    is_same = len(before.held) == len(after.held) and all(
        map(operator.is_, before.held, after.held)
    )
    is_known = before.is_whole and after.is_whole
    stores = not (is_known and is_same and before.arrays == after.arrays)
    return Effects(before.generators != after.generators, stores)


class _Reach:
    """All that a function can reach by name, through the user's code, objects and containers."""

    def __init__(self, function: object, given: Iterable[object]) -> None:
        self._package = str(getattr(function, "__module__", "")).partition(".")[0]
        self.held: list[object] = []
        """The objects themselves, so that no identity is used again."""
        self.arrays: list[bytes] = []
        self.generators = [pickle.dumps((random.getstate(), np.random.get_state(legacy=False)))]
        self.is_whole = True
        seen = set()
        waiting = [function, *given]
        while waiting and self.is_whole:
            item = waiting.pop()
            if id(item) in seen:
                continue
            seen.add(id(item))
            parts = list(self._parts(item))
            self.held += parts
            waiting += (part for part in parts if not isinstance(part, _ATOMS))
            self.is_whole &= len(seen) < _MOST_OBJECTS

    def _parts(self, item: object) -> Iterator[object]:
        if isinstance(item, random.SystemRandom):
            self.generators.append(item.randbytes(16))  # it has no state, and never repeats
        elif isinstance(item, random.Random | np.random.Generator | np.random.RandomState):
            self.generators.append(pickle.dumps(item))
        elif isinstance(item, np.ndarray):
            count = _LARGEST_ARRAY // 2 // max(item.itemsize, 1)
            self.arrays += [item.flat[:count].tobytes(), item.flat[-count:].tobytes()]
        elif isinstance(item, dict):
            yield from (*item.keys(), *item.values())
        elif isinstance(item, list | tuple | set | frozenset | deque):
            yield from item
        elif isinstance(item, Iterator):
            self.is_whole = False  # its place cannot be read
        elif isinstance(item, partial):
            yield from (item.func, item.args, item.keywords)
        elif isinstance(item, MethodType):
            yield from (item.__self__, item.__func__)
        elif isinstance(item, BuiltinMethodType):
            yield item.__self__
        elif isinstance(item, property):
            yield from (item.fget, item.fset)
        elif isinstance(item, FunctionType) and self._is_users(item.__globals__.get("__name__")):
            yield from self._named_by(item)
        elif isinstance(item, type) and self._is_users(item.__module__):
            yield from (*item.__bases__, *vars(item).values())
        elif callable(item) or isinstance(item, classmethod):
            yield getattr(item, "__wrapped__", None)  # as under jit, or a cache
        if self._has_own_attributes(item):
            yield from (type(item), *getattr(item, "__dict__", {}).values())
            members = (each for kind in type(item).__mro__ for each in vars(kind).values())
            for slot in (each for each in members if isinstance(each, MemberDescriptorType)):
                yield getattr(item, slot.__name__, None)

    def _named_by(self, function: FunctionType) -> Iterator[object]:
        names = list(_names_in(function.__code__))
        found = [function.__globals__.get(name) for name in names]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                found.append(cell.cell_contents)
        modules = set()
        for each in found:  # it grows on the way
            if isinstance(each, ModuleType) and each not in modules:
                modules.add(each)
                found += [vars(each).get(name) for name in names if self._is_users(each.__name__)]
        yield from (
            *found,
            function.__defaults__,
            function.__kwdefaults__,
            *vars(function).values(),
        )

    def _has_own_attributes(self, item: object) -> bool:
        if isinstance(item, type | ModuleType):
            return False
        is_record = isinstance(item, SimpleNamespace | Namespace) or dataclasses.is_dataclass(item)
        return is_record or self._is_users(type(item).__module__)

    def _is_users(self, module: object) -> bool:
        package = str(module).partition(".")[0]
        if package in ("dtcoco_jax", *sys.builtin_module_names, "functools"):
            return False
        file = getattr(sys.modules.get(package), "__dict__", {}).get("__file__") or ""
        return package in (self._package, "__main__") or not file.startswith(_INSTALLED)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
