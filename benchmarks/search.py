"""The search from intervals that miss the best point, beside a dense grid over the right ones, and
beside Optuna's TPE and CMA-ES with the same time and room.

The peers use the sweep's kernel, the same seeds and the same margin inside the limit.
"""

import time
import warnings
from dataclasses import replace

import numpy as np
import optuna
from timing import row, timed

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study, local_executor, play_all
from dtcoco_jax.spec import read_spec
from dtcoco_jax.tuning.scores import Goal, mean_cost, sensitivities

LIMIT, SEEDS, HORIZON, AT_ONCE = 0.5, 8, 1000, 32
BASE = {"horizon": HORIZON, "seeds": SEEDS, "regret": False, "violation_limit": LIMIT}
BASE |= {"scenario": {"pattern": "periodic"}, "tune": {"widen": True, "held_out_seeds": SEEDS}}
INTERVALS = {
    "dtc_oco": {"alpha": (30, 1e3, 0.1, 30), "eta": (500, 5e3, 10, 400), "gamma": (3, 9, 0.3, 3)},
    "drift_plus_penalty": {"V": (20, 200, 0.05, 10), "alpha": (5e3, 5e4, 20, 3e3)},
    "saddle_point": {"primal_step": (0.01, 0.1, 3e-5, 3e-3), "dual_step": (5, 50, 0.01, 3)},
}
"""For each step size, the ends of an interval that misses, and of the right one."""


def held_out(spec, label, step_sizes):
    seeds = list(range(SEEDS, 2 * SEEDS))
    runs = dtc.sweep(spec | {"seeds": seeds, "algorithm": {label: step_sizes}})[label]
    return float(runs["mean_cost"].mean()) / 1e3, float(runs["worst_violation"].mean())


def dense_grid(spec, label):
    count = round(4096 ** (1 / len(INTERVALS[label])))
    grid = {name: {"log": ends[2:], "count": count} for name, ends in INTERVALS[label].items()}
    best = dtc.best_step_sizes(dtc.sweep(spec | {"curve_points": 0, "algorithm": {label: grid}}))
    return best["step_sizes"][0]


def peer(sampler, spec, label, seconds):
    study = build_study(replace(read_spec(spec), curve_points=0))
    space = {
        name: optuna.distributions.FloatDistribution(ends[0] / 100, ends[1] * 100, log=True)
        for name, ends in INTERVALS[label].items()
    }
    search, goal = optuna.create_study(sampler=sampler), Goal(mean_cost, "worst_violation", HORIZON)
    with local_executor(study) as executor:
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            trials = [search.ask(space) for _ in range(AT_ONCE)]
            sizes = {k: np.reshape([t.params[k] for t in trials], (-1, 1, 1)) for k in space}
            sizes = {k: v.flat[0] for k, v in study.grids[label].step_sizes.items()} | sizes
            results = play_all(study, executor, label, sizes, ([0], np.arange(SEEDS)))
            scores = np.nan_to_num(sensitivities(results, goal, SEEDS)[1], nan=1e9)
            for trial, (cost, cautious, _) in zip(trials, scores, strict=True):
                search.tell(trial, cost if cautious <= LIMIT else 1e9 * (1 + cautious))
    return search.best_params


def compare(label, delay):
    missing = {name: ends[:2] for name, ends in INTERVALS[label].items()}
    spec = BASE | {"delay": delay, "algorithm": {label: missing}}
    seconds, tuned = timed(lambda: dtc.tune(spec))
    ours, name = held_out(spec, label, tuned.comparison["step_sizes"][0]), f"{label}, τ = {delay}"
    samplers = {
        "TPE": optuna.samplers.TPESampler(seed=0, constant_liar=True, multivariate=True),
        "CMA-ES": optuna.samplers.CmaEsSampler(seed=0, popsize=AT_ONCE),
    }
    others = {"a dense grid": dense_grid(spec, label)}
    others |= {key: peer(sampler, spec, label, seconds) for key, sampler in samplers.items()}
    yield row(f"{name}: time", seconds, "s", target="≤ 20")
    for key, step_sizes in others.items():
        cost, violation = held_out(spec, label, step_sizes)
        work = f"{name}: cost against {key} (violations {ours[1]:.2f} and {violation:.2f})"
        yield row(work, ours[0], "W", cost, target="≤ 1.02" * ("grid" in key))


def measure():
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    for label in INTERVALS:
        for delay in (5, 20):
            yield from compare(label, delay)
