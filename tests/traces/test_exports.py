"""Files as probes, markets and loggers write them."""

import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.spec import read_spec
from dtcoco_jax.traces import LOST, read_delays

pytestmark = pytest.mark.filterwarnings("error::dtcoco_jax.errors.InputWarning")


@pytest.fixture
def written(tmp_path):
    def write(*lines):
        (tmp_path / "input.csv").write_text("\n".join(map(str, lines)) + "\n")
        return tmp_path / "input.csv"

    return write


def delays(path, **settings):
    model = {"name": "recorded", "file": path} | settings
    return read_delays(read_spec({"horizon": 2, "delay_model": model}).delay_model)


def probes(mark):
    return ["seq;rtt", *(f"{i};{mark if 40 <= i < 70 else 180.5}" for i in range(100))]


def test_minus_one_can_mark_a_lost_probe(written):
    path = written(*probes(-1))
    with pytest.raises(dtc.InputError, match='negatives = "lost" for feedback that never arrived'):
        delays(path, column="rtt")
    found, _ = delays(path, column="rtt", slot_length=20, negatives="lost")
    assert found.tolist() == [10] * 40 + [LOST] * 30 + [10] * 30


@pytest.mark.slow
def test_probes_lost_as_minus_one_age_the_feedback_as_blanks_do(written):
    for mark, setting in ((-1, "negatives"), ("", "blanks")):
        model = {"name": "recorded", "file": written(*probes(mark)), "slot_length": 20}
        spec = {"horizon": 100, "regret": False, "scenario": {"name": "tracking"}}
        results = dtc.sweep(spec | {"delay_model": model | {setting: "lost"}})
        assert results["dtc_oco"]["mean_age"].item() == pytest.approx(15.2, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"gaps": "zero", "repeats": "sum"}, [LOST, 1, 5, LOST, 7, 1, 9, 4]),
        ({"gaps": "previous", "repeats": "mean"}, [LOST, LOST, 5, LOST, 7, 7, 9, 4]),
    ],
)
def test_no_other_setting_brings_lost_feedback_back(written, settings, expected):
    path = written("seq,rtt", "1,-1", "3,5", "4,-1", "4,-1", "5,7", "7,9", "8,4")
    found, _ = delays(path, time_column="seq", negatives="lost", **settings)
    assert found.tolist() == expected


HOURS = [0, 1, 2, 4, 5, 6]
VALUES = [30, 37, 33, 36, 32, 39]
EVERY_ROW = {"gaps": "skip", "repeats": "keep"}


def hourly(spelling):
    return [f'"{spelling.format(h, h + 1)}","{v}"' for h, v in zip(HOURS, VALUES, strict=True)]


@pytest.mark.parametrize(
    "spelling",
    [
        "15.06.2021 {:02}:00 - 15.06.2021 {:02}:00",
        "15.06.2021 {:02}:00 - 15.06.2021 {:02}:00 (CET/CEST)",
        "15/06/2021 {:02}:00:00 (UTC) – 15/06/2021 {:02}:00:00 (UTC)",
        "2021-06-15 {:02}:00 to {:02}:00",
        "{:02}:00 - {:02}:00",
        "1{}.06.2021 - 1{}.06.2021",
        "15.06.2021 - {:02}:00",
        "2021.06.15_09.30.{:02}",
        "2021-06-15_{:02}-30-00",
        "15.06.2021 {:02}.30",
        "0021-06-15 {:02}:10:00",
    ],
)
def test_times_as_exports_write_them_show_their_gap(written, spelling):
    path = written("when,v", *hourly(spelling))
    assert dtc.read_trace(path, gaps="zero").ravel().tolist() == [*VALUES[:3], 0, *VALUES[3:]]
    assert dtc.read_trace(path, columns=["v"], **EVERY_ROW).ravel().tolist() == VALUES


def test_a_header_may_end_in_names_that_no_row_fills(written):
    rows = [f'{row},"EUR"' for row in hourly("15.06.2021 {:02}:00 - 15.06.2021 {:02}:00")]
    path = written('"MTU","v","Currency","BZN|DE-LU"', *rows)
    with pytest.warns(dtc.InputWarning, match="left out: 'BZN"):
        assert dtc.read_trace(path, columns=["v"], **EVERY_ROW).ravel().tolist() == VALUES


@pytest.mark.parametrize("spelling", ["0{1}/02/2024", "2021-06-15 3{}:00", "1601-01-01 0{}:00"])
def test_where_every_row_is_a_slot_no_time_need_be_understood(written, spelling):
    path = written("when,v", *hourly(spelling))
    with pytest.warns(dtc.InputWarning, match="unchecked"):
        assert dtc.read_trace(path, **EVERY_ROW).ravel().tolist() == VALUES
    for needs_times in ({}, EVERY_ROW | {"reversals": "sort"}):
        with pytest.raises(dtc.InputError, match="Row 2"):
            dtc.read_trace(path, **needs_times)


def test_where_every_row_is_a_slot_a_reversal_or_a_footer_is_still_refused(written):
    rows = hourly("2021-06-15 {:02}:00")
    for faulty, message in ((rows[::-1], "backwards"), ([*rows, "Median,33"], "Median")):
        with pytest.raises(dtc.InputError, match=message):
            dtc.read_trace(written("when,v", *faulty), **EVERY_ROW)
    path = written("start,end,v", *hourly('2021-06-15 {:02}:00","2021-06-15 {:02}:00'))
    assert dtc.read_trace(path, **EVERY_ROW).ravel().tolist() == VALUES


@pytest.mark.parametrize("noted", [[11], [0, 3, 5, 7, 8], range(12)])
@pytest.mark.parametrize(
    ("delimiter", "note"),
    [(",", "reset;"), (",", "a|7|b"), (",", '"up; 3; down"'), (",", "x\t4\ty"), (";", "a, 4, b")],
)
def test_a_delimiter_in_a_note_is_part_of_the_note(written, delimiter, note, noted):
    loads = [900 + 37 * h % 101 for h in range(12)]
    rows = [("time", "note", "load")]
    rows += [(f"2024-03-13 {h:02}:00", note if h in noted else "ok", loads[h]) for h in range(12)]
    path = written(*(delimiter.join(map(str, row)) for row in rows))
    with pytest.warns(dtc.InputWarning, match="left out column 'note'"):
        assert dtc.read_trace(path).ravel().tolist() == loads


def test_packet_times_are_not_taken_for_arrivals_in_silence(written):
    times = np.cumsum(np.random.default_rng(0).poisson(2.4, 5000))
    path = written(*times)
    with pytest.warns(dtc.InputWarning, match='time_column = "1", time_unit and bin'):
        dtc.read_trace(path)
    counts = dtc.read_trace(path, time_column="1", time_unit="ms", bin="10ms")
    np.testing.assert_array_equal(counts.ravel(), np.bincount(times // 10))
    np.testing.assert_array_equal(dtc.read_trace(path, columns=["1"]).ravel(), times)
    assert "as times do" in delays(path)[1][0]
    with pytest.raises(dtc.InputError, match="set bin"):
        dtc.read_trace(written(*(f"{time},up" for time in times)))
    assert len(dtc.read_trace(written(*(2 + np.sin(np.arange(5000) / 700)).round(6)))) == 5000
