import itertools
import threading
from types import SimpleNamespace

import numpy as np

from dtcoco_jax.display import progress


def guesses(monkeypatch, warm_up):
    """The seconds left, at each second of work that stalls for 20 and then does a unit in each."""
    clock = itertools.count()
    left = []
    enough = threading.Event()
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(progress, "_BEAT_SECONDS", 0)

    def watch(_, seconds):
        left.append(seconds)
        if len(left) == 60:
            enough.set()

    def done():
        return max(len(left) + 1 - 20, 0)

    with progress.progress_bar("", 100, False, under_way=done, watch=watch, warm_up=warm_up):
        assert enough.wait(30)
    return np.array(left[:60])


def test_a_slow_start_is_left_out_of_the_time_left(monkeypatch):
    left = guesses(monkeypatch, warm_up=5)
    assert np.isnan(left[:30]).all()
    np.testing.assert_allclose(left[30:], 120 - np.arange(31, 61))


def test_without_a_warm_up_all_the_time_counts(monkeypatch):
    assert guesses(monkeypatch, warm_up=0)[39] == 80 * 40 / 20
