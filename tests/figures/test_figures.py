import io
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from synthetic_results import add_bounds, flag, make_group, make_results

from dtcoco_jax import InputError, figures
from dtcoco_jax.figures.heat_map import cell_position


@pytest.fixture
def ax():
    return Figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_are_seed_means_at_the_best_step_sizes(ax):
    figures.plot_curves(make_results(), ax)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [(25, 420), (50, 210), (100, 105)])
    assert legend(ax) == ["τ = 1", "τ = 4"]


def test_cost_against_delay_sorts_the_axis_and_marks_what_is_over_the_limit(ax):
    group = make_group(delay=[4, 1, 2])
    group["worst_violation"].loc[{"delay": 2}] = 5
    figures.plot_against(make_results({"a": group}), ax)
    line, hollow = ax.lines[:2]
    np.testing.assert_allclose(line.get_xydata(), [(1, 102), (2, 103), (4, 105)])
    np.testing.assert_allclose(hollow.get_xydata(), [(2, 103)])
    assert ax.get_ylabel() == "Mean cost (mW)"


def test_a_step_size_of_zero_stays_on_a_log_axis(ax):
    results = make_results({"a": make_group(alpha=[0.0, 1.0, 31.0, 1023.0])})
    figures.plot_against(results, ax, "alpha", where={"delay": 1})
    assert ax.get_xscale() == "symlog"
    assert ax.get_xlim()[0] < 0
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [106, 103, 111, 166])


@pytest.mark.parametrize(
    "names",
    [
        ["as tuned", "τ/2", "2τ", "T/2", "2T"],
        ["weekday", "weekend", "holiday", "heat wave", "power cut in the east", "flood"],
        [f"site {n}" for n in range(25)],
    ],
)
def test_every_name_on_an_axis_is_drawn_and_covers_nothing(names):
    ax = Figure((3.5, 3.5), layout="constrained").add_subplot()
    results = make_results({"a": make_group(pattern=names)})
    figures.plot_against(results, ax, "pattern", where={"delay": 1})
    ax.figure.draw_without_rendering()
    labels = ax.get_xticklabels()
    assert sorted(" ".join(label.get_text().split()) for label in labels) == sorted(names)
    boxes = [each.get_window_extent() for each in (*labels, ax.xaxis.label, ax.get_legend())]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_benchmark_is_drawn_only_where_it_serves_every_series():
    group = make_group(pattern=["iid", "periodic"])
    group["dynamic_benchmark_cost"] = (("pattern", "seed"), [[1.0, 2, 3], [4, 5, 6]])
    both, one = Figure().subplots(2)
    figures.plot_against(make_results({"a": group}), both)
    figures.plot_against(make_results({"a": group}), one, where={"pattern": "periodic"})
    assert "dynamic benchmark" not in legend(both)
    np.testing.assert_allclose(one.lines[-1].get_ydata(), [5, 5])


def test_frontier_holds_only_unbeaten_step_sizes(ax):
    figures.plot_frontier(make_results(), ax, where={"delay": 1})
    expected = [(1 / 32, 106), (1 / 16, 103), (1 / 8, 102)]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)


def test_heat_map_puts_every_mark_on_its_cell(ax):
    group = make_group(eta=[32.0, 2.0, 4.0, 8.0, 16.0])
    group = flag(flag(group, 1, alpha=7, eta=32, seed=0), -1, alpha=0, eta=32)
    figures.plot_heat_map(make_results({"a": group}, limit=0.2), ax, where={"delay": 4})

    cells = ax.collections[0].get_array()
    assert cells[2, 2] == 105
    assert cells[0, 0] == 113
    over, flagged, missing = (patch.get_path().get_extents().extents for patch in ax.patches)
    np.testing.assert_allclose(over, [-0.5, -0.5, 3.5, 1.5])
    np.testing.assert_allclose(flagged, [2.5, 3.5, 3.5, 4.5])
    np.testing.assert_allclose(missing, [-0.5, 3.5, 0.5, 4.5])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [(2, 2)])
    (arrows,) = (one for one in ax.collections if isinstance(one, Quiver))
    np.testing.assert_array_equal(np.sign(arrows.U), np.sign(2 - arrows.X))
    np.testing.assert_array_equal(np.sign(arrows.V), np.sign(2 - arrows.Y))


