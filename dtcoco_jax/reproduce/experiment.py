"""Running the experiment, as sweeps. Those that need no search resume from their own folders."""

from collections.abc import Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..backends import start
from ..engine import following_benchmarks, sweep
from ..errors import InputError
from ..files import write_tree
from ..report import Pictures, Section
from ..results import SUMMARISED, Store, groups, sound_mean
from ..scenarios import PER_MILLIWATT
from . import design
from .design import BASELINE, DTC_OCO, ONLY_DELAYED, ONLY_PREVIOUS, AlgorithmTable, Sweeper
from .outcome import Published, Reproduction
from .pace import ALGORITHM, FIGURES, PAGE, benchmark_work, paced, search_work
from .page import own_sections, write_page
from .published import DELAYS, HORIZON, MOST_SEEDS, READINGS, against_published, tables_of
from .published_page import published_sections
from .search import FAMILIES, Cell, Goal, Searcher, best_for, by_family, search, searches_for
from .verdicts import judge

_KEPT = ("status", *SUMMARISED, "cost_curve", "violation_curve")
_BY_RULE: dict[str, AlgorithmTable] = {"dtc_oco": {"name": "dtc_oco"}}
_METHODS = tuple(dict.fromkeys(family.method for family in FAMILIES.values()))


def reproduce(
    out: Path, *, seeds: int = 32, horizon: int = 2000, progress: bool = False
) -> Reproduction:
    """Runs the paper's experiment under `out`, and writes report.html and its figures there."""
    if seeds < 2:
        raise InputError(f"The verdicts need intervals, so at least 2 seeds; got {seeds}.")
    if horizon < 2 * max(design.DELAYS):
        raise InputError(
            f"The horizon must be at least {2 * max(design.DELAYS)}, twice the longest delay; "
            f"got {horizon}."
        )
    out = Path(out).expanduser()
    patterns = list(design.PATTERNS)
    delays = list(design.DELAYS)
    with paced(_total_work(seeds, horizon), progress) as pace:

        def run(
            folder: str | None,
            algorithms: Mapping[str, AlgorithmTable],
            pattern: str | list[str] = patterns,
            cost_unit: str | list[str] = "mW",
            settings: Mapping[str, float] | None = None,
            **keys: object,
        ) -> dict[str, xr.Dataset]:
            spec = {
                "horizon": horizon,
                "seeds": seeds,
                "delay": delays,
                "regret": False,
                "curve_points": min(design.CURVE_POINTS, horizon),
                "scenario": {"name": "network", "pattern": pattern, "cost_unit": cost_unit}
                | dict(settings or {}),
                "algorithm": dict(algorithms),
            }
            spec |= keys
            place = out / "sweeps" / folder if folder else None
            is_stored = place is not None and (place / "results.nc").exists()
            with pace.step(_sweep_work(spec), is_stored) as reach, following_benchmarks(reach):
                if place and Store(place).identity().get("regret") == "true":
                    spec["regret"] = True  # as release 0.4 stored it, with the static one too
                results = sweep(spec, place)
            return groups(results)

        search_seeds = list(range(seeds, seeds + design.SEARCH_SEEDS))

        def searched(
            goals: Mapping[Cell, Mapping[str, Goal]], horizon: int = horizon, **settings: float
        ) -> dict[Cell, pd.DataFrame]:
            spec = {"horizon": horizon, "seeds": search_seeds, "scenario": settings}
            return search(spec, goals, pace)

        pictures = Pictures(out, figure_files=True)

        def draw(sections: list[Section]) -> None:
            with pace.step(FIGURES):
                pictures.draw_early(sections)

        def beside_the_published() -> Published:
            fixed.result()  # both run much Python, and side by side would slow each other
            found = against_published(run, searched, seeds)
            draw(published_sections(found))
            return found

        def drawn(best: Future[_Best]) -> _Best:
            draw(own_sections(_judged([best.result()], fixed.result(), search_seeds)))
            return best.result()

        # Compiling, files and figures use one core, so all else runs beside the searches.
        fixed = start(_without_searching, run)
        published = start(beside_the_published)
        begun = (_begin_pattern(run, searched, search_seeds, each) for each in patterns)
        parts = [start(drawn, best) for best in begun]
        reproduction = _judged([each.result() for each in parts], fixed.result(), search_seeds)
        reproduction = reproduction._replace(published=published.result())
        with pace.step(PAGE):
            write_tree(reproduction.compared, out / "compared.nc")
            write_tree(reproduction.own_best, out / "own_best.nc")
            write_page(reproduction, out, pictures)
    return reproduction


