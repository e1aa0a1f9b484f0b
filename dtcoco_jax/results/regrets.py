"""The regrets, which follow from a run's measures and its seed's benchmarks."""

from collections.abc import Sequence

import xarray as xr


def add_regrets(runs: xr.Dataset, kinds: Sequence[str]) -> xr.Dataset:
    added = {}
    for kind in kinds:
        benchmark = f"{kind}_benchmark_cost"
        added[f"{kind}_regret"] = (runs["mean_cost"] - runs[benchmark]) * runs["horizon"]
        if "cost_curve" in runs:
            curve = (runs["cost_curve"] - runs[f"{benchmark}_curve"]) * runs["slot"]
            added[f"{kind}_regret_curve"] = curve.astype(runs["cost_curve"].dtype)
    if "dynamic" in kinds:
        added["competitive_ratio"] = runs["mean_cost"] / runs["competitive_baseline"]
        # With every slot feasible the two are one number, and should not differ by rounding.
        over_feasible = runs["feasible_cost"] - runs["feasible_benchmark_total"]
        added["feasible_dynamic_regret"] = added["dynamic_regret"].fillna(over_feasible)
        runs = runs.drop_vars(["feasible_cost", "feasible_benchmark_total"])
    return runs.assign({name: value.drop_attrs(deep=False) for name, value in added.items()})
