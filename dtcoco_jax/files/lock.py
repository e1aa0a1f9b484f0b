"""One writer for each output folder."""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from ..errors import InputError

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Creates and locks the folder. With `flock`, the lock ends even if the process is killed."""
    path = folder.resolve() / ".dtcoco.lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        ends_with_process = _has_flock(folder)
        kind = FileLock if ends_with_process else SoftFileLock
        lock = kind(path, timeout=0, is_singleton=True)
        lock.acquire()
    except Timeout:
        if ends_with_process:
            raise InputError(
                f"Another command is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        raise InputError(
            f"Another command is writing to {folder}, or was killed while it did: this file system "
            f"has no flock, so a lock can outlast its job. If that job has ended, delete {path} "
            "and run this again. Finished work is kept."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    try:
        yield
    finally:
        lock.release()


def _has_flock(folder: Path) -> bool:
    """Some Lustre, NFS and FUSE mounts lack it. Windows has a lock of its own."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_FLOCK
    return True
