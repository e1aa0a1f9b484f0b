"""What a page, a table or a figure says must be true of its data."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from rich.console import Console
from synthetic_results import flag, make_group, make_results

import dtcoco_jax as dtc
from dtcoco_jax.report import export_comparison, export_csv, print_summary, print_tuning
from dtcoco_jax.report.latex_text import latex_text
from dtcoco_jax.report.panels import figure_sections
from dtcoco_jax.results import Evidence, Limit, measured_row, paired
from dtcoco_jax.tuning import Tuned

SEEDS = [0, 1, 2, 3]


def printed(show, content):
    console = Console(file=io.StringIO(), width=500)
    show(content, console)
    return console.file.getvalue()


def drawn(plot, *arguments, **options):
    ax = Figure().add_subplot()
    plot(arguments[0], ax, *arguments[1:], **options)
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_one_input_shows_no_interval_in_the_terminal_the_figures_or_latex(tmp_path):
    group = make_group(seed=SEEDS).assign_attrs(same_input=1)
    group["mean_cost"] -= group["seed"]
    results = make_results({"a": group, "b": group})
    export_comparison(results, dtc.compare(results), tmp_path)
    sections = figure_sections(results, Evidence.SAME_INPUT)
    for text in (
        printed(print_summary, results),
        printed(print_summary, make_results({"a": group})),
        (tmp_path / "comparison.tex").read_text(),
    ):
        assert "same input" in text and "no verdict" in text
        assert not any(claim in text for claim in ("±", r"\pm", "95", "others measure"))
    assert "95%" not in str([section.text for section in sections])


@pytest.mark.parametrize(
    ("costs", "same_input", "is_unseen", "has_interval"),
    [
        ([1, 2], False, True, True),
        ([1, 2], True, False, True),
        ([1, 1], True, False, False),
        ([1, 1], False, False, False),
        ([1], False, True, False),
        ([1], True, False, False),
    ],
)
def test_tuning_is_called_held_out_only_on_other_input(costs, same_input, is_unseen, has_interval):
    by_seed = {"mean_cost": costs, "worst_violation": np.zeros(len(costs))}
    row = {"algorithm": "a", "delay": 1, "step_sizes": {"eta": 1.0}, "note": ""}
    row |= measured_row(by_seed, Limit(1), same_input)
    seeds = SEEDS[: len(costs)]
    comparison = paired({"a": {1: row | {"costs": costs}}}, "a", [9], seeds, same_input=same_input)
    table = pd.DataFrame([row | {"setting": "tuned"}])
    tuned = Tuned(table, pd.DataFrame(), {}, 1.0, [9], seeds, "", "", {}, comparison=comparison)
    text = printed(print_tuning, tuned)
    assert ("held-out" in text) == is_unseen
    assert ("±" in text) == has_interval
    ax = drawn(dtc.figures.plot_tuned_against_rule, tuned)
    assert ax.get_ylabel() == ("Held-out mean cost" if is_unseen else "Mean cost")
    assert legend(ax) == ["tuned"]


def test_a_varying_delay_is_a_mean_with_its_model(tmp_path):
    results = make_results({label: make_group(seed=SEEDS) for label in "ab"})
    results.attrs["spec"] = '[delay_model]\nname = "geometric"'
    table = dtc.compare(results)
    assert "mean delay (geometric)" in printed(print_summary, results)
    for ax in (drawn(dtc.figures.plot_against, results), drawn(dtc.figures.plot_comparison, table)):
        assert ax.get_xlabel() == "Mean delay τ (slots, geometric)"
    curves = drawn(dtc.figures.plot_curves, results, where={"delay": 4})
    assert curves.get_title() == "mean τ = 4 (geometric)"
    assert "mean delay = 1 (geometric)" in figure_sections(results)[0].panels[0].caption
    sheet, latex, _ = export_comparison(results, table, tmp_path)
    assert r"mean $\tau$\,=\,4 (geometric)" in latex.read_text()
    export_csv(results, tmp_path / "results.csv")
    for path in (sheet, tmp_path / "results.csv"):
        assert set(pd.read_csv(path)["delay_model"]) == {"geometric"}


@pytest.mark.parametrize(
    ("constraints", "worst", "last_value", "claims_met"),
    [
        (2, 0.5, 0.5, True),
        (2, None, -1 / 3, False),
        (2, np.nan, -1 / 3, False),
        (1, None, -1 / 3, True),
    ],
)
def test_only_the_worst_constraint_shows_that_all_are_met(
    constraints, worst, last_value, claims_met
):
    group = make_group(delay=1).assign_coords(constraint=np.arange(constraints))
    if worst is not None:
        group["worst_violation_curve"] = 0 * group["violation_curve"] + worst
    _, panel = figure_sections(make_results({"a": group}))[0].panels
    panel.draw(ax := Figure().add_subplot())
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(last_value)
    assert ("has met" in panel.caption) == claims_met


def test_a_cell_that_other_seeds_chose_is_not_called_least_violating():
    group = make_group(seed=SEEDS, delay=1)
    group["worst_violation"].loc[{"seed": [2, 3], "alpha": 3, "eta": 8}] = 5
    results = make_results({"a": group})
    ax = drawn(dtc.figures.plot_heat_map, results, choice=dtc.compare(results))
    assert legend(ax)[-1] == "chosen, over the limit"
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [(2, 2)])


def test_figures_tell_a_point_that_is_barely_over_the_limit():
    group = make_group(seed=SEEDS, delay=[1, 2, 3], alpha=1.0, eta=8.0)
    group["worst_violation"].values[:] = np.add.outer([-0.2, 0.2, -0.1, 0.1], [0.5, 1.1, 2])
    results = make_results({"a": group})
    for ax in (
        drawn(dtc.figures.plot_against, results),
        drawn(dtc.figures.plot_comparison, dtc.compare(results)),
    ):
        _, clearly, perhaps = ax.lines[:3]
        assert (list(clearly.get_xdata()), list(perhaps.get_xdata())) == ([3], [2])
        assert legend(ax)[1:] == ["over the limit", "perhaps over the limit"]
    names = legend(drawn(dtc.figures.plot_curves, results))
    assert names == ["τ = 1", "τ = 2 (perhaps over the limit)", "τ = 3 (over the limit)"]


def test_a_row_with_no_result_is_not_marked_as_over_the_limit(tmp_path):
    results = make_results({"a": make_group(), "b": flag(make_group(), 1)})
    _, latex, _ = export_comparison(results, dtc.compare(results), tmp_path)
    assert "over the limit" not in latex.read_text()


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("λΔ\N{GREEK CAPITAL LETTER ALPHA}\N{MICRO SIGN}", r"$\lambda$$\Delta$A$\mu$"),
        ("éíßç", r"\'{e}\'{\i}\ss{}\c{c}"),
        ("e\u0301 η\u0302", r"\'{e} $\hat{\eta}$"),
        ("x²≤y₁", r"x\textsuperscript{2}$\leq$y\textsubscript{1}"),
        ("\N{FULLWIDTH PERCENT SIGN}\N{FULLWIDTH REVERSE SOLIDUS}", r"\%\textbackslash{}"),
        ("遅", r"{[}U+9045]\hspace{0pt}"),
    ],
)
def test_any_label_becomes_plain_latex(text, latex):
    assert latex_text(text) == latex


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_pdflatex_sets_every_character(tmp_path):
    results = make_results({label: make_group(größe=["β", "遅延"]) for label in ("α", "Ж")})
    _, table, _ = export_comparison(results, dtc.compare(results), tmp_path)
    codes = [*range(0x2300), *range(0xFB00, 0x10000), *range(0x1D400, 0x1D800)]
    lines = [latex_text(f"{chr(code)} {chr(code)}\u0302") + r"\par" for code in codes]
    page = [
        r"\documentclass{article}\begin{document}",
        table.read_text(),
        *lines,
        r"\end{document}",
    ]
    (tmp_path / "page.tex").write_text("\n".join(page), "ascii")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "page"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "Missing character" not in (tmp_path / "page.log").read_text("latin-1")
