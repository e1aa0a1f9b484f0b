import errno
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from dtcoco_jax.errors import InputError
from dtcoco_jax.files import writing_to

fcntl = pytest.importorskip("fcntl")


def write_to(folder):
    with writing_to(folder):
        pass


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_lock_holds_and_a_dead_jobs_is_explained(code, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with writing_to(tmp_path), ThreadPoolExecutor() as other:
        write_to(tmp_path)  # a command locks its folder, and its sweep does so again
        assert isinstance(other.submit(write_to, tmp_path).exception(), InputError)
    assert not list(tmp_path.iterdir())

    lock = tmp_path.resolve() / ".dtcoco.lock"
    lock.write_text("4321\nanother-node\n")
    with pytest.raises(InputError, match=f"killed .* delete {re.escape(str(lock))} "):
        write_to(tmp_path)
    lock.unlink()
    write_to(tmp_path)
