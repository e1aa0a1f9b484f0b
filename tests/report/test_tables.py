"""The tables that go into a paper: their numbers, their limits and their notes."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from synthetic_results import flag, make_forecast_results, make_group, make_results

import dtcoco_jax as dtc
from dtcoco_jax.report import export_comparison
from dtcoco_jax.report.canvas import render
from dtcoco_jax.report.comparison import comparison_sections
from dtcoco_jax.report.evaluation import evaluation_sections
from dtcoco_jax.report.findings import best_section
from dtcoco_jax.report.forecasts import FORESIGHT, forecast_axes, foresight_text
from dtcoco_jax.report.latex_numbers import to_one_place
from dtcoco_jax.report.latex_text import latex_text
from dtcoco_jax.report.measures import measured
from dtcoco_jax.results import ADVICE, OVERLAP_NOTE, SEARCH_IN_DOUBT

SEEDS = [0, 1, 2, 3]


def rich_results(labels="ab", **axes):
    """The regret is 100 α + 10 τ + seed, and the backlog's limit rules out α above 1."""
    group = make_group(seed=SEEDS, **{"eta": [2.0, 4.0, 7.98765]} | axes)
    zero = 0 * group["status"]
    group["static_regret"] = zero + 100 * group.alpha + 10 * group.delay + group.seed
    group["dynamic_regret"] = zero + np.nan
    group["mean_backlog"] = zero + 1e4 * group.alpha + group.seed
    group["mean_disagreement"] = zero + group.delay / 8
    group.attrs["measures"] = "mean_disagreement"
    results = make_results({label: group.copy(deep=True) for label in labels})
    results.attrs |= {"limits": json.dumps({"mean_backlog": 2.5e4}), "overlapping_windows": 1}
    return results


def test_regrets_and_own_measures_come_from_the_runs_behind_each_row():
    results = rich_results(delay=[4, 1])
    results["b"] = flag(results["b"].to_dataset(), 1, delay=1)
    table, regrets, own, _ = measured(dtc.compare(results), results)
    assert (regrets, own) == (["static_regret"], ["mean_disagreement"])
    np.testing.assert_allclose(table["static_regret"], [142.5, 142.5, 112.5, np.nan])
    np.testing.assert_allclose(table["static_regret_interval"][0], 12.7062 / 2, 1e-5)
    np.testing.assert_allclose(table["mean_disagreement"], [0.5, 0.5, 0.125, np.nan])
    on_all_seeds = measured(dtc.best_step_sizes(results), results).table
    np.testing.assert_allclose(on_all_seeds["static_regret"], [141.5, 111.5, 141.5, np.nan])


def test_every_table_states_the_limits_and_that_windows_overlap(tmp_path):
    results = rich_results()
    table = dtc.compare(results)
    (compared,) = comparison_sections(results, table, 9)
    for section in (compared, best_section(results, dtc.best_step_sizes(results), 9)):
        assert "mean_backlog ≤ 25000" in " ".join(section.text) and OVERLAP_NOTE in section.text
        assert "mean backlog" in section.tables[0].headers
    assert compared.tables[-1].rows[0] == ["a", "1", "alpha=1 eta=7.99 gamma=1"]
    sheet, latex, step_sizes, measures = export_comparison(results, table, tmp_path)
    for wanted in (r"backlog~$\leq$~$25000$", latex_text(OVERLAP_NOTE), r"$112\,{\pm}\,6$"):
        assert wanted in latex.read_text()
    assert "$1$ & $7.99$ & $1$" in step_sizes.read_text() and "$0.1250$" in measures.read_text()
    assert "eta=7.98765" in pd.read_csv(sheet)["step_sizes"][0]


def test_latex_marks_a_search_in_doubt_and_gives_no_advice(tmp_path):
    results = rich_results(delay=1)
    table = dtc.compare(results)
    table["note"] = ["", "; ".join(["a fact", *ADVICE, SEARCH_IN_DOUBT])]
    table["search_in_doubt"] = [False, True]
    latex = export_comparison(results, table, tmp_path)[1].read_text()
    assert "a fact" in latex and latex_text(SEARCH_IN_DOUBT) in latex
    assert not any(latex_text(advice) in latex for advice in ADVICE)
    assert comparison_sections(results, table, 9)[0].tables[0].marked == [1]


def test_latex_shows_how_surely_a_limit_is_met_and_on_what(tmp_path):
    results = rich_results(delay=1)
    results.attrs["overlapping_windows"] = 0
    results.attrs["spec"] = '[scenario]\nload = { trace = "load.csv" }'
    table = dtc.compare(results, violation_limit=1)
    table = table.assign(worst_violation=[-19, -50], worst_violation_interval=40)
    latex = export_comparison(results, table, tmp_path)[1].read_text()
    assert r"$-19\,{\pm}\,40$\rlap" in latex and r"$-50\,{\pm}\,40$ &" in latex
    assert "2 held-out windows" in latex and "seed" not in latex
    table.attrs["overlapping_windows"] = True
    assert "held-out" not in export_comparison(results, table, tmp_path)[1].read_text()


