"""Tuning from a spec, and judging the result on seeds that the search never saw."""

import itertools
import os
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core import require_forward_mode, staged
from ..display import progress_bar
from ..engine import (
    Executor,
    Study,
    build_study,
    local_executor,
    play_all,
    routes_of,
    scenario_units,
    wants_verifying,
)
from ..errors import InputError
from ..files import writing_to
from ..results import column_names, library_versions, mean_interval
from ..spec import Source, Spec, read_spec
from .descent import Descent, check_optimizer, default_optimizer
from .factors import Factors
from .learned import Learned, add_learned, learn
from .scores import Goal, Objective, mean_cost
from .search import search
from .space import Space
from .tuned_specs import check_folder, tuned_specs, write_specs

_PATH_COLUMNS = ("algorithm", "delay", "start", "iteration", "objective")


@dataclass(frozen=True)
class Tuned:
    table: pd.DataFrame
    """For each algorithm and delay, the rule's and the tuned step sizes on the held-out seeds."""
    paths: pd.DataFrame
    """Every point of every start's descent, with its objective on the tuning seeds."""
    specs: dict[int, dict[str, Any]]
    """For each delay, a spec that `sweep` runs."""
    violation_limit: float
    tuning_seeds: list[int]
    held_out_seeds: list[int]
    cost_unit: str
    spec: str
    versions: dict[str, str]
    violation_measure: str = "worst_violation"
    learned: dict[tuple[str, int], Learned] = field(default_factory=dict)
    """With `learn`, by algorithm and delay: the `tables` of factors, and the descent's `path`."""
    robustness: pd.DataFrame = field(default_factory=pd.DataFrame)
    """With `learn`, the held-out measures at half and twice the delay and the horizon."""


def tune(
    spec: Source | Spec,
    out: str | os.PathLike[str] | None = None,
    *,
    objective: Objective = mean_cost,
    optimizer: Any = None,
    progress: bool = False,
) -> Tuned:
    """Minimise mean cost subject to `violation_measure` ≤ `violation_limit`.

    Args:
        spec: a sweep spec. A range or a list is a search interval, and a single value is fixed.
            Its `[tune]` table holds the options.
        out: a folder for `tuned-delay-N.toml`.
        objective: replaces the mean cost. It is written in JAX, and gets `mean_cost`,
            `mean_violation`, `worst_violation`, `hard_violation`, `fit` and `violation`, over
            (delay, seed).
        optimizer: an optax optimiser for the logarithms of the step sizes, and of any factors.
        progress: whether to show a progress bar.
    """
    spec = read_spec(spec)
    out = None if out is None else Path(out).expanduser()
    _check(spec)
    check_optimizer(optimizer or default_optimizer())
    held_out = _held_out_seeds(spec)
    plain = {"regret": (), "gradients": False, "trajectories": False}
    study = build_study(replace(spec, seeds=(*spec.seeds, *held_out), curve_points=0, **plain))  # type: ignore[arg-type]
    spec = replace(spec, delays=study.spec.delays)  # recorded ones are known only now
    with study.precision():
        require_forward_mode(staged(study.cases[0].example), "Tuning needs", "sweep a grid")
    spaces = [Space(study, label, spec.tune.keep_theorems) for label in spec.algorithms]
    rounds = sum(spec.tune.iterations + 1 for space in spaces if space.names)
    if not rounds:
        raise InputError(
            "There is nothing to tune. Give a step size an interval, such as "
            "alpha = { log = [1, 1000], count = 16 }."
        )

    for space in spaces if spec.tune.learn else ():
        if space.names:
            Factors(study, space.label, space.names)  # refuses now what it would refuse later
            rounds += spec.tune.learning_steps * (
                len(spec.delays["delay"].values) ** spec.tune.per_delay
            )

    rows, paths, chosen, learned = [], [], {}, dict[tuple[str, int], Learned]()
    with ExitStack() as stack:
        if out is not None:
            stack.enter_context(writing_to(Path(out)))
            check_folder(Path(out), spec)
        executor = stack.enter_context(local_executor(study))
        if wants_verifying(study, executor.hardware):
            routes_of(study, executor)
        count_done = stack.enter_context(progress_bar("Tuning", rounds + len(spaces), progress))
        for space in spaces:
            descents = []
            if space.names:
                how = (spec.tune, objective, optimizer or default_optimizer(), count_done)
                descents = search(study, executor, space, np.array(spec.seeds), *how)
            judged, chosen[space.label] = _judge(study, executor, spec, space, descents)
            rows += judged
            paths += _path_rows(spec, space, descents)
            if spec.tune.learn and descents:
                goal = Goal(objective, spec.violation_measure, study.cases[0].horizon)
                found = learn(study, spec, space, descents, (goal, optimizer, count_done))
                delays = spec.delays["delay"].values
                learned |= {(space.label, d): one for d, one in zip(delays, found, strict=True)}
            count_done(1)
        specs = tuned_specs(spec, chosen, held_out)
        robustness = add_learned(study, spaces, learned, specs, rows)
        if out is not None:
            write_specs(Path(out), spec, specs, pd.DataFrame(rows))
    columns = [*_PATH_COLUMNS, spec.violation_measure]
    return Tuned(
        pd.DataFrame(rows),
        pd.DataFrame(paths) if paths else pd.DataFrame(columns=columns),
        specs,
        spec.tune.violation_limit,
        list(spec.seeds),
        list(held_out),
        scenario_units(spec)[0],
        spec.text,
        library_versions(),
        spec.violation_measure,
        learned,
        pd.DataFrame(robustness),
    )


