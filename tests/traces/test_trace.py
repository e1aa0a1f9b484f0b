import inspect
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dtcoco_jax.errors import InputError, InputWarning
from dtcoco_jax.scenarios.network import network
from dtcoco_jax.spec.trace_options import TRACE_OPTIONS
from dtcoco_jax.traces.reader import read_trace

VALUES = [[1200, 2.5], [30, 4], [500, 0.25]]


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        path = tmp_path / "trace.csv"
        path.write_bytes(text.encode(saved_as))
        return read_trace(path, **options).tolist()

    return read


def minutes(*rows):
    return "time,a\n" + "".join(f"2024-01-31 10:{minute:02}:00,{a}\n" for minute, a in rows)


def column(*values):
    return [[value] for value in values]


def test_the_options_are_the_keywords_and_leave_the_networks_alone():
    assert list(inspect.signature(read_trace).parameters) == ["path", *TRACE_OPTIONS]
    assert not set(TRACE_OPTIONS) & set(inspect.signature(network).parameters)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1200,2.5\n30,4\n500,0.25",
        "1200,2.5\n30,4\n500,.25\n",
        "a\tb\r\n1200\t2,5\r\n30\t4\r\n500\t0,25\r\n",
        "a;b\n1.200;2,5\n30;4\n500;0,25\n",
        "sep=;\n1 200;2,5\n30;4\n500;0,25\n",
        "a|b\n1'200|2.5\n30|4\n500|0.25\n",
        'a,b\n"1,200",2.5\n30,4\n500,0.25\n',
        'a,b\n1200,"2,5"\n30,4\n500,"0,25"\n',
        "# a b\n1.2e+03 2.5e+00\n 30   4\n500 2.5e-01\n",
        "Arrivals, by site\nExported 2024-01-31\n\na,b\n1200,2.5\n\n30,4\n  \n500,0.25\n,\n\n",
        "Arrivals,\n,\n1200,2.5\n30,4\n500,0.25\n",
        "Arrivals\n1200,2.5\n30,4\n500,0.25\n",
        "a,b,\n1200, 2.5 ,\n30,4,\n500,0.25,\n",
        ",a,b\n0,1200,2.5\n1,30,4\n2,500,0.25\n",
        ",0,1\n0,1200,2.5\n1,30,4\n2,500,0.25\n",
        "a,Slot,b\n1200,7,2.5\n30,8,4\n500,9,0.25\n",
        "when,101,102\n10:00,1200,2.5\n10:01,30,4\n10:02,500,0.25\n",
        "slot,a,b\n-,-,\n1,1200,2.5\n2,30,4\n3,500,0.25\n",
        "```csv\na,b\n1200,2.5\n30,4\n500,0.25\n```\n",
        "slot,1,2\n1,1200,2.5\n2,30,4\n3,500,0.25\n",
        "time_s,a,b\n0,1200,2.5\n0.5,30,4\n1.0,500,0.25\n",
        ",when,a,b\n0,2024-01-01,1200,2.5\n1,2024-02-01,30,4\n,,,\n2,2024-03-01,500,0.25\n",
        "2024-01-31 10:00,1200,2.5\n2024-01-31 10:01,30,4\n2024-01-31 10:02,500,0.25\n",
        "d,h,a,b\n2024-01-30,23:00,1200,2.5\n2024-01-31,0:00,30,4\n2024-01-31,1:00,500,0.25\n",
    ],
)
def test_every_layout_gives_the_same_values(read, text):
    assert read(text) == VALUES


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_columns_are_chosen_by_name_in_the_order_given(read, saved_as):
    text = "Zürich,note,west\n1,x,2\n3,y,4\n"
    assert read(text, saved_as, columns=["WEST", "Zürich"]) == [[2, 1], [4, 3]]


