"""Running the experiment, as sweeps that resume from their own folders."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..backends import start
from ..engine import following_benchmarks, sweep
from ..errors import InputError
from ..report import Pictures
from ..results import SUMMARISED, groups, sound_mean
from ..scenarios import PER_MILLIWATT
from . import design
from .design import BASELINE, DTC_OCO, ONLY_DELAYED, ONLY_PREVIOUS, AlgorithmTable, Sweeper
from .outcome import Reproduction
from .pace import OWN_FIGURES, PAGE, SWEEP, benchmark_work, paced, search_work
from .page import own_sections, write_page
from .published import DELAYS, HORIZON, MOST_SEEDS, READINGS, against_published
from .search import FAMILIES, Cell, Goal, Searcher, best_for, by_family, search, searches_for
from .verdicts import judge

_KEPT = ("status", *SUMMARISED, "cost_curve", "violation_curve")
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
                results = sweep(spec, place)
            return groups(results)

        search_seeds = list(range(seeds, seeds + design.SEARCH_SEEDS))

        def searched(
            goals: Mapping[Cell, Mapping[str, Goal]], horizon: int = horizon, **settings: float
        ) -> dict[Cell, pd.DataFrame]:
            spec = {"horizon": horizon, "seeds": search_seeds, "scenario": settings}
            return search(spec, goals, pace)

        choices = _choose(run, searched, search_seeds)
        # What is left of the experiment and its figures use one core, so this takes the others.
        published = start(against_published, run, searched, seeds)
        reproduction = _judged(run, choices, search_seeds)
        pictures = Pictures(out, figure_files=True)
        with pace.step(OWN_FIGURES):
            pictures.draw_early(own_sections(reproduction))
        reproduction = reproduction._replace(published=published.result())
        with pace.step(PAGE):
            write_page(reproduction, out, pictures)
    return reproduction


def _sweep_work(spec: Mapping[str, Any]) -> float:
    if not spec["regret"]:
        return SWEEP
    kind = "dynamic" if spec["regret"] is True else spec["regret"][0]
    return SWEEP + benchmark_work(kind, spec["seeds"], spec["horizon"])


def _total_work(seeds: int, horizon: int) -> float:
    patterns = len(design.PATTERNS)
    units = list(PER_MILLIWATT)
    goals = _goals(xr.DataArray(np.arange(len(units)), {"cost_unit": units}))
    own = (4 + patterns * len(units)) * SWEEP
    own += patterns * len(design.DELAYS) * _cell_work(goals, horizon)
    own += sum(benchmark_work(kind, seeds, horizon) for kind in ("dynamic", "long_term_dynamic"))
    reading = SWEEP + benchmark_work("dynamic", min(seeds, MOST_SEEDS), HORIZON)
    reading += patterns * len(DELAYS) * (SWEEP + _cell_work({"mW": goals["mW"]}, HORIZON))
    return own + len(READINGS) * reading + OWN_FIGURES + PAGE


def _cell_work(goals: Mapping[str, Goal], horizon: int) -> float:
    return sum(search_work(horizon, len(aims)) for aims in by_family(searches_for(goals)).values())


class _Choices(NamedTuple):
    """The searches' outcome, and the sweeps that ran beside them."""

    chosen: dict[tuple[str, str, int], AlgorithmTable]
    tried: dict[Cell, pd.DataFrame]
    paper: dict[str, xr.Dataset]
    benchmark: dict[str, xr.DataArray]


def _choose(run: Sweeper, searched: Searcher, search_seeds: list[int]) -> _Choices:
    rule = {"dtc_oco": {"name": "dtc_oco"}}

    def beside_the_searches() -> tuple[dict[str, xr.Dataset], dict[str, xr.DataArray]]:
        by_rule = run("benchmark", rule, regret=["dynamic"])["dtc_oco"]
        least = run("least-cost", rule, regret=["long_term_dynamic"])["dtc_oco"]
        benchmark = _benchmark(by_rule, "dynamic") | _benchmark(least, "long_term_dynamic")
        return _with_the_papers_step_sizes(run, by_rule), benchmark

    others = start(beside_the_searches)
    # Violation differs much from seed to seed, so the level to match is that on the search's own.
    (level,) = run(None, rule, cost_unit=list(PER_MILLIWATT), seeds=search_seeds).values()
    targets = sound_mean(level, "mean_violation")
    goals = {
        (pattern, delay): _goals(targets.sel(pattern=pattern, delay=delay))
        for pattern in design.PATTERNS
        for delay in design.DELAYS
    }
    tried = searched(goals)
    chosen = {
        (name, *cell): best_for(tried[cell], goal)["fields"]
        for cell, wanted in goals.items()
        for name, goal in wanted.items()
    }
    for unit in PER_MILLIWATT:
        for cell in goals:
            chosen[unit, *cell] = design.baseline_in_unit(chosen[unit, *cell], unit)
    return _Choices(chosen, tried, *others.result())


def _judged(run: Sweeper, choices: _Choices, search_seeds: list[int]) -> Reproduction:
    chosen, tried, paper, benchmark = choices
    in_milliwatts = _evaluate(run, chosen, ["mW", *_METHODS], "mW")
    matched = [in_milliwatts["mW"], _evaluate(run, chosen, ["W"], "W")["W"]]
    baseline = _stack(matched, "cost_unit", ["mW", "W"])
    compared = {DTC_OCO: paper[DTC_OCO], BASELINE: baseline} | paper
    compared_tree = _tree(
        {name: group.assign(benchmark) for name, group in compared.items()}, np.inf
    )
    best_tree = _tree(
        {name: in_milliwatts[name] for name in (DTC_OCO, BASELINE, *_METHODS)},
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
    run: Sweeper, chosen: Mapping[tuple[str, str, int], AlgorithmTable], names: list[str], unit: str
) -> dict[str, xr.Dataset]:
    """Each goal's choices on the experiment's seeds, every one at the delay it was chosen for."""
    by_pattern: dict[str, list[xr.Dataset]] = {name: [] for name in names}
    for pattern in design.PATTERNS:
        labels = {
            (name, delay): f"choice_{index}_delay_{delay}"
            for index, name in enumerate(names)
            for delay in design.DELAYS
        }
        tables = {label: chosen[name, pattern, delay] for (name, delay), label in labels.items()}
        results = run(f"best-{pattern}-{unit}", tables, pattern=pattern, cost_unit=unit)
        for name in names:
            parts = [_measures(results[labels[name, d]].sel(delay=d)) for d in design.DELAYS]
            by_pattern[name].append(_stack(parts, "delay", list(design.DELAYS)))
    return {
        name: _stack(parts, "pattern", list(design.PATTERNS)) for name, parts in by_pattern.items()
    }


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
