"""Our runs beside the published curves, for the scenario as written and for a fit.

`published_figures.csv` holds every twentieth point of Figures 4 and 5 of Wang, Dong, Liang,
Boudreau and Abou-zeid (IEEE/ACM Transactions on Networking, 2023), read from their vector paths.
"""

from functools import partial
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..results import SUMMARISED, sound_mean
from .design import BASELINE, PATTERNS, AlgorithmTable, Sweeper
from .outcome import Published
from .search import Goal, Searcher, best_for
from .verdicts import judge_published

HORIZON = 1000
DELAYS = [1, 10]
DESCENT_STEPS = (2, 4, 8)
MOST_SEEDS = 8
_BETA_SQUARED = 20.5125


class Reading(NamedTuple):
    noise_figure_db: float
    gradient_scale: float
    """The algorithm sees this many times the cost in mW."""

    def step_sizes(self) -> AlgorithmTable:
        scale = self.gradient_scale
        sizes = {"alpha": HORIZON**0.5 / scale, "eta": _BETA_SQUARED / scale, "gamma": scale**-0.5}
        return {"name": "dtc_oco", **sizes}


READINGS = {"as written": Reading(10.0, 1), "fit": Reading(-5.23, 18)}


def published_points() -> pd.DataFrame:
    """A `series` is a method, or `steps_M` in Figure 5. The benchmark has the delay 0."""
    with (files(__package__) / "published_figures.csv").open() as file:
        points = pd.read_csv(file).fillna(0).astype({"delay": int, "descent_steps": int})
    in_figure_5 = "steps_" + points["descent_steps"].astype(str)
    points["series"] = points["method"].where(points["figure"] == 4, in_figure_5)
    return points.rename(columns={"mean_cost_w": "cost", "mean_violation_kb": "violation"})


def against_published(run: Sweeper, searched: Searcher, seeds: int) -> Published:
    points = published_points()
    of_paper = judge_published("published", _as_runs(points[points["slot"] == HORIZON]))
    verdicts = [verdict._replace(is_one_run=True) for verdict in of_paper]
    parts = []
    for name, reading in READINGS.items():
        scenario = {"noise_figure_db": reading.noise_figure_db}
        own = partial(run, horizon=HORIZON, delay=DELAYS, settings=scenario, curve_points=50)
        folder = f"{name.replace(' ', '-')}-published"
        search = partial(searched, horizon=HORIZON, **scenario)
        runs = _runs(own, folder, search, reading, min(seeds, MOST_SEEDS))
        verdicts += judge_published(name, runs)
        parts.append(points.assign(reading=name, **_our_points(points, runs)))
    return Published(pd.concat(parts, ignore_index=True), verdicts, min(seeds, MOST_SEEDS))


def tables_of(reading: Reading) -> dict[str, AlgorithmTable]:
    paper = reading.step_sizes()
    tables = {"dtc_oco": paper, "only_alpha": paper | {"eta": 0}, "only_eta": paper | {"alpha": 0}}
    return tables | {f"steps_{m}": paper | {"descent_steps": m} for m in DESCENT_STEPS}


def _runs(
    run: Sweeper, folder: str, search: Searcher, reading: Reading, seeds: int
) -> dict[str, xr.Dataset]:
    runs = run(folder, tables_of(reading), seeds=seeds, regret=["dynamic"])
    level = sound_mean(runs["dtc_oco"], "mean_violation")
    goals = {
        (pattern, delay): {
            BASELINE: Goal((BASELINE,), "mean_violation", float(level.loc[pattern, delay]))
        }
        for pattern in PATTERNS
        for delay in DELAYS
    }
    tried = search(goals)
    cells = []
    for (pattern, delay), goal in goals.items():
        fields = best_for(tried[pattern, delay], goal[BASELINE])["fields"]
        (found,) = run(None, {"baseline": fields}, pattern=[pattern], seeds=seeds).values()
        kept = found[[*SUMMARISED, "cost_curve", "violation_curve"]].sel(delay=[delay])
        cells.append(kept.reset_coords(drop=True))
    baseline = xr.merge(cells, join="outer", compat="no_conflicts")
    return runs | {"saddle_point": baseline, "steps_0": runs["dtc_oco"]}


def _our_points(points: pd.DataFrame, runs: dict[str, xr.Dataset]) -> dict[str, np.ndarray]:
    """Means over seeds, with cost in W."""
    ours = {name: np.empty(len(points)) for name in ("cost", "violation")}
    for (series, pattern, delay), rows in points.groupby(["series", "pattern", "delay"]):
        for name, values in ours.items():
            if series == "dynamic_benchmark":
                curve = runs["dtc_oco"][f"{series}_{name}_curve"]
            else:
                curve = runs[str(series)][f"{name}_curve"].sel(delay=delay)
            means = curve.sel(pattern=pattern).mean("seed", skipna=False).values
            values[rows.index] = means[rows["slot"] * len(means) // HORIZON - 1]
    return {"our_cost": ours["cost"] / 1000, "our_violation": ours["violation"]}


def _as_runs(ends: pd.DataFrame) -> dict[str, xr.Dataset]:
    """The published values as two equal seeds, so that any difference shows."""
    runs = {}
    for series, rows in ends.groupby("series"):
        data = rows.set_index(["pattern", "delay"]).to_xarray().expand_dims(seed=2)
        measures = (data["cost"], 0 * data["cost"], data["violation"])
        runs[str(series)] = xr.Dataset(dict(zip(SUMMARISED, measures, strict=True)))
    benchmark = runs["dynamic_benchmark"]["mean_cost"].isel(delay=0, drop=True)
    return runs | {"dtc_oco": runs["dtc_oco"].assign(dynamic_benchmark_cost=benchmark)}