def test_floats_survive_a_round_trip_across_many_batches(read):
    values = np.random.default_rng(0).exponential(50, (3000, 3))
    assert_array_equal(read(pd.DataFrame(values).to_csv()), values)
    assert_array_equal(read(pd.DataFrame(values).to_csv(sep=";", decimal=",")), values)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.000+05:30",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S UTC %Y",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
    ],
)
def test_every_spelling_of_dates_finds_the_same_gap(read, spelling):
    times = [datetime(2024, 1, 31, 12) + timedelta(hours=6 * n) for n in (0, 1, 3, 4)]
    text = "time;a\n" + "".join(f"{t:{spelling}};{a}\n" for t, a in zip(times, "5372", strict=True))
    assert read(text, gaps="zero") == column(5, 3, 0, 7, 2)


def test_a_change_of_offset_is_no_gap(read):
    text = "t,a\n2024-03-31T01:00+01:00,5\n2024-03-31T03:00+02:00,3\n2024-03-31T04:00+02:00,7\n"
    assert read(text) == column(5, 3, 7)


def test_jitter_is_no_gap(read):
    assert read("time,a\n0,5\n60.4,3\n119.8,7\n240.1,2\n", gaps="zero") == column(5, 3, 7, 0, 2)


GAP = minutes((0, 4), (1, 2), (4, 8), (5, 1))
REPEAT = minutes((0, 4), (1, 2), (1, 8), (2, 1))
BLANK = "a,b\n4,1\n,3\n8,1\n"
RAMP = "a,b\n0,5\n1,3\n2,7\n3,2\n"
DAYS = "day,a\n01/02/2024,5\n02/02/2024,3\n03/02/2024,7\n"


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (GAP, "gap before row 4", {"gaps": "zero"}, column(4, 2, 0, 0, 8, 1)),
        (GAP, "2 here, 2 in all", {"gaps": "previous"}, column(4, 2, 2, 2, 8, 1)),
        (GAP, "follows row 3", {"gaps": "interpolate"}, column(4, 2, 4, 6, 8, 1)),
        (GAP, "10:04:00", {"gaps": "skip"}, column(4, 2, 8, 1)),
        ("slot,a\n1,5\n2,3\n4,7\n5,1\n", "row 4", {"gaps": "zero"}, column(5, 3, 0, 7, 1)),
        (minutes((0, 4), (2, 1), (4, 2), (7, 3)), "uneven", {"gaps": "skip"}, column(4, 1, 2, 3)),
        (REPEAT, "repeated: row 4", {"repeats": "sum"}, column(4, 10, 1)),
        (REPEAT, "that of row 3", {"repeats": "mean"}, column(4, 5, 1)),
        (REPEAT, "repeated", {"repeats": "first"}, column(4, 2, 1)),
        (REPEAT, "repeated", {"repeats": "last"}, column(4, 8, 1)),
        (minutes((0, 4), (2, 1), (1, 8)), "row 4", {"reversals": "sort"}, column(4, 8, 1)),
        (BLANK, "Row 3, column 'a' is empty", {"blanks": "zero"}, [[4, 1], [0, 3], [8, 1]]),
        (BLANK, "empty", {"blanks": "previous"}, [[4, 1], [4, 3], [8, 1]]),
        (BLANK, "empty", {"blanks": "interpolate"}, [[4, 1], [6, 3], [8, 1]]),
        ("a,b\n4,1\n,\n8,1\n", "Row 3", {"blanks": "skip"}, [[4, 1], [8, 1]]),
        ("a\n4\n\n8\n", "Row 3", {"blanks": "zero"}, column(4, 0, 8)),
        ('a\n""\n4\n8\n', "Row 2", {"blanks": "zero"}, column(0, 4, 8)),
        ("NA\n4\n8\n", "Row 1", {"blanks": "zero"}, column(0, 4, 8)),
        ("a\n4\n−1\n8\n", "Row 3, column 'a' is neg", {"negatives": "zero"}, column(4, 0, 8)),
        ("a;b\n1.234;5\n", "1.234 or 1234", {"decimal": ","}, [[1234, 5]]),
        ("a;b\n1,234;5\n", "1.234 or 1234", {"decimal": ","}, [[1.234, 5]]),
        ("a,b\n1.234,5\n987,6\n", "1.234 or 1234", {"decimal": "."}, [[1.234, 5], [987, 6]]),
        ("a\n1,5\n2,25\n", "one number or several", {"delimiter": "none"}, column(1.5, 2.25)),
        ("Title\n1,5\n2,25\n", "one number or several", {"header": "none"}, [[1, 5], [2, 25]]),
        ("1 200\n2 300\n", "one number or several", {"delimiter": "none"}, column(1200, 2300)),
        ("0,1,2\n5,3,7\n", "header or data", {"header": "first_row"}, [[5, 3, 7]]),
        ("0,1,2\n5,3,7\n", "header or data", {"header": "none"}, [[0, 1, 2], [5, 3, 7]]),
        (DAYS, "2024-02-01 or 2024-01-02", {"date_order": "dmy"}, column(5, 3, 7)),
        (RAMP, "could be an index", {"time_column": "a"}, column(5, 3, 7, 2)),
        (RAMP, "could be an index", {"columns": ["a"]}, column(0, 1, 2, 3)),
        (RAMP[4:], "could be an index", {"columns": ["2"]}, column(5, 3, 7, 2)),
        ("n,b\n2,5\n7,3\n9,7\n", "an index", {"columns": ["n", "b"]}, [[2, 5], [7, 3], [9, 7]]),
        ("x,b\n1700000000,5\n1700000060,3\n", "or a time", {"time_column": "x"}, column(5, 3)),
        ("0,5\n300,3\n600,7\n", "or a time", {"time_column": "1"}, column(5, 3, 7)),
        ("d,b\n20240131,5\n20240201,3\n", "or a time", {"time_column": "d"}, column(5, 3)),
        ("12,05\n5,50\n", "one number or several", {"delimiter": "none"}, column(12.05, 5.5)),
    ],
)
def test_a_fault_is_named_with_the_setting_that_settles_it(read, text, message, options, expected):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        read(text)
    assert all(option in str(error.value) for option in options)
    assert read(text, **options) == expected


