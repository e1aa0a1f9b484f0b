"""The tuner beside a 16 × 16 × 16 grid, and beside Optuna's TPE with the tuner's wall time."""

import time
import tomllib

import numpy as np
import optuna
from timing import ROOT, row, timed

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study, local_executor, play_all
from dtcoco_jax.spec.parsing import read_spec

BASE = tomllib.loads((ROOT / "sweeps" / "tune.toml").read_text())
LIMIT = BASE["tune"]["violation_limit"]
INTERVALS = {name: axis["log"] for name, axis in BASE["algorithm"]["dtc_oco"].items()}
TRIALS_AT_ONCE = 16
"""With 8 seeds, enough to fill two cores' batches."""


def grid_best(spec):
    means = (
        dtc.sweep(spec)["dtc_oco"]
        .dataset[["mean_cost", "worst_violation"]]
        .mean("seed", skipna=False)
    )
    cost = means["mean_cost"].where(means["worst_violation"] <= LIMIT)
    best = cost.isel(cost.argmin(...))
    return {name: float(best[name]) for name in INTERVALS}


def tpe_best(spec, seconds):
    built = build_study(read_spec(spec))
    where = ([0], np.arange(len(built.spec.seeds)))
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, constant_liar=True))
    with local_executor(built) as executor:

        def play(points):
            sizes = {k: np.reshape([point[k] for point in points], (-1, 1, 1)) for k in INTERVALS}
            results = play_all(built, executor, "dtc_oco", sizes, where)
            return (results[name].mean(axis=(1, 2)) for name in ("mean_cost", "worst_violation"))

        play([dict.fromkeys(INTERVALS, 1.0)] * TRIALS_AT_ONCE)
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            trials = [study.ask() for _ in range(TRIALS_AT_ONCE)]
            points = [
                {k: t.suggest_float(k, *ends, log=True) for k, ends in INTERVALS.items()}
                for t in trials
            ]
            for trial, cost, violation in zip(trials, *play(points), strict=True):
                # Any trial within the limit ranks above every trial beyond it.
                study.tell(
                    trial,
                    cost if violation <= LIMIT else 1e9 * (1 + np.nan_to_num(violation, nan=1e9)),
                )
    return study.best_params


def held_out(spec, seeds, step_sizes):
    results = dtc.sweep(spec | {"seeds": seeds, "algorithm": {"dtc_oco": step_sizes}})["dtc_oco"]
    return float(results["mean_cost"].mean()), float(results["worst_violation"].mean())


def compare(pattern, delay):
    spec = BASE | {"delay": [delay], "scenario": {"pattern": pattern}}
    # The same shapes with less work, so that neither is timed while it compiles.
    dtc.tune(spec | {"tune": BASE["tune"] | {"iterations": 1}})
    dtc.sweep(spec | {"algorithm": {"dtc_oco": BASE["algorithm"]["dtc_oco"] | {"gamma": [1, 2]}}})
    tuning_seconds, tuned = timed(lambda: dtc.tune(spec))
    grid_seconds, best = timed(lambda: grid_best(spec))
    points = (tuned.table.iloc[-1]["step_sizes"], best, tpe_best(spec, tuning_seconds))
    ours, grid, tpe = (held_out(spec, tuned.held_out_seeds, point) for point in points)
    name = f"{pattern}, τ = {delay}"
    return [
        row(f"{name}: cost, against the grid", ours[0], "mW", grid[0], target="≤ 1.002"),
        row(f"{name}: cost, against TPE", ours[0], "mW", tpe[0]),
        row(
            f"{name}: violation (grid {grid[1]:.3f}, TPE {tpe[1]:.3f})",
            ours[1],
            "MB/s",
            target="≤ 0.1",
        ),
        row(f"{name}: time, against the grid", tuning_seconds, "s", grid_seconds, target="≤ 0.5"),
    ]


def measure():
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    return [
        r for pattern in ("iid", "periodic") for d in BASE["delay"] for r in compare(pattern, d)
    ]
