"""Each command and its flags."""

import os
import threading
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..spec import parse, read_spec
from .compilation_cache import use_compilation_cache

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


def _required(path: Path | None) -> Path:
    """With a recent click, older releases of typer let a missing value through."""
    if path is None:
        raise typer.BadParameter("It is missing. Give its path.")
    return path


_PATH: dict[str, Any] = {"parser": _path, "callback": _required}
SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec.", **_PATH)]
Results = Annotated[Path, typer.Argument(metavar="DIR", help="A sweep's --out folder.", **_PATH)]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.", **_PATH)]


@app.command()
def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", parser=_path)] = Path("sweep.toml"),
) -> None:
    """Write a starter spec."""
    path = path / "sweep.toml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path} exists, and was left as it is. Give another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes((files("dtcoco_jax.spec") / "starter.toml").read_bytes())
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
        bool, typer.Option("--dry-run", help="Print the runs, memory, disk and path, and stop.")
    ] = False,
    extend: Annotated[
        bool, typer.Option("--extend", help="Add seeds, values or algorithms to the folder.")
    ] = False,
    threads: Annotated[int | None, typer.Option(help="Cores to use. Default: all.")] = None,
) -> None:
    """Run a sweep, or resume it. Writes results.nc and report.html."""
    spec = read_spec(spec_file)
    out = out or Path("results") / spec_file.stem
    use_compilation_cache()
    if scheduler and not dry_run:
        os.environ["JAX_PLATFORMS"] = "cpu"  # any GPU here is for the workers
    if dry_run:
        from ..engine import describe_needs

        print(describe_needs(spec, threads))
        return
    from ..engine import sweep as run_sweep
    from ..files import writing_to

    threading.Thread(target=_load_the_report, daemon=True).start()
    with writing_to(out):
        results = run_sweep(
            spec, out, scheduler=scheduler, progress=True, extend=extend, threads=threads
        )
        _report(results, out, figure_files=False)


@app.command()
def report(folder: Results) -> None:
    """Write report.html, and each figure as PDF and PNG."""
    from ..results import load

    _report(load(folder), _folder_of(folder), figure_files=True)


@app.command()
def export(folder: Results) -> None:
    """Write results.csv, with one row for each run, and any comparison as CSV and LaTeX."""
    from ..report import comparison_of, export_comparison, export_csv
    from ..results import load

    path = _folder_of(folder) / "results.csv"
    export_csv(results := load(folder), path, table := comparison_of(results))
    for each in (path, *(() if table is None else export_comparison(results, table, path.parent))):
        print(f"Wrote {each}")


@app.command()
def tune(
    spec_file: SpecFile,
    out: Out,
    widen: Annotated[
        bool, typer.Option("--widen", help="Let the search leave the intervals.")
    ] = False,
) -> None:
    """Tune and compare the algorithms. Writes report.html, its tables and figures, and specs."""
    spec = read_spec(spec_file)
    if widen:
        spec = parse(
            spec.document | {"tune": spec.document.get("tune", {}) | {"widen": True}}, spec.folder
        )
    use_compilation_cache()
    from ..files import writing_to
    from ..report import print_tuning, write_tuning_report
    from ..tuning import tune as run_tuning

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
    horizon: Annotated[int | None, typer.Option(help="Default: 1024; 16 with --exact.")] = None,
    delay: Annotated[list[int] | None, typer.Option(help="Repeat for several. Default: 1.")] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Solve for the true worst case, over alpha and eta.")
    ] = False,
    alpha: float | None = None,
    eta: float | None = None,
    gamma: float | None = None,
    term: Annotated[str | None, typer.Option(help="The term that must lead the bound.")] = None,
    gradient_bound: Annotated[float | None, typer.Option(help="Fixes D.")] = None,
    diameter: Annotated[float | None, typer.Option(help="Fixes R.")] = None,
    dimension: int | None = None,
    constrained: bool | None = None,
    path_length: float | None = None,
    starts: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> None:
    """Find the input on which DTC-OCO does worst. Writes what it finds, and report.html."""
    use_compilation_cache()
    from .. import adversary
    from .. import report as reports
    from ..files import writing_to

    shared = _given(horizon=horizon, alpha=alpha, eta=eta, D=gradient_bound, R=diameter)
    search = _given(gamma=gamma, term=term, dimension=dimension, constrained=constrained)
    search |= _given(path_length=path_length, starts=starts, steps=steps, seed=seed)
    if exact and (search or measure != "static_regret"):
        extra = "--" + next(iter(search)).replace("_", "-") if search else measure
        raise InputError(
            f"--exact covers static regret with no constraint, in any dimension. Remove {extra}."
        )
    with writing_to(out):
        if exact:
            table = adversary.exact_map(delay or [1], out, **shared)
            reports.print_section(reports.exact_section(table), _console())
            print(f"Wrote {reports.write_exact_report(table, out)}")
            return
        cases = adversary.search_worst_cases(measure, delay or [1], out, **shared, **search)
        for case in cases:
            bound = f"bound {case.bound:.6g}, ratio {case.ratio:.3f}" if case.terms else "no bound"
            print(f"delay {case.delay}: {case.measure} {case.value:.6g}, {bound}")
        print(f"Wrote {reports.write_worst_case_report(cases, out)}")


@app.command()
def reproduce(out: Out, seeds: int | None = None, horizon: int | None = None) -> None:
    """Run the paper's experiment, and judge its claims."""
    use_compilation_cache()
    from ..files import writing_to
    from ..reproduce import print_verdicts
    from ..reproduce import reproduce as run_experiment

    with writing_to(out):
        found = run_experiment(out, progress=True, **_given(seeds=seeds, horizon=horizon))
        print_verdicts(found, _console())
        print(f"Wrote {out / 'report.html'}")


def _given(**flags: Any) -> dict[str, Any]:
    """A flag that is left out takes the default of the function behind the command."""
    return {name: value for name, value in flags.items() if value is not None}


def _load_the_report() -> None:
    """Matplotlib takes half a second, which passes while the kernel compiles."""
    with suppress(Exception):  # it is met again where the report is written
        from ..report import print_summary, write_report  # noqa: F401


def _report(results: Any, folder: Path, figure_files: bool) -> None:
    from ..report import print_summary, write_report

    print_summary(results, _console())
    print(f"Wrote {write_report(results, folder, figure_files=figure_files)}")


def _folder_of(path: Path) -> Path:
    return path.parent if path.is_file() else path


def _console() -> Any:
    from rich.console import Console

    return Console()
