"""Recorded traces, each against its own pandas computation."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dtcoco_jax.errors import InputError
from dtcoco_jax.traces.reader import read_trace

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def recorded(name):
    path = DATA / name
    if not path.exists():
        pytest.skip(f"{name} is not part of the project, and is absent from ../shared/data")
    return path, pd.read_csv(path, index_col=0, parse_dates=True).astype(float)


def test_tweet_volume():
    path, frame = recorded("tweet_volume.csv")
    assert frame.shape == (15831, 10)
    assert_array_equal(read_trace(path), frame.to_numpy(), strict=True)


def test_load_balancer_gaps_are_named_and_filled():
    path, frame = recorded("load_balancer_requests.csv")
    with pytest.raises(InputError, match=r"gap before row 140 .* 8 in all"):
        read_trace(path)
    slots = frame.asfreq("5min")
    assert_array_equal(read_trace(path, gaps="zero"), slots.fillna(0))
    assert_array_equal(read_trace(path, gaps="previous"), slots.ffill())
    assert_allclose(read_trace(path, gaps="interpolate"), slots.interpolate(), rtol=1e-14)
    hourly = read_trace(path, gaps="previous", bin="1h", columns=["value"])
    assert_array_equal(hourly, slots.ffill().resample("1h").sum())


@pytest.mark.parametrize("width", ["250ms", "1s", "7s", "1min"])
def test_request_log_is_counted_and_summed(width):
    path, frame = recorded("llm_request_log.csv")
    assert_array_equal(read_trace(path, bin=width), frame.resample(width).size().to_frame())
    summed = read_trace(path, bin=width, columns=list(frame.columns))
    assert_array_equal(summed, frame.resample(width).sum())


def test_request_log_without_bin_asks_for_it():
    path, _ = recorded("llm_request_log.csv")
    with pytest.raises(InputError, match="set bin"):
        read_trace(path)
