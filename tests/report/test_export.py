import csv

import numpy as np
import pandas as pd
from synthetic_results import add_bounds, flag, make_group, make_results

from dtcoco_jax.report import export
from dtcoco_jax.report.export import export_csv


def test_each_run_is_one_row_that_reads_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_ROWS_AT_ONCE", 7)
    first = flag(make_group(), 1, alpha=0, eta=2)
    first["mean_violation"] = first["mean_violation"].astype(np.float32)
    second = make_group(alpha=3.0, eta=8.0).rename(gamma="V")
    export_csv(make_results({"first": first, "second": second}), tmp_path / "results.csv")

    text = pd.read_csv(tmp_path / "results.csv", dtype=object)
    table = text.astype(dict.fromkeys(text.columns[1:], float))
    assert table["algorithm"].value_counts().to_dict() == {"first": 120, "second": 6}
    assert table["V"].notna().sum() == 6
    assert "cost_curve" not in table
    read = table[table.algorithm == "first"].set_index(list(first.status.dims)).to_xarray()
    for name in ("status", "mean_cost", "mean_violation"):
        np.testing.assert_array_equal(read[name], first[name])


def test_text_cannot_become_a_formula_and_negative_numbers_stay_numbers(tmp_path):
    group = make_group(**{"@setting": ["-2+3", " =1", 'a,"b"\nc']}, alpha=1.0, eta=2.0)
    export_csv(make_results({"=cmd()": group}), tmp_path / "results.csv")
    with (tmp_path / "results.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["algorithm"] for row in rows} == {"'=cmd()"}
    assert {row["'@setting"] for row in rows} == {"'-2+3", "' =1", 'a,"b"\nc'}
    assert {float(row["mean_violation"]) for row in rows} == {-1 / 3}


def test_estimates_stay_marked(tmp_path):
    export_csv(make_results({"a": add_bounds(make_group(), "D")}), tmp_path / "results.csv")
    assert "static_regret_bound" in pd.read_csv(tmp_path / "results.csv")["estimated"][0].split()
