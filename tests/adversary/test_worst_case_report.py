from dataclasses import replace

import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.adversary import WorstCase
from dtcoco_jax.adversary.cases import stored_problem
from dtcoco_jax.report import write_worst_case_report


@pytest.mark.slow
def test_it_gives_the_ratio_the_shares_and_any_counterexample_first(tmp_path):
    def page_of(case):
        return write_worst_case_report([case], tmp_path).read_text("utf-8")

    problem = stored_problem(dict.fromkeys(("price", "offset", "slope"), np.ones(64, np.float32)))
    terms = {"gradient": 2.0, "radius": 6.0}
    found = (6.0, terms, {"D": 1.0, "R": 1.0}, np.array([0.1, 0.75]))
    case = WorstCase("static_regret", 4, problem, dtc.DTCOCO(2.0, 1.0), *found)
    page = page_of(case)
    assert "<td>0.75</td><td>6</td><td>8</td>" in page and "25.0%" in page
    assert page.count("<img") == 3 and "Counterexample" not in page

    page = page_of(replace(case, terms={}))
    assert page.count("<img") == 1 and "does not cover" in page and "Terms" not in page

    page = page_of(replace(case, terms={"gradient": 5.0}, has_own_bound=True))
    assert page.index("Counterexamples") < page.index("Worst cases found")
    assert "Theorem 5" not in page and "D²T" not in page
    assert not replace(case, value=8.001).is_counterexample
    assert not replace(case, value=9.0, gap=1.0).is_counterexample
