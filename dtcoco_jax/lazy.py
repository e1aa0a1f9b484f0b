"""Packages that import each name on first use, so that `dtcoco --help` does not wait for JAX."""

import ast
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


def exports(package: str, file: str) -> tuple[Callable[[str], Any], list[str]]:
    """`__getattr__` and `__all__`, for the names that `file` imports under `TYPE_CHECKING`."""
    (block,) = (
        node for node in ast.parse(Path(file).read_bytes()).body if isinstance(node, ast.If)
    )
    homes = {
        alias.name: node.module
        for node in block.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f".{homes[name] or name}", package)
        return getattr(module, name) if homes[name] else module

    return load, sorted(name for name, home in homes.items() if home)
