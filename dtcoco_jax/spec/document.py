"""From a TOML file or a dict to plain data of bounded size."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import read_text
from . import limits

Source = str | os.PathLike[str] | Mapping[str, Any]

# tomllib takes quadratic time over a long dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*[\w"'-]++[ \t]*){64}""")
_TOO_DEEP = f"The spec nests more than {limits.SPEC_DEPTH} levels deep. Flatten it."


def read_document(source: Source) -> tuple[dict[str, Any], Path]:
    """The spec's data, and the folder that its paths are relative to."""
    if isinstance(source, Mapping):
        return _plain(source, 0), Path.cwd()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A spec is a path or a dict, not {type(source).__name__}.")
    path = Path(source).expanduser()
    content = read_text(path, what="spec", max_bytes=limits.SPEC_BYTES)
    if _LONG_KEY.search(content):
        raise InputError(_TOO_DEEP)
    try:
        return _plain(tomllib.loads(content), 0), path.absolute().parent
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(content, error)}") from error


def as_toml(document: Mapping[str, Any]) -> str:
    """A function or a class appears as its name, in angle brackets."""
    import tomli_w

    def spelt(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: spelt(item) for key, item in value.items()}
        return object_name(value) if callable(value) else value

    return tomli_w.dumps(spelt(document))


def object_name(target: Any) -> str:
    named = getattr(target, "func", target)  # inside a functools.partial
    return f"<{getattr(named, '__name__', type(named).__name__).strip('<>')}>"


def _hint(content: str, error: ValueError) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = content.split("\n")[int(place[1]) - 1] if place else ""
    causes = {
        "[“”‘’]": 'Use straight quotes (").',
        r"\\": "Write a path with / or in single quotes.",
        r"= *-?\d+,\d": "Write decimals with a point.",
        "[\u00a0\u200b\u202f]": "The line holds an invisible character; type it again.",
    }
    fix = next((fix for pattern, fix in causes.items() if re.search(pattern, line)), "")
    return f" The line is {line.strip()[:80]!r}. {fix}".rstrip() if line else ""


def _plain(value: Any, depth: int) -> Any:
    """Tuples, ranges, arrays and paths become what TOML would have given. None is left out."""
    if depth > limits.SPEC_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, Mapping):
        return {str(k): _plain(v, depth + 1) for k, v in value.items() if v is not None}
    if callable(value):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    size = len(value) if isinstance(value, list | tuple | range) else getattr(value, "size", 0)
    if size > limits.SEEDS:
        raise InputError(f"The spec has a list of {size:,} values; the limit is {limits.SEEDS:,}.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1) for item in value]
    return value
