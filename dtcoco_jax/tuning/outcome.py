"""Tuning from a spec, and judging the result on seeds that the search never saw."""

import itertools
import os
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core import has_forward_mode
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
from ..results import column_names, describe, library_versions, mean_interval, paired
from ..spec import Source, Spec, read_spec
from .descent import check_optimizer, default_optimizer
from .factors import Factors
from .learned import Learned, add_learned, learn
from .population import Population
from .scores import Objective, mean_cost
from .search import Search, round_sizes
from .space import Space
from .stretches import stretches_of
from .tuned_specs import check_folder, tuned_specs, write_specs

_PATH_COLUMNS = ("algorithm", "delay", "start", "iteration", "objective")


@dataclass(frozen=True)
class Tuned:
    """What `tune` gives."""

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
    comparison: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A table like that of `compare`, of what the specs hold, on the held-out seeds."""
    stretches: tuple[range, ...] = ()
    """Where a trace was cut, the slots on which it was tuned, checked and measured."""
    violation_unit: str = ""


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

    Returns:
        A `Tuned`. Its `comparison` sets the algorithms side by side on held-out seeds, its `table`
        sets each beside its rule, and its `specs` repeat those figures.

    Examples:
        >>> spec = {"horizon": 200, "seeds": 4, "regret": False, "scenario": {"name": "tracking"}}
        >>> spec |= {"algorithm": {"dtc_oco": {"alpha": [1, 100]}}, "tune": {"budget": 256}}
        >>> dtc.tune(spec).table["setting"].tolist()
        ['rule', 'tuned']
    """
    given, out = read_spec(spec), None if out is None else Path(out).expanduser()
    _check(given)
    check_optimizer(optimizer or default_optimizer())
    (spec, checking, reporting), held_out = stretches_of(given), _held_out_seeds(given)
    study, known, is_split = _study(spec, held_out), len(spec.seeds), spec is not given
    unseen = _study(reporting, held_out) if is_split else study
    spec, reporting = (replace(each, delays=study.spec.delays) for each in (spec, reporting))
    options, delays = study.spec.tune, spec.delays["delay"].values
    spaces = [Space(study, k, options.keep_theorems, options.widen) for k in spec.algorithms]
    if not (searched := [space for space in spaces if space.names]):
        raise InputError(
            "There is nothing to tune. Give a step size an interval, such as "
            "alpha = { log = [1, 1000], count = 16 }."
        )
    for space in searched if options.learn else ():
        Factors(study, space.label, space.names)  # refuses now what it would refuse later
    rounds = len(round_sizes(options)) + options.iterations
    rounds += bool(options.learn) * options.learning_steps * len(delays) ** options.per_delay

    rows, paths, chosen, learned = list[Any](), list[Any](), {}, dict[tuple[str, int], Learned]()
    with ExitStack() as stack:
        if out is not None:
            stack.enter_context(writing_to(out))
            check_folder(out, reporting)
        judge, executor = (stack.enter_context(local_executor(each)) for each in (unseen, study))
        if wants_verifying(study, executor.hardware):
            routes_of(study, executor)
        count_done = stack.enter_context(progress_bar("Tuning", rounds * len(searched), progress))
        for space in spaces:
            search = Search(study, executor, space, known, objective)
            search.watch = lambda *_: count_done(1)
            if space.names:
                search.run(optimizer or default_optimizer())
            judged, chosen[space.label] = _judge(unseen, judge, known, search)
            rows, paths = rows + judged, paths + _path_rows(spec, search)
            if options.learn and space.names:
                found = learn(study, spec, search, optimizer, count_done)
                learned |= {(space.label, d): one for d, one in zip(delays, found, strict=True)}
        specs = tuned_specs(reporting, chosen, held_out)
        checks = tuned_specs(replace(checking, delays=spec.delays), chosen, spec.seeds)
        robustness = add_learned(study, spaces, learned, specs, rows, checks if is_split else None)
        table = pd.DataFrame(rows).drop(columns=["costs", "is_kept"])
        if out is not None:
            write_specs(out, reporting, specs, table)
    firsts = [
        each.document["scenario"]["first_slot"] for each in (spec, checking, reporting) if is_split
    ]
    return Tuned(
        table,
        pd.DataFrame(paths)
        if paths
        else pd.DataFrame(columns=[*_PATH_COLUMNS, spec.violation_measure]),
        specs,
        options.violation_limit,
        list(spec.seeds),
        list(held_out),
        scenario_units(spec)[0],
        given.text,
        library_versions(),
        spec.violation_measure,
        learned,
        pd.DataFrame(robustness),
        _comparison(rows, spec.seeds, held_out),
        tuple(range(first, first + study.cases[0].horizon) for first in firsts),
        describe(spec.violation_measure).units_for(*scenario_units(spec)),
    )


