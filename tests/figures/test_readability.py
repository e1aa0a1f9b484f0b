"""What a reviewer asks of a figure: rows, one notation, and no series that hides the others."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import rc_context
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from synthetic_results import make_forecast_results, make_group, make_results

import dtcoco_jax as dtc
from dtcoco_jax import figures
from dtcoco_jax.figures.style import label_ticks, plain_ticks

SEEDS = [0, 1, 2, 3]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks(axis):
    texts = (label.get_text() for label in axis.get_ticklabels())
    as_typed = {0x2212: "-", 0xD7: "x"}
    return " ".join(text.translate(as_typed) for text in texts if text)


def with_costs(changes, **axes):
    by_label = {}
    for label, change in changes.items():
        group = make_group(seed=SEEDS, alpha=3.0, eta=8.0, **axes)
        for name in ("mean_cost", "cost_curve"):
            group[name] = group[name] + change
        by_label[label] = group
    return make_results(by_label)


def test_one_delay_gives_each_algorithm_a_row():
    results = with_costs({"dtc_oco": 0, "mine": 2, "coldq": -1}, delay=5)
    differences, costs = Figure().subplots(2)
    figures.plot_comparison(dtc.compare(results), differences)
    figures.plot_against(results, costs)
    for ax, first in ((differences, 0), (costs, 106.5)):
        assert ticks(ax.yaxis) == "DTC-OCO mine COLDQ"
        points = [line.get_xydata()[0] for line in ax.lines[:3]]
        np.testing.assert_allclose(points, [(first, 0), (first + 2, 1), (first - 1, 2)])


@pytest.mark.parametrize(
    ("scale", "limits", "expected"),
    [
        ("linear", (0, 1.6e7), "0 5x10⁶ 1x10⁷ 1.5x10⁷"),
        ("linear", (0, 9e5), "0 200000 400000 600000 800000"),
        ("linear", (-0.31, 0.21), "-0.3 -0.2 -0.1 0 0.1 0.2"),
        ("linear", (1000.05, 1000.45), "1000.1 1000.2 1000.3 1000.4"),
        ("log", (5e-6, 0.2), "10⁻⁵ 10⁻⁴ 10⁻³ 10⁻² 10⁻¹"),
    ],
)
def test_an_axis_has_one_notation(ax, scale, limits, expected):
    ax.set(yscale=scale, ylim=limits)
    plain_ticks(ax.yaxis)
    assert ticks(ax.yaxis) == expected


def test_swept_values_have_one_notation_also_in_a_font_with_no_raised_digits(ax):
    with rc_context({"font.family": "cmss10"}):
        label_ticks(ax.xaxis, range(3), [3e-5, 0.002, 1.0])
    assert ticks(ax.xaxis) == "3e-5 2e-3 1e0"


@pytest.mark.parametrize("plot", [figures.plot_curves, figures.plot_against])
def test_one_seed_that_blows_up_leaves_the_scale_and_the_legend_says_so(ax, plot):
    blown = xr.DataArray([0, 0, 0, 4e9], coords={"seed": SEEDS})
    results = with_costs({"a": 0, "b": 9, "c": blown})
    plot(results, ax, where={"delay": 1} if plot is figures.plot_curves else None)
    low, high = ax.get_ylim()
    rest = np.array([line.get_ydata() for line in ax.lines[:2]])
    assert low < rest.min() and rest.max() < high and np.ptp(rest) > (high - low) / 2
    assert legend(ax)[:2] == ["a", "b"] and "10⁹" in legend(ax)[2]


def test_the_best_point_of_a_series_that_blows_up_elsewhere_stays_in_view(ax):
    blown = xr.DataArray([-50, 1e9], coords={"delay": [1, 4]})
    figures.plot_against(with_costs({"a": 0, "b": 9, "c": blown}), ax)
    assert ax.get_ylim()[0] < 52.5 and ax.get_ylim()[1] < 200


@pytest.mark.parametrize(("gap", "kind"), [(0.1, LineCollection), (50, PolyCollection)])
def test_bars_replace_three_bands_that_overlap(ax, gap, kind):
    figures.plot_curves(with_costs({"a": 0, "b": gap, "c": 2 * gap}, delay=1), ax)
    assert isinstance(ax.collections[0], kind)


def test_a_step_size_as_a_table_prints_it_selects_its_value(ax):
    results = make_results({"a": make_group(eta=[1.0, 3.16228])})
    figures.plot_against(results, ax, "alpha", "worst_violation", where={"eta": 3.16, "delay": 1})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 / 3.16228)


@pytest.mark.parametrize(
    ("axis", "x_measure", "end"),
    [("forecast_error", None, 1), ("noise", "mean_forecast_gradient_error", 5)],
)
def test_an_algorithm_with_no_forecast_is_a_level_line_across(ax, axis, x_measure, end):
    results = make_forecast_results(axis, values=(1.0, 0.0, 0.5), delay=4)
    figures.plot_against(results, ax, axis, choice=dtc.compare(results), x_measure=x_measure)
    plain, ahead = (line.get_xydata() for line in ax.lines[:2])
    np.testing.assert_allclose(plain[[0, -1]], [(0, 106.5), (end, 106.5)])
    np.testing.assert_allclose(ahead, [(0, 104.5), (end / 2, 108.5), (end, 112.5)])
    assert legend(ax) == ["plain (no forecast)", "ahead"]
