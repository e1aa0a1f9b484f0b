"""Reading the user's own Python files, and running them."""

import ast
import hashlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, explained, unknown
from ..files import read_text
from . import limits
from .importing import Importer, imported_by_user
from .model import UserCode


def read_user_code(reference: str, folder: Path) -> UserCode:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f'Write {reference!r} as "file.py:name", with the name defined in it.')
    path = resolve(file, folder)
    sources: dict[str, str] = {}
    _collect(path.parent, Path(path.name), sources)
    return UserCode(path, name, sources, imported_by_user(path, sources))


def resolve(file: str, folder: Path) -> Path:
    """A path from a spec, which may have been written on Windows."""
    path = folder / Path(file).expanduser()
    return path if path.exists() else folder / Path(file.replace("\\", "/")).expanduser()


def _collect(folder: Path, file: Path, sources: dict[str, str]) -> None:
    source = read_text(folder / file, what="Python file", max_bytes=limits.SOURCE_BYTES)
    sources[file.as_posix()] = source
    try:
        tree = ast.parse(source)
    except SyntaxError as error:
        raise InputError(
            f"{folder / file}, line {error.lineno}: {error.msg}. Correct it."
        ) from error
    for node in ast.walk(tree):
        for parts in _imported(node, file):
            if not parts or parts[0] in (*sys.stdlib_module_names, "dtcoco_jax"):
                continue
            for depth in range(1, len(parts) + 1):
                module = Path(*parts[:depth])
                for found in (module / "__init__.py", module.with_suffix(".py")):
                    if found.as_posix() not in sources and (folder / found).is_file():
                        _collect(folder, found, sources)


def _imported(node: ast.AST, file: Path) -> list[list[str]]:
    """The dotted names, in parts, of all that a statement may import."""
    if isinstance(node, ast.Import):
        return [alias.name.split(".") for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    package = [*file.parts[: -node.level]] if node.level else []
    package += node.module.split(".") if node.module else []
    return [[*package, alias.name] if alias.name != "*" else package for alias in node.names]


def code_digests(code: UserCode) -> dict[str, str]:
    """By file name, a hash that comments and layout do not change.

    Files in packages are left to the hash of what is traced, as installed packages are.
    """
    return {
        file: hashlib.sha256(ast.unparse(_without_theorems(ast.parse(source))).encode()).hexdigest()
        for file, source in code.sources.items()
        if "/" not in file
    }


def _without_theorems(tree: ast.Module) -> ast.Module:
    """No run rests on an algorithm's `theorems`, and every sweep states its bounds afresh."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            node.body = [each for each in node.body if getattr(each, "name", "") != "theorems"]
    return tree


def run_user_code(code: UserCode) -> Any:
    """Run the files from the text that was read, and give the object that the spec names."""
    if code.target is not None:
        return code.target
    try:
        module = Importer(code).run()
    except Warning:
        raise
    except Exception as error:
        raise user_error(f"Running {code.path.name}", error, code) from error
    if not hasattr(module, code.name):
        defined = [name for name, value in vars(module).items() if callable(value)]
        raise unknown(f"name in {code.path.name}", code.name, defined)
    return getattr(module, code.name)


def scenario_error(error: Exception, code: UserCode, settings: Mapping[str, object]) -> InputError:
    """It may have expected a trace's rows, where the spec gave only the file's name."""
    message = str(user_error(f"The scenario {code.name}", error, code))
    for name, value in settings.items():
        if isinstance(value, str) and value.lower().endswith((".csv", ".tsv", ".txt")):
            message += f' To get the rows of that file, write {name} = {{ trace = "{value}" }}.'
    return InputError(message)


def user_error(doing: str, error: BaseException, code: UserCode | None) -> InputError:
    """An error from the user's code, as a short message that points to their line."""
    place = ""
    frame = error.__traceback__
    while frame is not None:
        path = Path(frame.tb_frame.f_code.co_filename)
        if code and any(path == code.path.parent / file for file in code.sources):
            place = f" at {path.name}, line {frame.tb_lineno}"
        frame = frame.tb_next
    return InputError(f"{doing} failed{place}: {explained(error)}")
