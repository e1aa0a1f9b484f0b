"""Results that follow from a run's measures and its seed's benchmarks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..bounds import (
    dynamic_regret_terms,
    lemma6_terms,
    queue_terms,
    regret_step_sizes_apply,
    static_regret_terms,
    violation_terms,
)
from .variables import CONSTANTS


def add_regrets(runs: xr.Dataset, kinds: Sequence[str]) -> xr.Dataset:
    added = {}
    for kind in kinds:
        benchmark = f"{kind}_benchmark_cost"
        added[f"{kind}_regret"] = (runs["mean_cost"] - runs[benchmark]) * runs["horizon"]
        if "cost_curve" in runs:
            curve = (runs["cost_curve"] - runs[f"{benchmark}_curve"]) * runs["slot"]
            added[f"{kind}_regret_curve"] = curve.astype(runs["cost_curve"].dtype)
    if "dynamic" in kinds:
        # With every slot feasible the two are one number, and should not differ by rounding.
        over_feasible = runs["feasible_cost"] - runs["feasible_benchmark_total"]
        added["feasible_dynamic_regret"] = added["dynamic_regret"].fillna(over_feasible)
        runs = runs.drop_vars(["feasible_cost", "feasible_benchmark_total"])
    return runs.assign({name: value.drop_attrs(deep=False) for name, value in added.items()})


def add_bounds(runs: xr.Dataset, kinds: Sequence[str]) -> xr.Dataset:
    """Theorem 5 with the static benchmark. The others need constants from the dynamic one."""
    wanted = ["static_regret"] * ("static" in kinds)
    wanted += ["dynamic_regret", "violation", "lemma6", "queue"] * ("dynamic" in kinds)
    like = runs["status"].variable

    def spread(name: str) -> np.ndarray:
        variable = runs.variables.get(name, xr.Variable((), np.nan))
        return np.asarray(variable.astype(float).set_dims(like.sizes).values)

    c = _Reads(
        {
            name: spread(name)
            for name in (*CONSTANTS, "horizon", "alpha", "eta", "gamma", "final_queue")
        }
    )
    c["delay"] = np.max([spread(k) for k in ("delay", "constraint_delay") if k in runs.coords], 0)
    violation = spread("worst_violation") * c["horizon"]
    step_sizes_apply = regret_step_sizes_apply(c)
    constrained = c["epsilon"] != np.inf
    interior = (c["epsilon"] > 0) & constrained
    cases = {
        "static_regret": (
            static_regret_terms,
            spread("static_regret"),
            step_sizes_apply & np.isfinite(spread("static_benchmark_cost")),
        ),
        "dynamic_regret": (dynamic_regret_terms, spread("dynamic_regret"), step_sizes_apply),
        "violation": (violation_terms, violation, interior),
        "lemma6": (lemma6_terms, violation, constrained),
        "queue": (queue_terms, spread("peak_queue"), interior),
    }
    for name in wanted:
        formula, measured, conditions = cases[name]
        c.read = {"beta"} if name.endswith("regret") else set()
        with np.errstate(all="ignore"):
            terms = formula(c)
            stacked = np.stack(list(terms.values()), axis=-1)
            applies = (
                conditions & np.isfinite(stacked).all(axis=-1) & ("uncovered" not in runs.attrs)
            )
            stacked[~applies] = np.nan
            total = stacked.sum(axis=-1)
            ratio = measured / total
        guessed = [k for k in CONSTANTS if k in c.read and runs[k].attrs["source"] == "estimated"]
        mark = {"estimated": " ".join(guessed)}
        runs = runs.assign_coords({f"{name}_term": list(terms)}).assign(
            {
                f"{name}_bound_applies": (like.dims, applies, mark),
                f"{name}_bound": (like.dims, total, mark),
                f"{name}_bound_terms": ((*like.dims, f"{name}_term"), stacked, mark),
                f"{name}_bound_ratio": (like.dims, ratio, mark),
            }
        )
    return runs


class _Reads(dict[str, Any]):
    """Notes which constants a formula reads, so that an estimate marks what rests on it."""

    def __init__(self, values: dict[str, Any]) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)
