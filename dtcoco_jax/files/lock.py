"""One writer for each output folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import InputError


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Creates and locks the folder. The lock ends with the process, even one that is killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.resolve() / ".dtcoco.lock", timeout=0, is_singleton=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another command is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    try:
        yield
    finally:
        lock.release()