def _sweep_work(spec: Mapping[str, Any]) -> float:
    kinds = spec["regret"] or ()
    benchmarks = sum(benchmark_work(kind, spec["seeds"], spec["horizon"]) for kind in kinds)
    return len(spec["algorithm"]) * ALGORITHM + benchmarks


def _total_work(seeds: int, horizon: int) -> float:
    patterns = len(design.PATTERNS)
    units = list(PER_MILLIWATT)
    goals = _goals(xr.DataArray(np.arange(len(units)), {"cost_unit": units}))
    by_rule = 2 + patterns
    choices = patterns * len(design.DELAYS) * len(goals)
    own = (by_rule + len(design.as_in_the_paper(1, 1)) + choices) * ALGORITHM
    own += patterns * len(design.DELAYS) * _cell_work(goals, horizon)
    own += sum(benchmark_work(kind, seeds, horizon) for kind in ("dynamic", "long_term_dynamic"))
    reading = len(tables_of(READINGS["fit"])) * ALGORITHM
    reading += benchmark_work("dynamic", min(seeds, MOST_SEEDS), HORIZON)
    reading += patterns * len(DELAYS) * (ALGORITHM + _cell_work({"mW": goals["mW"]}, HORIZON))
    return own + len(READINGS) * reading + (patterns + 1) * FIGURES + PAGE


def _cell_work(goals: Mapping[str, Goal], horizon: int) -> float:
    return sum(search_work(horizon, len(aims)) for aims in by_family(searches_for(goals)).values())


class _Best(NamedTuple):
    """What the searches gave for one pattern."""

    pattern: str
    tried: dict[Cell, pd.DataFrame]
    chosen: dict[tuple[str, str, int], AlgorithmTable]
    runs: dict[str, xr.Dataset]
    """By goal, its choices on the experiment's seeds."""


class _Fixed(NamedTuple):
    """What rests on no search."""

    paper: dict[str, xr.Dataset]
    """By method, the runs with the paper's step sizes."""
    benchmark: dict[str, xr.DataArray]


def _without_searching(run: Sweeper) -> _Fixed:
    by_rule = run("benchmark", _BY_RULE, regret=["dynamic"])["dtc_oco"]
    least = run("least-cost", _BY_RULE, regret=["long_term_dynamic"])["dtc_oco"]
    benchmark = _benchmark(by_rule, "dynamic") | _benchmark(least, "long_term_dynamic")
    return _Fixed(_with_the_papers_step_sizes(run, by_rule), benchmark)


def _begin_pattern(
    run: Sweeper, searched: Searcher, search_seeds: list[int], pattern: str
) -> Future[_Best]:
    """It returns once the searches are done. Their choices are played beside the next ones."""
    # Violation differs much from seed to seed, so the level to match is that on the search's own.
    units = list(PER_MILLIWATT)
    level = run(None, _BY_RULE, pattern=pattern, cost_unit=units, seeds=search_seeds)["dtc_oco"]
    targets = sound_mean(level, "mean_violation")
    goals = {(pattern, delay): _goals(targets.sel(delay=delay)) for delay in design.DELAYS}
    tried = searched(goals)
    chosen = {
        (name, *cell): best_for(tried[cell], goal)["fields"]
        for cell, wanted in goals.items()
        for name, goal in wanted.items()
    }
    for unit in units:
        for cell in goals:
            chosen[unit, *cell] = design.baseline_in_unit(chosen[unit, *cell], unit)

    def evaluated() -> _Best:
        runs = _evaluate(run, chosen, pattern, ["mW", *_METHODS], "mW")
        return _Best(pattern, tried, chosen, runs | _evaluate(run, chosen, pattern, ["W"], "W"))

    return start(evaluated)