def _study(spec: Spec, held_out: tuple[int, ...]) -> Study:
    plain: dict[str, Any] = {"regret": (), "gradients": False, "trajectories": False, "curves": ()}
    study = build_study(replace(spec, seeds=(*spec.seeds, *held_out), curve_points=0, **plain))
    if has_forward_mode(study.cases[0].staged(spec.seeds[0])):
        return study
    return replace(study, spec=replace(study.spec, tune=replace(spec.tune, iterations=0)))


def _comparison(rows: list[dict[str, Any]], *seeds: Any) -> pd.DataFrame:
    by_label: dict[str, dict[Any, Any]] = {}
    for row in (row for row in rows if row["is_kept"]):
        own = {key: value for key, value in row.items() if key not in ("setting", "is_kept")}
        by_label.setdefault(row["algorithm"], {})[row["delay"]] = own
    return paired(by_label, next(iter(by_label)), *map(list, seeds))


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
    study: Study, executor: Executor, known: int, search: Search
) -> tuple[list[dict[str, Any]], dict[int, dict[str, float]]]:
    """The table's rows for one algorithm, and by delay the step sizes that were chosen."""
    spec, space, unseen = study.spec, search.space, slice(known, None)
    seeds, delays = np.arange(known, len(spec.seeds)), study.grids[space.label].delays[0]
    populations = [each for each in search.populations for _ in each.delays]
    rows, chosen = [], {}
    for i, (named, population) in enumerate(
        zip(spec.delays["delay"].values, populations, strict=True)
    ):
        point, delay = population.best()[0] if space.names else np.empty(0), delays[i : i + 1]
        chosen[named] = {
            k: float(v) for k, v in space.chosen(point, population.delays.min()).items()
        }
        candidates = {
            "rule": space.rule(delay, unseen),
            "tuned": space.step_sizes(point, delay, unseen) | chosen[named],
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
            row["meets_limit"] = bool(row[spec.violation_measure] <= population.limit)
            row["costs"], row["is_kept"] = results["mean_cost"][0, 0], setting == "tuned"
            rows.append(row | {"note": _note(row, population) if setting == "tuned" else ""})
    return rows, chosen


def _note(row: dict[str, Any], population: Population) -> str:
    if not population.space.names:
        return "Nothing was searched: the spec fixes these step sizes."
    point, scores = population.best()
    if np.isnan(scores.violation):
        return "Every point tried was flagged or ruled out by keep_theorems. Change the intervals."
    notes = population.space.remarks(point)
    if scores.violation > population.limit:
        notes.insert(0, "No step sizes tried meet the limit, and these violate it least")
    elif np.isnan(row["mean_cost"]):
        notes.insert(0, "a run on the held-out seeds was flagged")
    elif not row["meets_limit"]:
        notes.insert(0, "within the limit on the tuning seeds alone: add seeds")
    if population.is_still_improving():
        notes.append("still improving at the end: raise the budget")
    return "; ".join(notes)


def _path_rows(spec: Spec, search: Search) -> list[dict[str, Any]]:
    named = spec.delays["delay"].values if spec.tune.per_delay else ["all"]
    columns = column_names(search.space.names, (*_PATH_COLUMNS, spec.violation_measure)).values()
    return [
        {
            "algorithm": search.space.label,
            "delay": delay,
            "start": start,
            "iteration": iteration,
            "objective": scores.objective[start],
            spec.violation_measure: scores.violation[start],
            **dict(zip(columns, np.exp(point), strict=True)),
        }
        for delay, descent in zip(named, search.descents, strict=False)
        for iteration, (points, scores) in enumerate(descent.path)
        for start, point in enumerate(points)
    ]