def _check(spec: Spec) -> None:
    if spec.tune.learn and spec.tune.keep_theorems:
        raise InputError("No theorem covers learned step sizes. Remove learn or keep_theorems.")
    axes = spec.scenario.settings | {k: v for k, v in spec.timing_axes.items() if k != "delay"}
    for name, axis in (axes | ({"horizon": spec.horizon} if spec.horizon else {})).items():
        if len(axis.values) > 1:
            raise InputError(f"Tuning takes one value of {name}. Tune for each value in turn.")


def _held_out_seeds(spec: Spec) -> tuple[int, ...]:
    given, taken = spec.tune.held_out_seeds, set(spec.seeds)
    if isinstance(given, int):
        return tuple(itertools.islice((s for s in itertools.count() if s not in taken), given))
    if shared := taken.intersection(given):
        raise InputError(
            f"Seed {min(shared)} is in both seeds and tune.held_out_seeds. Remove one."
        )
    return given


def _judge(
    study: Study, executor: Executor, spec: Spec, space: Space, descents: list[Descent]
) -> tuple[list[dict[str, Any]], dict[int, dict[str, float]]]:
    """The table's rows for one algorithm, and by delay the step sizes that were chosen."""
    limit, known = spec.tune.violation_limit, len(spec.seeds)
    seeds, unseen = np.arange(known, len(study.spec.seeds)), slice(known, None)
    delays = study.grids[space.label].delays[0]
    found = [descent.best() for descent in descents for _ in descent.delays]
    points = [point for point, _ in found] or [np.empty(0)] * len(delays)
    group_delays = [d.delays.min() for d in descents for _ in d.delays] or list(delays)
    rows, chosen = [], {}
    for i, named in enumerate(spec.delays["delay"].values):
        chosen[named] = {k: float(v) for k, v in space.chosen(points[i], group_delays[i]).items()}
        delay = delays[i : i + 1]
        candidates = {
            "rule": space.rule(delay, unseen),
            "tuned": space.step_sizes(points[i], delay, unseen) | chosen[named],
        }
        for setting, step_sizes in candidates.items():
            if step_sizes is None:
                continue
            results = play_all(study, executor, space.label, step_sizes, ([i], seeds))
            row: dict[str, Any] = {"algorithm": space.label, "delay": named, "setting": setting}
            row["step_sizes"] = {k: float(np.median(v)) for k, v in step_sizes.items()}
            for name in ("mean_cost", "worst_violation", spec.violation_measure):
                row[name], row[f"{name}_interval"] = map(
                    float, mean_interval(results[name][0, 0], 0)
                )
            row["meets_limit"] = bool(row[spec.violation_measure] <= limit)
            searched = found[i][1].violation if found else None
            row["note"] = _note(row, searched, limit) if setting == "tuned" else ""
            rows.append(row)
    return rows, chosen


def _note(row: dict[str, Any], tuning_violation: float | None, limit: float) -> str:
    if tuning_violation is None:
        return "Nothing was searched: the spec fixes these step sizes."
    if np.isnan(tuning_violation):
        return "Every point tried was flagged or ruled out by keep_theorems. Change the intervals."
    if tuning_violation > limit:
        return "No step sizes tried meet the limit; these violate it least. Widen the intervals."
    if np.isnan(row["mean_cost"]):
        return "A run on the held-out seeds was flagged."
    if not row["meets_limit"]:
        return "These meet the limit on the tuning seeds but not on the held-out ones. Add seeds."
    return ""


def _path_rows(spec: Spec, space: Space, descents: list[Descent]) -> list[dict[str, Any]]:
    named = spec.delays["delay"].values if spec.tune.per_delay else ["all"]
    columns = column_names(space.names, (*_PATH_COLUMNS, spec.violation_measure)).values()
    return [
        {
            "algorithm": space.label,
            "delay": delay,
            "start": start,
            "iteration": iteration,
            "objective": scores.objective[start],
            spec.violation_measure: scores.violation[start],
            **dict(zip(columns, np.exp(point), strict=True)),
        }
        for delay, descent in zip(named, descents, strict=False)
        for iteration, (points, scores) in enumerate(descent.path)
        for start, point in enumerate(points)
    ]
