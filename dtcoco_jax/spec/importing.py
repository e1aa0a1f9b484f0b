"""Importing the modules beside a user's file from their text, and leaving `sys.modules` alone.

A module that the user has imported is used as it stands, with their changes. Any other is run
afresh for each sweep, so that it sees today's files, and is visible only to the user's code.
"""

import builtins
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputWarning
from .model import UserCode

_IMPORTING = threading.RLock()
_PLAIN = (bool, int, float, str)


def imported_by_user(path: Path, files: Iterable[str]) -> dict[str, ModuleType]:
    """The modules and packages beside `path` that this process has already imported."""
    with _IMPORTING:
        names = {_module_name(file): path.parent / file for file in files if file != path.name}
        found = [name for name, file in names.items() if _is_from(name, file)]
        for name in found:
            _warn_if_edited(sys.modules[name])
        roots = {name.partition(".")[0] for name in found}
        return {k: v for k, v in list(sys.modules.items()) if k.partition(".")[0] in roots}


class Importer:
    """Python's import machinery calls `find_spec`, `create_module` and `exec_module`."""

    def __init__(self, code: UserCode) -> None:
        self._code, self._folder = code, code.path.parent
        self._files = {_module_name(file): file for file in code.sources}
        self._roots = {name.partition(".")[0] for name in self._files} - {code.path.stem}
        self._modules = dict(code.imported)
        self._active = False

    def run(self) -> ModuleType:
        """The named file, under a private name, so that a `signal.py` hides no other module."""
        path = self._code.path
        module = ModuleType(f"_dtcoco_user_{path.stem}")
        with self._visible():
            sys.modules[module.__name__] = module
            self._execute(module, path.name)
        if _is_from(path.stem, path):
            _warn_if_changed(sys.modules[path.stem], module)
        return module

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        holds_others = any(other.startswith(f"{name}.") for other in self._files)
        if name.partition(".")[0] not in self._roots or not (name in self._files or holds_others):
            return None
        spec = ModuleSpec(name, self)  # type: ignore[arg-type]
        if holds_others or self._files[name].endswith("__init__.py"):
            spec.submodule_search_locations = [str(self._folder.joinpath(*name.split(".")))]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in self._files:
            self._execute(module, self._files[module.__name__])

    def _execute(self, module: ModuleType, file: str) -> None:
        module.__file__ = str(self._folder / file)
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        exec(compile(self._code.sources[file], module.__file__, "exec"), vars(module))

    def _import(self, *arguments: Any, **keywords: Any) -> Any:
        """An import inside a function happens long after `run`."""
        with self._visible():
            return builtins.__import__(*arguments, **keywords)

    @contextmanager
    def _visible(self) -> Iterator[None]:
        with _IMPORTING:
            if self._active:
                yield
                return
            others, self._active = self._take(), True
            sys.modules.update(self._modules)
            sys.meta_path.insert(0, self)
            try:
                yield
            finally:
                sys.meta_path.remove(self)
                self._modules, self._active = self._take(), False
                sys.modules.update(others)

    def _take(self) -> dict[str, ModuleType]:
        names = [name for name in list(sys.modules) if name.partition(".")[0] in self._roots]
        return {name: sys.modules.pop(name) for name in names}


def _module_name(file: str) -> str:
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _is_from(name: str, path: Path) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None)
    return file is not None and Path(file).resolve() == path.resolve()


def _warn_if_edited(module: ModuleType) -> None:
    source, compiled = Path(module.__file__ or ""), Path(getattr(module, "__cached__", "") or "")
    if (
        source.is_file()
        and compiled.is_file()
        and source.stat().st_mtime > compiled.stat().st_mtime
    ):
        warnings.warn(
            f"{source.name} was edited after it was imported, and the imported module is used. "
            f"Call importlib.reload({module.__name__}) to use the file.",
            InputWarning,
            stacklevel=2,
        )


def _warn_if_changed(imported: ModuleType, fresh: ModuleType) -> None:
    for name, value in vars(fresh).items():
        held = getattr(imported, name, value)
        if name[:2] != "__" and isinstance(value, _PLAIN) and repr(held) != repr(value):
            warnings.warn(
                f"{imported.__name__}.{name} is {held!r} here, but the spec names the file, which "
                f"sets {value!r}. To use the imported module, put its function itself in the spec.",
                InputWarning,
                stacklevel=2,
            )