def test_the_condition_is_a_slope_over_gamma_and_eta(ax):
    group = make_group(alpha=1.0, gamma=[0.5, 1.0, 2.0])
    figures.plot_heat_map(make_results({"a": group}), ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [(0, 0), (1, 2), (2, 4)], atol=1e-12)
    assert ax.get_title() == "a, τ = 1"


def test_positions_between_cells_follow_the_grids_spacing():
    between = cell_position(np.array([0.0, 1, 100]), np.array([0.5, 10, 1e4]))
    np.testing.assert_allclose(between, [0.5, 1.5, 3])
    np.testing.assert_allclose(cell_position(np.array([1.0, 3, 5]), np.array([2.0])), 0.5)


def test_tightness_says_what_it_cannot_draw(ax):
    figures.plot_tightness(make_results({"a": add_bounds(make_group(), "D")}), ax)
    assert {tuple(point) for point in ax.lines[0].get_xydata()} == {(400, 100), (400, 25)}
    assert legend(ax)[0] == "Static regret, Theorem 5 (estimate)"
    assert "54 of 54 runs ≤ 0" in " ".join(legend(ax)[1].split())


def test_no_bound_is_drawn_where_its_conditions_fail():
    results = make_results({"a": add_bounds(make_group(eta=2.0))})
    scatter, growth, shares = Figure().subplots(3)
    figures.plot_tightness(results, scatter)
    figures.plot_bound_growth(results, growth, axis="delay")
    figures.plot_term_shares(results, shares)
    assert legend(scatter)[0].endswith("not applicable")
    assert np.isnan(growth.lines[0].get_ydata()).all()
    assert [text.get_text() for text in shares.texts] == ["not applicable"] * 2


def test_growth_and_shares_use_step_sizes_that_have_a_bound():
    results = make_results({"a": add_bounds(make_group(horizon=[10, 100]))})
    growth, shares = Figure().subplots(2)
    figures.plot_bound_growth(results, growth, where={"delay": 4})
    figures.plot_term_shares(results, shares, "static_regret")
    np.testing.assert_allclose([n.get_ydata() for n in growth.lines[:2]], [(40, 400), (2.5, 25)])
    assert (growth.get_xscale(), growth.get_yscale()) == ("log", "log")
    heights = [bars.get_paths()[0].get_extents().height for bars in shares.collections]
    np.testing.assert_allclose(heights, [0.25, 0.75])


def test_labels_are_never_read_as_mathematics(ax):
    labels = ["_hidden", r"$\broken{$", "遅延\x07", r"a\$b$c$"]
    figures.plot_against(make_results({label: make_group() for label in labels}), ax)
    ax.figure.savefig(io.BytesIO(), format="png")
    assert legend(ax)[:2] == ["_hidden", r"\$\broken{\$"]


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (figures.plot_curves, {"where": {"dealy": 1}}, "Did you mean 'delay'"),
        (figures.plot_curves, {"where": {"delay": 3}}, "Its values are: 1, 4"),
        (figures.plot_curves, {"where": {"gamma": 3}}, "Its values are: 1"),
        (figures.plot_curves, {"measure": "mean_cost"}, "cost_curve"),
        (figures.plot_against, {"algorithm": "dtc"}, "dtc_oco"),
        (figures.plot_heat_map, {"where": {"eta": 8}}, "two different swept step sizes"),
        (figures.plot_tightness, {}, "regret = true"),
    ],
)
def test_bad_arguments_name_the_fix(ax, plot, arguments, message):
    with pytest.raises(InputError, match=message):
        plot(make_results(), ax, **arguments)