def test_a_limited_measure_is_drawn_once():
    results = rich_results(delay=[1, 4], alpha=1.0, eta=8.0)
    results.attrs["limits"] = json.dumps({"mean_disagreement": 1})
    sections = evaluation_sections(results, dtc.compare(results))
    drawn = [panel.draw.keywords["measure"] for section in sections for panel in section.panels]
    assert drawn.count("mean_disagreement") == 1


@pytest.mark.parametrize(
    ("means", "half_widths", "expected"),
    [
        ([129.34, -5.56, 1e3], [1.2, 0.01, 12], ["129.3 1.2", "-5.6 0.1", "1000.0 12.0"]),
        ([1.5, 2.5, 3e9], [0.4, 0.4, 9e9], ["1.5 0.4", "2.5 0.4", "3.0 9.0 10 9"]),
        ([50, 60, 0.002], [4, 4, 0.0005], ["50 4", "60 4", "2.0 0.5 10 -3"]),
        ([-0.01, 7, np.nan], [0.5, 0.5, np.nan], ["0.0 0.5", "7.0 0.5", ""]),
    ],
)
def test_a_column_has_one_precision_that_hides_no_clear_sign(means, half_widths, expected):
    texts = to_one_place(means, half_widths, 4).texts
    visible = [re.sub(r"\\phantom\{0+\}", "", text) for text in texts]
    assert [" ".join(re.findall(r"-?[\d.]+", text)) for text in visible] == expected


def test_only_a_lag_below_the_delay_is_called_foresight():
    results = make_forecast_results(forecast_lag=[0, 1, 4], values=[0.0])
    table = measured(dtc.compare(results), results).table
    noted = table[table["note"].str.contains(FORESIGHT)]
    assert set(noted["algorithm"]) == {"ahead"}
    assert set(zip(noted["forecast_lag"], noted["delay"], strict=True)) == {(0, 1), (0, 4), (1, 4)}
    assert foresight_text(results)[0].endswith("lag 0 at delay 1 or 4; lag 1 at delay 4.")
    assert foresight_text(make_forecast_results(forecast_lag=4)) == []


def test_a_setting_that_changes_the_input_is_not_taken_for_the_forecasts():
    results = make_forecast_results("noise", load=[1, 2], unused=[1, 2], alpha=3.0, eta=8.0)
    for node in results.children.values():
        for name in ("mean_cost", "mean_forecast_gradient_error"):
            node[name] = node[name] * node["load"]
    assert forecast_axes(results) == ["noise"]


def test_the_evaluation_has_each_measure_against_each_setting():
    results = rich_results(load=[1, 2], alpha=1.0, eta=8.0)
    sections = evaluation_sections(results, dtc.compare(results))
    drawn = [panel.draw.keywords for section in sections for panel in section.panels]
    pairs = {(each.get("axis"), each["measure"]) for each in drawn}
    measures = ("mean_cost", "worst_violation", "mean_backlog")
    assert pairs >= {(axis, name) for axis in ("delay", "load") for name in measures}
    assert pairs >= {("load", "static_regret"), (None, "cost_curve")}


def has_ieeetran():
    return shutil.which("kpsewhich") and not (
        subprocess.run(["kpsewhich", "IEEEtran.cls", "ptmr7t.tfm"], capture_output=True).returncode
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", ["journal", "onecolumn,12pt"])
def test_tables_and_a_figure_fit_ieeetran(tmp_path, options):
    if not has_ieeetran():
        pytest.skip("it needs IEEEtran and its fonts")
    results = rich_results(["drift_plus_penalty", "A Label With Many Capitals", "x" * 9])
    results["x" * 9]["mean_cost"] = results["x" * 9]["mean_cost"] * 1e9
    table = dtc.compare(results)
    _, *tables = export_comparison(results, table, tmp_path)
    render(comparison_sections(results, table, 9)[0].panels[0], [tmp_path / "figure.pdf"])
    page = [rf"\documentclass[{options}]{{IEEEtran}}\usepackage{{graphicx}}\begin{{document}}"]
    page += [rf"\begin{{table}}\input{{{path.stem}}}\end{{table}}" for path in tables]
    page += [r"\begin{figure}\includegraphics{figure}\end{figure}Text\end{document}"]
    (tmp_path / "page.tex").write_text("\n".join(page))
    command = ["pdflatex", "-halt-on-error", "-draftmode", "page"]
    assert "Overfull" not in subprocess.check_output(command, cwd=tmp_path, text=True)


def test_one_figure_sets_the_graphs_disagreements_side_by_side():
    results = rich_results("a", graph=["ring", "complete"], alpha=1.0, eta=8.0)
    group = results["a"]
    group["disagreement_curve"] = group["mean_disagreement"] / group["slot"]
    curves = evaluation_sections(results, dtc.compare(results))[0]
    curves.panels[-1].draw(ax := Figure().add_subplot())
    np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines], [1 / 800, 1 / 200] * 2)
    assert ax.get_yscale() == "log"
