import errno
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w
import xarray as xr

import dtcoco_jax as dtc
from dtcoco_jax.engine import batching
from dtcoco_jax.files.lock import writing_to

HERE = Path(__file__).parents[1]
SPEC = {
    "horizon": 100,
    "seeds": 3,
    "delay": [1, 4],
    "regret": False,
    "scenario": {"J": 2, "K": 2},
    "algorithm": {"dtc_oco": {"alpha": {"log": [5, 50], "count": 64}}},
}


def fill_the_disk(spec, out, monkeypatch, when):
    real = Path.write_bytes

    def write(path, content):
        if when(path):
            real(path, content[: len(content) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "write_bytes", write)
        dtc.sweep(spec, out)


def pieces(out):
    return sorted(out.glob("unfinished/piece-*"))


@pytest.mark.skipif(sys.platform == "win32", reason="the driver forks")
@pytest.mark.slow
def test_twenty_kills_lose_nothing(tmp_path, environment):
    tables = {label: {"name": "dtc_oco"} | SPEC["algorithm"]["dtc_oco"] for label in "abcd"}
    spec = SPEC | {"horizon": 1000, "seeds": 128, "algorithm": tables}
    (tmp_path / "spec.toml").write_text(tomli_w.dumps(spec))
    command = [
        sys.executable,
        HERE / "engine" / "kill_driver.py",
        tmp_path / "spec.toml",
        tmp_path / "out",
    ]
    subprocess.run(command, check=True, env=environment)
    xr.testing.assert_identical(dtc.sweep(spec, tmp_path / "out"), dtc.sweep(spec))
    left = {path.name for path in (tmp_path / "out").iterdir()} - {".dtcoco.lock"}
    assert left == {"results.nc", "sweep.json"}


@pytest.mark.slow
def test_only_damaged_pieces_are_computed_again(tmp_path, monkeypatch, tasks):
    fill_the_disk(SPEC, tmp_path, monkeypatch, lambda path: "results.nc" in path.name)
    truncated, flipped, *_ = pieces(tmp_path)
    truncated.write_bytes(truncated.read_bytes()[:500])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    tasks.clear()
    resumed = dtc.sweep(SPEC, tmp_path)
    assert len(tasks["play_runs"]) == 2
    xr.testing.assert_identical(resumed, dtc.sweep(SPEC))


@pytest.mark.slow
@pytest.mark.parametrize("saved", [0, 2, 7])
def test_a_half_finished_sweep_opens_and_says_what_is_missing(
    saved, tmp_path, monkeypatch, caplog, dtcoco
):
    spec, out = SPEC | {"regret": True}, tmp_path / "out"
    monkeypatch.setattr(batching, "_cohorts", lambda *_: (1, 1))  # 64 runs in a piece, on any cores
    fill_the_disk(spec, out, monkeypatch, lambda p: "piece" in p.name and len(pieces(out)) == saved)
    missing = max(384 - 64 * saved, 0)
    partial = dtc.load(out)
    assert partial.attrs["missing_runs"] == missing == (partial["dtc_oco"]["status"] == -1).sum()
    assert partial["dtc_oco"]["mean_cost"].isnull().sum() == missing
    assert (f"{missing} of 384 runs are missing" in caplog.text) == bool(missing)
    # The runs are saved first, and then each seed's benchmarks.
    assert (partial["dtc_oco"]["static_regret_reason"] == "").sum() <= max(saved - 6, 0)
    reported = dtcoco("report", out)
    assert reported.returncode == 0 and str(missing or "not computed yet") in " ".join(
        reported.stdout.split()
    )
    xr.testing.assert_identical(dtc.sweep(spec, out), dtc.sweep(spec))


def test_a_damaged_results_file_is_refused_then_kept_and_replaced(tmp_path):
    expected = dtc.sweep(SPEC, tmp_path)
    with h5py.File(tmp_path / "results.nc", "r+") as file:
        file["dtc_oco/mean_cost"][0, 0, 0] = 1
    with pytest.raises(dtc.InputError, match="checksum"):
        dtc.load(tmp_path)
    dtc.sweep(SPEC, tmp_path)
    xr.testing.assert_identical(dtc.load(tmp_path), expected)
    assert len(list(tmp_path.glob("results-altered-*.nc"))) == 1


def test_a_change_is_named_and_nothing_is_overwritten(tmp_path, tasks):
    dtc.sweep(SPEC, tmp_path)
    before = (tmp_path / "results.nc").read_bytes()
    with pytest.raises(dtc.InputError, match=r"horizon was 100 and is now 101.*another --out"):
        dtc.sweep(SPEC | {"horizon": 101}, tmp_path)
    tasks.clear()
    dtc.sweep(
        dict(reversed(SPEC.items())) | {"horizon": 1e2, "scenario": {"K": 2, "J": 2}}, tmp_path
    )
    assert not tasks and (tmp_path / "results.nc").read_bytes() == before


@pytest.mark.slow
def test_changed_code_and_data_are_noticed_but_comments_are_not(tmp_path):
    code = (HERE.parent / "sweeps" / "energy_budget.py").read_text()
    code = code.replace("jnp.linspace(0.5, 2.0, size)", "jnp.load(__file__[:-2] + 'npy')")
    file = tmp_path / "mine.py"
    np.save(tmp_path / "mine.npy", np.ones(8))
    spec = {"horizon": 10, "regret": False, "scenario": {"name": f"{file}:make"}}
    for text in (code, "# a remark\n\n" + code):
        file.write_text(text)
        dtc.sweep(spec, tmp_path / "out")
    np.save(tmp_path / "mine.npy", np.zeros(8))
    with pytest.raises(dtc.InputError, match="what the scenario computes has changed"):
        dtc.sweep(spec, tmp_path / "out")
    file.write_text(code.replace("0.6", "0.7"))
    with pytest.raises(dtc.InputError, match=r"code in mine\.py has changed"):
        dtc.sweep(spec, tmp_path / "out")


@pytest.mark.slow
def test_a_changed_trace_is_noticed(tmp_path):
    trace = tmp_path / "trace.csv"
    spec = {"regret": False, "scenario": {"arrivals": trace, "K": 2}}
    for text in ("a,b\n5,7\n3,1\n9,4\n", "a;b\r\n5;7\r\n3;1\r\n9;4\r\n"):
        trace.write_text(text)
        dtc.sweep(spec, tmp_path / "out")
    trace.write_text("a,b\n5,7\n3,1\n9,5\n")
    with pytest.raises(dtc.InputError, match=r"trace\.csv has changed"):
        dtc.sweep(spec, tmp_path / "out")


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "report.html").write_text("mine too")
    with pytest.raises(dtc.InputError, match="not from this sweep"):
        dtc.sweep(SPEC, tmp_path)
    (tmp_path / "report.html").unlink()
    dtc.sweep(SPEC, tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_two_writers_cannot_share_a_folder(tmp_path, dtcoco):
    (tmp_path / "spec.toml").write_text(tomli_w.dumps(SPEC))
    with writing_to(tmp_path / "out"), ThreadPoolExecutor() as other:
        command = dtcoco("sweep", "spec.toml", "--out", "out")
        thread = other.submit(dtc.sweep, SPEC, tmp_path / "out").exception()
    assert command.returncode == 2 and "Another command" in command.stderr
    assert "Another command" in str(thread)


@pytest.mark.slow
def test_the_numbers_of_format_version_1_are_computed_again():
    stored = dtc.load(HERE / "format_1" / "results.nc")
    again = dtc.sweep(HERE / "format_1" / "spec.toml")
    assert list(stored.children) == list(again.children)
    for label, group in stored.children.items():
        for name in ("mean_cost", "violation", "cost_curve", "dynamic_regret", "G"):
            xr.testing.assert_allclose(group[name], again[label][name], rtol=1e-3)


def test_format_version_1_opens_whole_and_a_newer_one_is_refused(tmp_path):
    stored = dtc.load(HERE / "format_1" / "results.nc")
    assert list(stored.children) == ["dtc_oco", "saddle_point"]
    assert all(len(group.data_vars) > 20 for group in stored.children.values())
    newer = shutil.copy(HERE / "format_1" / "results.nc", tmp_path)
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(dtc.InputError, match=r"format version 2.*Upgrade"):
        dtc.load(tmp_path)
