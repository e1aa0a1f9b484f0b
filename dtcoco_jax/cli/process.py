"""The command as a process: its output's encoding, its warnings and its exit codes."""

import codecs
import errno
import gc
import io
import os
import sys
import traceback
import unicodedata
import warnings
from typing import Any, NoReturn

from ..errors import InputError, InputWarning
from .commands import app
from .memory_cap import is_out_of_memory, out_of_memory_message, prepare_for_cap


def main() -> None:
    _set_up_process()
    try:
        app()
    except InputError as error:
        _leave(f"Error: {error}", 2)
    except Exception as error:
        if is_out_of_memory(error):
            _leave(f"Error: {out_of_memory_message()}", 1)
        if not isinstance(error, OSError):
            _leave(traceback.format_exc(), 1)  # an ordinary exit could crash under a compilation
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            _leave(
                f"Error: Cannot write to {error.filename}: {error.strerror}. Choose another "
                "folder, or change its permissions.",
                2,
            )
        _leave(f"Error: {error}. Finished work is kept: mend this and run the command again.", 1)
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            _leave(
                "Interrupted. A sweep's finished work is kept: the same command resumes it.", 130
            )
        raise
    finally:
        gc.freeze()  # spares the exit a last search of every object


_INTERRUPTED = 130


def _set_up_process() -> None:
    # Imports and tracing make many lasting objects, which the collector would keep rereading.
    gc.set_threshold(100_000)
    codecs.register_error("spell_out", _spell_out)
    sys.stdout, sys.stderr = _tolerant(sys.stdout), _tolerant(sys.stderr)
    warnings.filterwarnings("default", category=InputWarning)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    prepare_for_cap()


class _Output(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:  # its reader, such as `head`, has seen enough, but the work goes on
            return len(data)


def _tolerant(stream: Any) -> Any:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.reconfigure(errors="spell_out")
    if stream not in (sys.__stdout__, sys.__stderr__) or stream.isatty():
        return stream
    output = io.BufferedWriter(_Output(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(output, stream.encoding, stream.errors, line_buffering=True)


def _spell_out(error: Any) -> tuple[str, int]:
    """For an output, such as a Windows pipe, whose encoding lacks a character: τ becomes tau."""
    char = error.object[error.start]
    name = unicodedata.name(char, "")
    spelt = name.split()[-1].lower() if name.startswith("GREEK") else ascii(char)[1:-1]
    known = {"≥": ">=", "≤": "<=", "√": "sqrt ", "ḡ": "mean g", "±": "+/-", "×": "x", "…": "..."}
    return known.get(char, spelt), error.start + 1


def _leave(message: str, code: int) -> NoReturn:
    print(message, file=sys.stderr, flush=True)
    sys.stdout.flush()
    # A batch that is still running cannot be cancelled, and would hold up an ordinary exit.
    os._exit(code)
