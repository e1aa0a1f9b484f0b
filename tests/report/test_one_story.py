"""A report's table, figures and exports rest on one choice of step sizes and one set of seeds."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dtcoco_jax as dtc
from dtcoco_jax.report import export_comparison, export_csv

SPEC = {"horizon": 60, "seeds": 4, "delay": [1, 4], "regret": False, "violation_limit": 9}
SPEC |= {"scenario": {"name": "tracking"}}
SPEC["algorithm"] = {
    "dtc_oco": {"alpha": [2, 5, 9], "descent_steps": [0, 2]},
    "a_&_b": {"name": "dtc_oco"},
}


@pytest.fixture(scope="module")
def results():
    return dtc.sweep(SPEC)


@pytest.mark.slow
def test_a_swept_option_equals_the_plain_runs(results):
    for steps in (0, 2):
        where = {"seed": 1, "delay": 4, "alpha": 5, "descent_steps": steps}
        plain = dtc.replay(SPEC, "dtc_oco", **where).losses.mean()
        np.testing.assert_allclose(results["dtc_oco"]["mean_cost"].sel(where), plain, 1e-5)
    assert "descent_steps" in dtc.best_step_sizes(results)["step_sizes"][0]


@pytest.mark.slow
def test_figures_and_the_export_follow_the_table(results, tmp_path):
    results = results.copy(deep=True)
    # The dearest cell now wins on the choosing seeds, but not over all of them.
    costs = results["dtc_oco"]["mean_cost"]
    costs.loc[{"seed": [0, 1], "alpha": 9, "descent_steps": 0}] = 0
    costs.loc[{"seed": [2, 3], "alpha": 9, "descent_steps": 0}] = 50
    table = dtc.compare(results)
    assert table["mean_cost"][0] == 50 and "--widen" in table["note"][0]
    dtc.figures.plot_against(
        results, ax := Figure().add_subplot(), algorithm="dtc_oco", choice=table
    )
    assert ax.lines[0].get_ydata().tolist() == [50, 50]
    dtc.figures.plot_curves(results, ax := Figure().add_subplot(), where={"delay": 1}, choice=table)
    wanted = results["dtc_oco"]["cost_curve"].sel(seed=[2, 3], delay=1, alpha=9, descent_steps=0)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), wanted.mean("seed"), 1e-6)
    export_csv(results, tmp_path / "all.csv", table)
    means = (
        pd.read_csv(tmp_path / "all.csv")
        .query("compared")
        .groupby(["delay", "algorithm"], sort=False)
    )
    np.testing.assert_allclose(sorted(means["mean_cost"].mean()), sorted(table["mean_cost"]), 1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_the_latex_table_fits_an_ieee_column(results, tmp_path):
    export_comparison(results, dtc.compare(results), tmp_path)
    (tmp_path / "page.tex").write_text(
        r"\documentclass{article}\begin{document}\begin{minipage}{252pt}\noindent"
        r"\input{comparison}\end{minipage}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "page"]
    assert "Overfull" not in subprocess.check_output(command, cwd=tmp_path, text=True)