def test_cells_are_filled_in_order_of_time_from_sound_cells_only(read):
    text = minutes((3, 8), (1, ""), (0, 2), (2, -1))
    options = {"reversals": "sort", "blanks": "interpolate", "negatives": "previous"}
    assert read(text, **options) == column(2, 4, 2, 8)


def test_a_blank_beside_a_gap_is_interpolated_in_time(read):
    text = minutes((0, 0), (1, ""), (4, 8), (5, 1))
    assert read(text, blanks="interpolate", gaps="interpolate") == column(0, 2, 4, 6, 8, 1)


LOG = (
    "time,bytes,path\n2024-01-31 10:00:00.9,5,/a\n2024-01-31 10:00:01,3,/b\n"
    '2024-01-31 10:00:01,4,"two\nlines"\n2024-01-31 10:00:03.999999999,7,/a\n'
)


def test_a_log_is_counted_or_summed_in_bins_aligned_to_the_clock(read):
    assert read(LOG, bin="1s") == column(1, 2, 0, 1)
    assert read(LOG, bin="2 seconds", columns=["bytes"]) == column(12, 7)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ts\n1700000000.1\n1700000000.3\n1700000000.3\n", {}),
        ("ts\n1700000000100\n1700000000300\n1700000000399\n", {}),
        ("time_ms\n100\n300\n399\n", {}),
        ("x\n0.1\n0.3\n0.35\n", {"time_column": "x", "time_unit": "s"}),
        ("10:00:00.1\n10:00:00.3\n10:00:00.3\n", {}),
    ],
)
def test_times_fall_exactly_on_the_edges_of_bins(read, text, options):
    assert read(text, bin="100ms", **options) == column(1, 0, 2)


