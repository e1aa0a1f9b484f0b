"""Learned weights and schedules beside Optuna's TPE and CMA-ES.

Each rival starts from the same three numbers, searches the same factors on the same seeds with the
sweep's kernel, and gets the wall time that learning took, compilation included.
"""

import tempfile
import time
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import optuna
from jax.flatten_util import ravel_pytree
from timing import DATA, ROOT, row, timed

import dtcoco_jax as dtc
from dtcoco_jax.backends import Batch
from dtcoco_jax.engine import build_study, runs_of
from dtcoco_jax.engine.hardware import local_hardware
from dtcoco_jax.engine.programs import program_for
from dtcoco_jax.spec import read_spec
from dtcoco_jax.tuning.factors import Factors
from dtcoco_jax.tuning.scores import Goal, mean_cost, sensitivities

BASE = tomllib.loads((ROOT / "sweeps" / "learn.toml").read_text())
AT_ONCE, REACH = 32, 4.0
"""Trials in a batch, and how far a rival may move each logarithm."""


def scorer(built, factors):
    """A function from points to their mean cost and cautious violation, as learning sees them."""
    runs, problem = runs_of(built, "dtc_oco", 0), built.cases[0].example
    sizes = runs.algorithm(built, (0, 0, 0)).step_size_values()
    unravel, spec, first = ravel_pytree(factors.first())[1], built.spec, np.zeros(1, int)

    @jax.jit
    @jax.vmap
    def build(point):
        recipe = replace(built.recipes["dtc_oco"], table=factors.table(unravel(point)))
        return recipe.build(sizes, runs.options, problem)

    batches = [runs.part((first, first + at, first)).batch(built) for at in range(len(spec.seeds))]
    goal = Goal(mean_cost, spec.violation_measure, problem.horizon)

    def score(points):
        algorithm = jax.device_get(build(np.float32(points)))

        def play(batch):
            axes = batch.axes._replace(algorithm=jax.tree.map(lambda _: "k", algorithm))
            batch = Batch(batch.inputs._replace(algorithm=algorithm), axes, (1, 1, len(points)))
            return program_for(runs, batch, fused=True).play(batch)

        with ThreadPoolExecutor(local_hardware().threads) as pool:
            found = list(pool.map(play, batches))
        results = {k: np.stack([one[k][0, 0] for one in found], 1)[:, None] for k in found[0]}
        values = sensitivities(jax.tree.map(np.float64, results), goal, 32)[1]
        return np.where(results["status"].any((1, 2))[:, None], np.inf, values[:, :2])

    return score


def rival(sampler, spec, three, seconds):
    """Its best factors, as a spec's tables, and how many it tried."""
    built = build_study(read_spec(spec | {"algorithm": {"dtc_oco": three}, "curve_points": 0}))
    factors, limit = Factors(built, "dtc_oco", tuple(three)), built.spec.tune.violation_limit
    (zeros, unravel), score = ravel_pytree(factors.first()), scorer(built, factors)
    space = {
        f"x{i:03}": optuna.distributions.FloatDistribution(-REACH, REACH) for i in range(len(zeros))
    }
    start, samplers = dict.fromkeys(space, 0.0), optuna.samplers
    study = optuna.create_study(
        sampler=samplers.TPESampler(seed=0, constant_liar=True, multivariate=True)
        if sampler == "TPE"
        else samplers.CmaEsSampler(x0=start, sigma0=0.06, seed=0, popsize=AT_ONCE)
    )
    study.enqueue_trial(start)
    score(np.zeros((AT_ONCE, len(zeros))))
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        trials = [study.ask(space) for _ in range(AT_ONCE)]
        scores = score([[trial.params[name] for name in space] for trial in trials])
        for trial, (cost, cautious) in zip(trials, np.nan_to_num(scores, posinf=1e9), strict=True):
            # Any trial within the limit ranks above every trial beyond it.
            study.tell(trial, cost if cautious <= limit else 1e9 * (1 + cautious - limit))
    best = np.array([study.best_params[name] for name in space])
    return factors.as_tables(unravel(best)), len(study.trials)


def compare(name, spec, targets=("", "", "")):
    plain_seconds, _ = timed(lambda: dtc.tune(spec | {"tune": spec["tune"] | {"learn": []}}))
    seconds, tuned = timed(lambda: dtc.tune(spec))
    ((_, document),) = tuned.specs.items()
    three = {k: document["algorithm"]["dtc_oco"][k] for k in ("alpha", "eta", "gamma")}
    tables, tried = {"three numbers": three, "learned": document["algorithm"]["dtc_oco"]}, {}
    for sampler in ("TPE", "CMA-ES"):
        found, tried[sampler] = rival(sampler, spec, three, seconds - plain_seconds)
        tables[sampler] = three | found
    tables = {label: table | {"name": "dtc_oco"} for label, table in tables.items()}
    results = dtc.sweep(document | {"algorithm": tables})
    limited = tuned.violation_measure
    cost, violation = (
        {k: float(results[k][m].mean(skipna=False)) for k in tables} for m in ("mean_cost", limited)
    )
    rows = [
        row(
            f"{name}: cost against {label} ({limited} {violation[label]:.3f}"
            + (f", {tried[label]:,} trials)" if label in tried else ")"),
            cost["learned"],
            "",
            cost[label],
            target=targets[0] if label == "three numbers" else targets[0] and "< 1",
        )
        for label in tables
        if label != "learned"
    ]
    rows.append(row(f"{name}: {limited}", violation["learned"], "", target=targets[1]))
    return [*rows, row(f"{name}: time", seconds, "s", target=targets[2])]


def real_trace():
    file = DATA / "tweet_volume.csv"
    if not file.exists():
        return [row(f"A real trace: skipped, without {file.name}", None, "")]
    volume = dtc.read_trace(file)
    # Scaled by the first stretch alone, to a load that the network can carry on average.
    volume = volume * (30 / volume[: len(volume) // 3].mean(0))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "trace.csv", volume, "%.4f", ",")
        spec = {key: value for key, value in BASE.items() if key != "horizon"}
        tuned = dtc.tune(spec | {"scenario": {"arrivals": path}, "seeds": 8, "delay": 5})
    *_, plain, learned = tuned.table.itertuples()
    work = f"Tweets, third stretch: learned against three numbers. {learned.note}"
    work += f" Violations {learned.worst_violation:.2f} and {plain.worst_violation:.2f}"
    return [row(work, learned.mean_cost, "mW", plain.mean_cost)]


def measure():
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    # CMA-ES has no other way to start from the three numbers.
    warnings.filterwarnings("ignore", "`(x0|sigma0)` has been deprecated", FutureWarning)
    for delay in range(5, 11):
        targets = ("≤ 0.88", "≤ 0.12", "≤ 180")
        yield from compare(f"Periodic, τ = {delay}", BASE | {"delay": delay}, targets=targets)
    other = {"scenario": {"name": "fixed_constraints", "dimension": 6, "delta": 0.5}, "delay": 5}
    yield from compare(
        "fixed_constraints", BASE | other | {"tune": BASE["tune"] | {"violation_limit": 0.0}}
    )
    yield from real_trace()
