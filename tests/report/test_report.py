import base64
import io
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from rich.console import Console
from synthetic_results import add_bounds, flag, make_group, make_results

from dtcoco_jax.report.canvas import file_stem
from dtcoco_jax.report.page import write_report
from dtcoco_jax.report.panels import MOST_PANELS, figure_sections
from dtcoco_jax.report.tuning import print_tuning, write_tuning_report
from dtcoco_jax.tuning import Tuned

AWKWARD = "<b id=x>$\\x{$ 遅延 ..\x01"


def pictures(page):
    """Each figure as parsed XML, which a browser needs it to be."""
    found = re.findall(r'base64,([^"]+)"', page)
    return [ElementTree.fromstring(base64.b64decode(data)) for data in found]


def page_for(results, folder):
    return write_report(results, folder, figure_files=False).read_text("utf-8")


def test_one_run_makes_a_report_with_figure_files(tmp_path):
    group = make_group(seed=[0], delay=1, alpha=1.0, eta=8.0)
    path = write_report(make_results({AWKWARD: group}), tmp_path, figure_files=True)
    page = path.read_text("utf-8")
    assert "One seed gives no confidence interval" in page
    assert "<b" not in page.replace("<body>", "")
    files = sorted((tmp_path / "figures").iterdir())
    assert [file.name for file in files] == [
        "cost.pdf",
        "cost.png",
        "violation.pdf",
        "violation.png",
    ]
    assert len(pictures(page)) == 2
    assert b"/Type3" not in files[0].read_bytes()


@pytest.mark.parametrize(("status", "cause"), [(1, "infinite or NaN"), (-1, "not computed yet")])
def test_a_sweep_with_no_sound_run_says_so(tmp_path, status, cause):
    page = page_for(make_results({"a": flag(add_bounds(make_group(delay=1)), status)}), tmp_path)
    assert "60 of 60" in page
    assert cause in page
    assert "no sound run" in page


def test_tightness_table_gives_ratios_shares_and_estimates(tmp_path):
    group = add_bounds(make_group(curves=False, delay=4, alpha=1.0, eta=[2.0, 8.0]), "D")
    page = page_for(make_results({"a": group}), tmp_path)
    row = "3 of 6 sound runs</td><td>0.0625</td><td>0.0625</td><td>radius (75.0%)"
    assert row in page
    assert "rests on estimated D" in page


def test_panels_are_capped_and_the_page_says_so():
    group = make_group(delay=list(range(1, 21)), pattern=["iid", "periodic"])
    sections = figure_sections(make_results({f"a{index}": group for index in range(20)}))
    assert len(sections) == 4
    for section in sections:
        assert len(section.panels) <= MOST_PANELS
        assert section.text[-1].startswith(f"Showing {len(section.panels)} of")


def test_a_hundred_thousand_runs_stay_small(tmp_path):
    axes = {"alpha": np.geomspace(1, 99, 224), "eta": np.geomspace(1, 99, 224)}
    group = add_bounds(make_group(seed=[0, 1], delay=1, curves=False, **axes))
    group["worst_violation"].values[:] = np.random.default_rng(0).uniform(0, 2, group.status.shape)
    assert group.status.size > 100_000
    assert len(page_for(make_results({"a": group}), tmp_path)) < 2_000_000


def test_file_names_are_safe_and_distinct():
    taken = set()
    stems = [file_stem(name, taken) for name in ("../A b", "a/B", "遅延", "x" * 300)]
    assert stems == ["a-b", "a-b-2", "figure", "x" * 80]


@pytest.mark.slow
def test_reports_load_neither_jax_nor_pyplot():
    code = "import sys, dtcoco_jax.report.page; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"jax", "matplotlib.pyplot", "scipy.stats"} & set(run.stdout.split())


@pytest.mark.slow
def test_tuning_report_sets_rule_beside_tuned(tmp_path):
    columns = ["setting", "step_sizes", "mean_cost", "mean_cost_interval"]
    columns += ["worst_violation", "meets_limit"]
    rows = [
        ("tuned", {"alpha": 2.0}, 90.0, 1.0, 0.5, False),
        ("rule", {"alpha": 4.0}, 120, 2, 0, True),
    ]
    table = pd.DataFrame(rows, columns=columns)
    paths = pd.DataFrame({"iteration": [0, 1], "objective": [3.0, 2], "worst_violation": [9.0, 0]})
    tuned = Tuned(
        table=table.assign(algorithm=AWKWARD, delay=3, worst_violation_interval=0.1, note=""),
        paths=paths.assign(algorithm=AWKWARD, delay="all", start=0, alpha=[4.0, 2], V=np.nan),
        violation_limit=0.1,
        tuning_seeds=[0, 1],
        held_out_seeds=[2, 3],
        specs={},
        cost_unit="mW",
        violation_unit="MB/s",
        spec="horizon = 9",
        versions={"jax": "1"},
    )
    console = Console(file=io.StringIO(), width=80)
    print_tuning(tuned, console)
    assert re.search(r"rule +alpha=4 +120.0 ± 2.0.*\n.*tuned.*-25.0%", console.file.getvalue())
    page = write_tuning_report(tuned, tmp_path).read_text("utf-8")
    assert "over the limit" in page and "worst violation (MB/s)" in page
    assert len(pictures(page)) == 4


@pytest.mark.slow
def test_page_works_offline_in_a_browser_wide_and_narrow(tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    playwright = pytest.importorskip("playwright.sync_api")
    group = make_group(delay=1, trace=["<script>document.title = 'ran'</script>"])
    path = write_report(make_results({AWKWARD: group}), tmp_path, figure_files=False)
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(offline=True)
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert page.title() == "Sweep report: network"
        assert page.locator("script, b").count() == 0
        assert page.locator("td").first.inner_text().startswith("<b id=x>")
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 4
        assert min(widths) > 0
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        browser.close()
