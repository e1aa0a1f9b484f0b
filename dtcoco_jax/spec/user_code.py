"""Reading the user's own Python files, and running them."""

import ast
import hashlib
import sys
import threading
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError, unknown
from ..files.text import read_text
from . import limits
from .model import UserCode

_RUNNING = threading.RLock()


def read_user_code(reference: str, folder: Path) -> UserCode:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f'Write {reference!r} as "file.py:name", with the name defined in it.')
    path = resolve(file, folder)
    sources: dict[str, str] = {}
    _collect(path, sources, set())
    return UserCode(path, name, sources)


def resolve(file: str, folder: Path) -> Path:
    """A path from a spec, which may have been written on Windows."""
    path = folder / Path(file).expanduser()
    return path if path.exists() else folder / Path(file.replace("\\", "/")).expanduser()


def _collect(path: Path, sources: dict[str, str], seen: set[str]) -> None:
    seen.add(path.stem)
    source = read_text(path, what="Python file", max_bytes=limits.SOURCE_BYTES)
    try:
        tree = ast.parse(source)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}. Correct it.") from error
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names = [node.module]
        for name in names:
            sibling = path.with_name(f"{name}.py")
            if name not in seen | sys.stdlib_module_names and sibling.is_file():
                _collect(sibling, sources, seen)
    sources[path.stem] = source


def code_digests(code: UserCode) -> dict[str, str]:
    """By file name, a hash that comments and layout do not change."""
    return {
        f"{module}.py": hashlib.sha256(ast.unparse(ast.parse(source)).encode()).hexdigest()
        for module, source in code.sources.items()
    }


def run_user_code(code: UserCode) -> Any:
    """Run the files from the text that was read, and give the object that the spec names."""
    with _RUNNING:
        for stem, source in code.sources.items():
            path = code.path.with_name(f"{stem}.py")
            # The named file gets a private name, so that a `signal.py` hides no other module.
            module = ModuleType(f"_dtcoco_user_{stem}" if path == code.path else stem)
            module.__file__ = str(path)
            sys.modules[module.__name__] = module
            try:
                exec(compile(source, str(path), "exec"), vars(module))
            except Exception as error:
                raise user_error(f"Running {path.name}", error, code) from error
    if not hasattr(module, code.name):
        defined = [name for name, value in vars(module).items() if callable(value)]
        raise unknown(f"name in {code.path.name}", code.name, defined)
    return getattr(module, code.name)


def user_error(doing: str, error: BaseException, code: UserCode | None) -> InputError:
    """An error from the user's code, as a short message that points to their line."""
    place = ""
    frame = error.__traceback__
    while frame is not None:
        path = Path(frame.tb_frame.f_code.co_filename)
        if code and path.parent == code.path.parent:
            place = f" at {path.name}, line {frame.tb_lineno}"
        frame = frame.tb_next
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return InputError(f"{doing} failed{place}: {kind}{str(error).partition(chr(10))[0]}")