def test_binning_a_regular_series_does_not_hide_its_gap(read):
    text = minutes(*((minute, 3) for minute in range(12) if minute != 5))
    with pytest.raises(InputError, match="gap before row 7"):
        read(text, bin="4min", columns=["a"])
    assert read(text, bin="4min", columns=["a"], gaps="previous") == column(12, 12, 12)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows"),
        ("a,b\n", {}, "no rows"),
        ("a,b\n1,2\n3\n4,5\n", {}, "Row 3 has 1 cell"),
        ("a,b\n1\n3,2\n4,5\n", {}, "Row 2 has 1 cell"),
        ("a,b\n1,2\n1,200,3\n4,5\n", {}, "Row 3 has 3 cell"),
        ("a,b\n1,2,5\n3,4,5\n", {}, "header in row 1 has 2 cells"),
        ("a,b\n1,oops\n3,4\n5,6\n", {}, "Row 2, column 'b': 'oops'"),
        ("1,oops\n3,4\n5,6\n", {}, "Row 1, column '2': 'oops'"),
        ("a\n#DIV/0!\n1\n2\n", {}, "Row 2, column 'a'"),
        ("a\n1\ninf\n", {}, "'inf' is not a number"),
        ("a\n1\n1_0\n", {}, "'1_0' is not a number"),
        ("a\n1\n1e999\n", {}, "Row 3, column 'a' is too large"),
        ("a;b\n1.5;2\n1,5;2\n", {}, "'1,5' is not a number"),
        ("a\n3 ms\n2 s\n4 ms\n", {}, "give every cell the same unit"),
        ("a,b\n,1\n2,5\n", {"blanks": "previous"}, "no value before it"),
        ("a,b\n1,2\n", {"columns": ["c"]}, "Unknown column 'c'"),
        ("a,a\n1,2\n", {"columns": ["a"]}, "Several columns are named"),
        ("a,b\n1,2\n", {"columns": ["a", "a"]}, "twice"),
        ("a,b\n1,2\n", {"columns": []}, "must list names"),
        ("a,b\n1,2\n", {"gaps": "zeros"}, "Did you mean 'zero'"),
        ("a,b\n1,2\n", {"bin": "1s"}, "Set time_column"),
        ("time\n1\n5\n", {"bin": "1s"}, "Set time_unit"),
        ("time\n2024-01-31\n", {}, "no column of arrivals"),
        ("s,e,a\n2024-01-30,2024-01-31,1\n", {}, 'time_column = "s"'),
        ("t,a\n2024-02-28,1\n2024-02-29,1\n2024-02-30,1\n", {}, "Row 4, column 't'"),
        ("t,a\n2024-02-28,1\n2024-02-29,1\ntoday,1\n", {}, "'today' is not a date"),
        ("t,a\n2024-01-31 10:00,1\n2024-01-31 11:00+01:00,1\n", {}, "time zone"),
        (LOG + "2024-01-31 10:00:02,1,/a\n", {"bin": "1s"}, "backwards: row 7"),
        (LOG.replace("/b", '"/b').replace('"two\nlines"', "c"), {"bin": "1s"}, "Row 3 opens a"),
        (LOG, {"bin": "1s", "gaps": "previous"}, "does not apply"),
        (LOG, {"bin": "1m"}, "not a length of time"),
        (LOG, {"bin": "0s"}, "not a length of time"),
        (LOG, {"bin": "1ns"}, "The limits are"),
        ("slot,a\n1,5\n2,3\n3,1\n4,1\n999999999,7\n", {"gaps": "zero"}, "The limits are"),
        pytest.param("1," * 1001 + "1\n", {}, "1,000 columns", id="wide"),
        pytest.param("1\n" * 10_000_001, {}, "The limits are", id="long"),
    ],
)
def test_an_unusable_trace_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, **options)