def _judged(
    parts: list[_Best],
    fixed: _Fixed,
    search_seeds: list[int],
) -> Reproduction:
    tried = {cell: table for part in parts for cell, table in part.tried.items()}
    chosen = {key: fields for part in parts for key, fields in part.chosen.items()}
    patterns = [part.pattern for part in parts]
    paper = {name: group.sel(pattern=patterns) for name, group in fixed.paper.items()}
    benchmark = {name: values.sel(pattern=patterns) for name, values in fixed.benchmark.items()}
    best = {
        name: _stack([part.runs[name] for part in parts], "pattern", patterns)
        for name in parts[0].runs
    }
    baseline = _stack([best["mW"], best["W"]], "cost_unit", ["mW", "W"])
    compared = {DTC_OCO: paper[DTC_OCO], BASELINE: baseline} | paper
    compared_tree = _tree(
        {name: group.assign(benchmark) for name, group in compared.items()}, np.inf
    )
    best_tree = _tree(
        {name: best[name] for name in (DTC_OCO, BASELINE, *_METHODS)},
        design.TOLERANCE["worst_violation"],
    )
    verdicts = judge(compared_tree, best_tree)
    return Reproduction(verdicts, compared_tree, best_tree, chosen, tried, search_seeds)


def _with_the_papers_step_sizes(run: Sweeper, by_rule: xr.Dataset) -> dict[str, xr.Dataset]:
    tables = design.as_in_the_paper(float(by_rule["alpha"]), float(by_rule["eta"]))
    labels = {name: f"method_{index}" for index, name in enumerate(tables)}
    algorithms = {labels[name]: table for name, table in tables.items()}
    results = run("paper", algorithms, cost_unit=list(PER_MILLIWATT))
    return {name: _measures(results[label]) for name, label in labels.items()}


def _benchmark(group: xr.Dataset, kind: str) -> dict[str, xr.DataArray]:
    """From mW to every unit: a unit scales the benchmark's cost, and changes no decision."""
    scale = xr.DataArray(list(PER_MILLIWATT.values()), {"cost_unit": list(PER_MILLIWATT)})
    factors: dict[str, xr.DataArray | int] = {
        "cost": scale,
        "cost_curve": scale,
        "violation_curve": 1,
    }
    named = {f"{kind}_benchmark_{name}": factor for name, factor in factors.items()}
    return {name: factor * group[name].reset_coords(drop=True) for name, factor in named.items()}


def _goals(targets: xr.DataArray) -> dict[str, Goal]:
    """By unit, the baseline at DTC-OCO's violation; by method, that method at its own best."""
    goals = {
        unit: Goal((BASELINE,), "mean_violation", float(targets.sel(cost_unit=unit)))
        for unit in PER_MILLIWATT
    }
    for method in _METHODS:
        # DTC-OCO may set either weight to 0, so the variants' step sizes are open to it too.
        methods = (method, ONLY_DELAYED, ONLY_PREVIOUS) if method == DTC_OCO else (method,)
        goals[method] = Goal(methods, "worst_violation", design.SEARCH_LIMIT)
    return goals


def _evaluate(
    run: Sweeper,
    chosen: Mapping[tuple[str, str, int], AlgorithmTable],
    pattern: str,
    names: list[str],
    unit: str,
) -> dict[str, xr.Dataset]:
    """Each goal's choices on the experiment's seeds, every one at the delay it was chosen for."""
    delays = list(design.DELAYS)
    parts: dict[str, list[xr.Dataset]] = {name: [] for name in names}
    for delay in delays:
        tables = {f"choice_{at}": chosen[name, pattern, delay] for at, name in enumerate(names)}
        results = run(None, tables, pattern=pattern, cost_unit=unit, delay=[delay])
        for name, label in zip(names, tables, strict=True):
            parts[name].append(_measures(results[label].sel(delay=delay)))
    return {name: _stack(own, "delay", delays) for name, own in parts.items()}


def _measures(group: xr.Dataset) -> xr.Dataset:
    kept = group[list(_KEPT)]
    others = set(kept.coords) - {*kept.dims, "slot", "horizon"}
    return kept.drop_vars(others).drop_attrs(deep=False).assign_attrs(step_sizes="")


def _stack(parts: list[xr.Dataset], name: str, values: list[str] | list[int]) -> xr.Dataset:
    along = pd.Index(values, name=name, dtype=object if isinstance(values[0], str) else int)
    return xr.concat(parts, along, data_vars="all", coords="minimal", compat="equals", join="exact")


def _tree(by_method: Mapping[str, xr.Dataset], violation_limit: float) -> xr.DataTree:
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"violation_limit": violation_limit}), **by_method}
    )
