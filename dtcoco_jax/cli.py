"""The `dtcoco` command. Heavy imports wait until a command needs them, so errors come at once."""

import codecs
import errno
import gc
import io
import os
import sys
import unicodedata
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

from .compilation_cache import use_compilation_cache
from .errors import InputError, InputWarning
from .spec.parse import read_spec

app = typer.Typer(
    help="Batched sweeps, bounds and tuning for DTC-OCO.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _path(text: str) -> Path:
    """No shell expands the ~ in --out=~/results, or in quotes."""
    return Path(text).expanduser()


SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec.", parser=_path)]
Results = Annotated[
    Path, typer.Argument(metavar="DIR", help="The --out folder of a sweep.", parser=_path)
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.", parser=_path)]


@app.command()
def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", parser=_path)] = Path("sweep.toml"),
) -> None:
    """Write a starter spec."""
    path = path / "sweep.toml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path} exists, and was left as it is. Give another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes((files(__package__) / "spec" / "starter.toml").read_bytes())
    print(f"Wrote {path}. Run it with: dtcoco sweep {path} --out results/first")


@app.command()
def sweep(
    spec_file: SpecFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: results/SPEC.", parser=_path)
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the runs, memory and disk needed, and stop.")
    ] = False,
) -> None:
    """Run a sweep, or resume it. Writes results.nc and report.html."""
    spec = read_spec(spec_file)
    out = out or Path("results") / spec_file.stem
    use_compilation_cache()
    if dry_run:
        from .engine.needs import describe_needs

        print(describe_needs(spec))
        return
    from .engine.sweeping import sweep as run_sweep
    from .files.lock import writing_to

    with writing_to(out):
        _report(run_sweep(spec, out, scheduler=scheduler, progress=True), out, figure_files=False)


@app.command()
def report(folder: Results) -> None:
    """Write report.html, and each figure as PDF and PNG."""
    from .engine.store import load

    _report(load(folder), _folder_of(folder), figure_files=True)


@app.command()
def export(folder: Results) -> None:
    """Write results.csv, with one row for each run."""
    from .engine.store import load
    from .report.export import export_csv

    path = _folder_of(folder) / "results.csv"
    export_csv(load(folder), path)
    print(f"Wrote {path}")


@app.command()
def tune(spec_file: SpecFile, out: Out) -> None:
    """Tune step sizes by gradient descent. Writes tuned-delay-N.toml and report.html."""
    spec = read_spec(spec_file)
    use_compilation_cache()
    from .files.lock import writing_to
    from .report.tuning import print_tuning, write_tuning_report
    from .tuning import tune as run_tuning

    with writing_to(out):
        tuned = run_tuning(spec, out, progress=True)
        print_tuning(tuned, _console())
        print(f"Wrote {write_tuning_report(tuned, out)}")


@app.command()
def worst_case(
    out: Out,
    measure: Annotated[
        str, typer.Argument(help="static_regret, dynamic_regret or violation.")
    ] = "static_regret",
    horizon: int = 1024,
    delay: Annotated[list[int] | None, typer.Option(help="Repeat for several. Default: 1.")] = None,
    alpha: float | None = None,
    eta: float | None = None,
    gamma: float | None = None,
    starts: int = 64,
    steps: int = 600,
    seed: int = 0,
) -> None:
    """Search for the input that comes nearest to a bound. Writes the instances and report.html."""
    use_compilation_cache()
    from .engine.worst_case_runs import search_worst_cases
    from .files.lock import writing_to
    from .report.worst_case import write_worst_case_report

    options: dict[str, Any] = {"alpha": alpha, "eta": eta, "gamma": gamma}
    options |= {"starts": starts, "steps": steps, "seed": seed}
    with writing_to(out):
        cases = search_worst_cases(measure, horizon, delay or [1], out, **options)
        for case in cases:
            print(
                f"delay {case.delay}: {case.measure} {case.value:.6g}, bound {case.bound:.6g}, "
                f"ratio {case.ratio:.3f}"
            )
        print(f"Wrote {write_worst_case_report(cases, out)}")


@app.command()
def reproduce(out: Out, seeds: int = 32, horizon: int = 2000) -> None:
    """Run the paper's experiment, and judge its claims."""
    use_compilation_cache()
    from .files.lock import writing_to
    from .reproduce import print_verdicts
    from .reproduce import reproduce as run_experiment

    with writing_to(out):
        print_verdicts(run_experiment(out, seeds=seeds, horizon=horizon, progress=True), _console())
        print(f"Wrote {out / 'report.html'}")


def main() -> None:
    _set_up_process()
    try:
        app()
    except InputError as error:
        _leave(f"Error: {error}", 2)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            _leave(
                f"Error: Cannot write to {error.filename}: {error.strerror}. Choose another "
                "folder, or change its permissions.",
                2,
            )
        _leave(f"Error: {error}. Finished work is kept: mend this and run the command again.", 1)
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            _leave(
                "Interrupted. A sweep's finished work is kept: the same command resumes it.", 130
            )
        raise


_INTERRUPTED = 130


def _set_up_process() -> None:
    # Imports and tracing make many lasting objects, which the collector would keep rereading.
    gc.set_threshold(100_000)
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")
    warnings.filterwarnings("default", category=InputWarning)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"


def _spell_out(error: Any) -> tuple[str, int]:
    """For an output, such as a Windows pipe, whose encoding lacks a character: τ becomes tau."""
    char = error.object[error.start]
    name = unicodedata.name(char, "")
    spelt = name.split()[-1].lower() if name.startswith("GREEK") else ascii(char)[1:-1]
    known = {"≥": ">=", "≤": "<=", "√": "sqrt ", "ḡ": "mean g", "±": "+/-", "×": "x", "…": "..."}
    return known.get(char, spelt), error.start + 1


def _leave(message: str, code: int) -> None:
    print(message, file=sys.stderr, flush=True)
    sys.stdout.flush()
    # A batch that is still running cannot be cancelled, and would hold up an ordinary exit.
    os._exit(code)


def _report(results: Any, folder: Path, figure_files: bool) -> None:
    from .report.page import write_report
    from .report.terminal import print_summary

    print_summary(results, _console())
    print(f"Wrote {write_report(results, folder, figure_files=figure_files)}")


def _folder_of(path: Path) -> Path:
    return path.parent if path.is_file() else path


def _console() -> Any:
    from rich.console import Console

    return Console()