FAULTS = Path(__file__).parents[1] / "faults"


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("site,b\nx,5\ny,3\n", "'site', which holds text"),
        ("b site\n5 north\n3 south\n", "'site', which holds text"),
        ("a,b\n,5\n,3\n", "'a', which is empty"),
    ],
)
def test_a_column_without_numbers_is_left_out_aloud(text, note, read):
    with pytest.warns(InputWarning, match=note):
        assert read(text) == column(5, 3)


def test_a_spaced_table_with_ids_reads_and_one_bad_cell_does_not(read):
    with pytest.warns(InputWarning, match="'cell'"):
        assert read_trace(FAULTS / "spaced_text_column.txt")[:2].tolist() == [[20, 3], [27, 4]]
    with pytest.raises(InputError, match="Row 3, column 'b'"):
        read("a,b\n5,7\n3,oops\n9,4\n")


@pytest.mark.parametrize("units", ["s,kB,MB/s", ",(jobs),[jobs]", "s,req/s,"])
def test_a_row_of_units_leaves_the_names_alone(units, read):
    text = f"time,east,west\n{units}\n0,5,7\n1,3,1\n2,9,4\n"
    assert read(text, columns=["west"]) == column(7, 1, 4)
    assert read(text) == [[5, 7], [3, 1], [9, 4]]


def test_binning_a_series_warns_of_counting_and_refuses_aliasing():
    path = FAULTS / "half_hourly.csv"
    with pytest.warns(InputWarning, match="`columns`"):
        assert set(read_trace(path, bin="1h").ravel()) == {2}
    assert set(read_trace(path, bin="1h", columns=["value"]).ravel()) == {200}
    for options in ({"bin": "45min"}, {"bin": "10min", "columns": ["value"]}):
        with pytest.raises(InputError, match="multiple of that step"):
            read_trace(path, **options)


def test_every_row_can_be_a_slot_across_a_clock_change(read):
    path = FAULTS / "clock_change.csv"
    assert_array_equal(read_trace(path, repeats="keep").ravel(), pd.read_csv(path)["value"])
    with pytest.raises(InputError, match='"keep"') as refusal:
        read_trace(path, gaps="skip")
    assert "gaps" not in str(refusal.value)
    with pytest.raises(InputError, match="uneven") as refusal:
        read(minutes(*((2 * m + (m > 9), 1) for m in range(15))), bin="4min", columns=["a"])
    assert "set bin" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("G,H,I\n1.5,2,0.9\n3,1,1.1\n2,4,1\n", {}, [[1.5, 2, 0.9], [3, 1, 1.1], [2, 4, 1]]),
        ("n,b\n9,5\n2,3\n7,7\n", {}, [[9, 5], [2, 3], [7, 7]]),
        ("price\n31.5\n-4.25\n12.5\n", {"negatives": "keep"}, column(31.5, -4.25, 12.5)),
        ("p\n-2\nNA\n4\n", {"negatives": "keep", "blanks": "interpolate"}, column(-2, 1, 4)),
        ("rtt\n86.4 ms\n7 ms\n12.25 ms\n", {}, column(86.4, 7, 12.25)),
        ("a;b\n86,4ms;-$2\n7 ms;$1,5\n", {"negatives": "keep"}, [[86.4, -2], [7, 1.5]]),
    ],
)
def test_ordinary_tables_read(text, options, expected, read):
    assert read(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a\n" + "3\n" * 10 + "30\n", column(*[3] * 10)),
        (minutes((0, 4), (1, 2), (2, 3)) + "Total,9\nAverage,3\n,\n", column(4, 2, 3)),
        (minutes((0, 4), (1, 2), (2, 3)) + ",9\n", column(4, 2, 3)),
    ],
)
def test_a_last_row_of_totals_is_left_out_with_a_warning(text, expected, read):
    with pytest.warns(InputWarning, match="sums up the rows above"):
        assert read(text) == expected
