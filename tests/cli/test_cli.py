import errno
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.cli import process as cli

SPEC = """
horizon = 60
seeds = 2
delay = [1, 3]
regret = false
violation_limit = 50
[scenario]
J = 2
K = 3
[algorithm.dtc_oco]
alpha = [5, 20]
gamma = [1, 1e30]
eta = 20
"""


@pytest.mark.slow
def test_sweep_report_and_export(dtcoco, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    swept = dtcoco("sweep", "spec.toml", "--out", "out")
    assert swept.returncode == 0 and "16 of 16" in swept.stderr and "Warning" not in swept.stderr
    assert "Best step sizes" in swept.stdout and "8 of 16" in swept.stdout
    assert (tmp_path / "out" / "report.html").stat().st_size > 10_000
    assert dtcoco("export", "out").returncode == 0
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    stored = dtc.load(tmp_path / "out")["dtc_oco"]["mean_cost"]
    assert len(table) == 16 and table["mean_cost"].sum() == pytest.approx(float(stored.sum()))


@pytest.mark.slow
def test_init_gives_a_spec_and_a_dry_run_writes_nothing(dtcoco, tmp_path):
    assert dtcoco("init").returncode == 0
    assert dtcoco("init").returncode == 2
    planned = dtcoco("sweep", "sweep.toml", "--out", "out", "--dry-run").stdout
    assert "Runs: 2,048" in planned and "Memory: about" in planned and "Disk: about" in planned
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", "bad.toml", "--out", "out"], "Did you mean 'seeds'"),
        (["sweep", "absent.toml", "--out", "out"], "absent.toml"),
        (["sweep", "good.toml", "--out", "bad.toml"], "Cannot write"),
        (["tune", "bad.toml", "--out", "out"], "Did you mean 'seeds'"),
        (["report", "absent"], "does not exist"),
        pytest.param(["export", "bad.toml"], "not a netCDF file", marks=pytest.mark.slow),
        pytest.param(
            ["worst-case", "regret", "--out", "out"], "static_regret", marks=pytest.mark.slow
        ),
    ],
)
def test_bad_input_exits_2_without_a_traceback(arguments, message, dtcoco, tmp_path):
    (tmp_path / "bad.toml").write_text("horizon = 9\nseed = 1")
    (tmp_path / "good.toml").write_text(SPEC)
    result = dtcoco(*arguments)
    assert result.returncode == 2 and message in result.stderr and "Traceback" not in result.stderr


@pytest.mark.slow
def test_worst_case_saves_an_instance_that_replays(dtcoco, tmp_path):
    arguments = ["--horizon", 32, "--delay", 2, "--steps", 20, "--starts", 4, "--out", "out"]
    result = dtcoco("worst-case", "static_regret", *arguments)
    case = dtc.load_worst_case(tmp_path / "out" / "static_regret-delay-2.nc")
    assert (
        f"ratio {case.ratio:.3f}" in result.stdout and (tmp_path / "out" / "report.html").exists()
    )


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_work(tmp_path, environment):
    (tmp_path / "spec.toml").write_text(
        SPEC.replace("60", "20000").replace("seeds = 2", "seeds = 999")
    )
    # A test run that was started in the background ignores SIGINT, and its children inherit that.
    code = "import signal as s, dtcoco_jax.cli as c; s.signal(2, s.default_int_handler); c.main()"
    command = [sys.executable, "-c", code, "sweep", "spec.toml", "--out", "out"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while not list(tmp_path.glob("out/unfinished/piece-*")) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        message = process.stderr.read()
    assert process.returncode == 130 and "resumes" in message and "Traceback" not in message
    results = dtc.load(tmp_path / "out")
    assert 0 < results.attrs["missing_runs"] < results.attrs["runs"]


def test_a_missing_gpu_gets_one_line(dtcoco, tmp_path, environment, monkeypatch):
    (tmp_path / "spec.toml").write_text(SPEC)
    monkeypatch.setitem(environment, "JAX_PLATFORMS", "absent")
    result = dtcoco("sweep", "spec.toml")
    assert result.returncode == 2 and result.stderr.count("\n") == 1
    assert "JAX_PLATFORMS=absent" in result.stderr


@pytest.mark.slow
def test_a_windows_pipe_a_home_folder_and_a_warning(dtcoco, tmp_path, environment, monkeypatch):
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / "trace.csv").write_text("τόπος,b\nx,5\ny,3\nz,4\n", "utf-8")
    spec = "regret = false\n[scenario]\narrivals = '~/trace.csv'\n[algorithm.'τ']\nname = 'dtc_oco'"
    (tmp_path / "home" / "spec.toml").write_text(spec, "utf-8")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setitem(environment, name, str(tmp_path / "home"))
    monkeypatch.setitem(environment, "PYTHONIOENCODING", "ascii")
    result = dtcoco("sweep", "~/spec.toml", "--out=~/out")
    assert result.returncode == 0 and "tau" in result.stdout
    assert "Warning: Trace trace.csv: left out" in result.stderr
    assert "left out column" in (tmp_path / "home" / "out" / "report.html").read_text("utf-8")


def test_a_read_only_folder_exits_2_with_the_real_name(tmp_path, monkeypatch):
    real = Path.open

    def refuse(path, *arguments, **options):
        if path.is_relative_to(tmp_path):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, *arguments, **options)

    def leave(message, code):
        raise SystemExit(f"{code} {message}")

    shutil.copy(Path(__file__).parents[1] / "format_1" / "results.nc", tmp_path)
    monkeypatch.setattr(Path, "open", refuse)
    monkeypatch.setattr(cli, "_leave", leave)
    monkeypatch.setattr(cli, "_set_up_process", lambda: None)
    monkeypatch.setattr(sys, "argv", ["dtcoco", "export", str(tmp_path)])
    with pytest.raises(SystemExit, match=r"2 Error: Cannot write to .*[/\\]results\.csv: Perm"):
        cli.main()


@pytest.mark.slow
def test_the_report_is_written_when_no_one_reads_the_output(tmp_path, environment):
    (tmp_path / "spec.toml").write_text(SPEC)
    command = f"'{sys.executable}' -m dtcoco_jax sweep spec.toml --out out 2>&1 | head -1"
    subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True)
    assert (tmp_path / "out" / "report.html").exists()
