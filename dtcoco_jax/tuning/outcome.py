"""Tuning from a spec: search, measure on held-out seeds, and write the tuned specs."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import optax
import pandas as pd

from ..core import has_forward_mode
from ..display import progress_bar
from ..engine import Study, build_study, local_executor, scenario_units, wants_verifying
from ..errors import InputError
from ..files import writing_to
from ..results import column_names, describe, library_versions
from ..spec import Source, Spec, read_spec
from .descent import check_optimizer
from .factors import Factors
from .held_out import held_out_seeds, split_trace
from .learning import Learned, learn
from .measuring import Cells, HeldOut, Row
from .scores import Objective, mean_cost
from .search import Search, round_sizes
from .space import Document, Space
from .tuned_specs import check_folder, tuned_specs, write_specs

_PATH_COLUMNS = ("algorithm", "delay", "start", "iteration", "objective")


@dataclass(frozen=True)
class Tuned:
    """What `tune` gives."""

    table: pd.DataFrame
    """For each algorithm and delay, the rule's and the tuned step sizes on the held-out seeds."""
    paths: pd.DataFrame
    """Every point of every start's descent, with its objective on the tuning seeds."""
    specs: dict[int, Document]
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
    optimizer: optax.GradientTransformation | None = None,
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
    given = read_spec(spec)
    folder = None if out is None else Path(out).expanduser()
    _check(given)
    if optimizer is not None:
        check_optimizer(optimizer)
    seeds = held_out_seeds(given)
    parts = split_trace(given)
    study = _study(parts.tuning if parts else given, seeds)
    reporting_study = _study(parts.reporting, seeds) if parts else study
    # A file of recorded delays settles the delay only when it is read.
    reporting = replace(parts.reporting if parts else given, delays=study.spec.delays)
    delays = study.spec.delays["delay"].values
    searches = [Search(study, space, len(given.seeds), objective) for space in _spaces(study)]
    searched = [search for search in searches if search.space.names]
    held_out = HeldOut(reporting_study, len(given.seeds))

    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(writing_to(folder))
            check_folder(folder, reporting)
        reporting_executor = stack.enter_context(local_executor(reporting_study))
        executor = stack.enter_context(local_executor(study))
        rounds = _rounds(study.spec) * len(searched)
        count_done = stack.enter_context(progress_bar("Tuning", rounds, progress))

        learned: dict[tuple[str, int], Learned] = {}
        for search in searched:
            search.run(executor, lambda *_: count_done(1), optimizer)
            if given.tune.learn:
                verify = wants_verifying(study, executor.hardware)
                found = learn(study, search, optimizer, count_done, verify)
                for delay, factors in zip(delays, found, strict=True):
                    learned[search.space.label, delay] = factors

        specs = tuned_specs(reporting, searches, seeds)
        checks = {}
        if parts:
            checking = replace(parts.checking, delays=study.spec.delays)
            checks = tuned_specs(checking, searches, given.seeds)
        rows: list[Row] = []
        kept: list[Row] = []
        robustness: list[Cells] = []
        for search in searches:
            label = search.space.label
            for position, delay in enumerate(delays):
                own = held_out.rows(reporting_executor, search, position)
                rows += own
                kept.append(own[-1])
                if (label, delay) not in learned:
                    continue
                row, is_kept, variants = held_out.with_factors(
                    own, search.space, learned[label, delay], specs[delay], checks.get(delay)
                )
                rows.append(row)
                robustness += variants
                if is_kept:
                    kept[-1] = row
                    specs[delay]["algorithm"][label] |= learned[label, delay].tables

        table = pd.DataFrame(row.cells() for row in rows)
        if folder is not None:
            write_specs(folder, reporting, specs, table)

    units = scenario_units(given)
    return Tuned(
        table=table,
        paths=_paths(study.spec, searched),
        specs=specs,
        violation_limit=given.tune.violation_limit,
        tuning_seeds=list(given.seeds),
        held_out_seeds=list(seeds),
        cost_unit=units[0],
        spec=given.text,
        versions=library_versions(),
        violation_measure=given.violation_measure,
        learned=learned,
        robustness=pd.DataFrame(robustness),
        comparison=held_out.comparison(kept),
        stretches=parts.slots(study.cases[0].horizon) if parts else (),
        violation_unit=describe(given.violation_measure).units_for(*units),
    )


def _check(spec: Spec) -> None:
    if spec.tune.learn and spec.tune.keep_theorems:
        raise InputError("No theorem covers learned step sizes. Remove learn or keep_theorems.")
    timing = {name: axis for name, axis in spec.timing_axes.items() if name != "delay"}
    for name, axis in (spec.case_axes | timing).items():
        if len(axis.values) > 1:
            raise InputError(f"Tuning takes one value of {name}. Tune for each value in turn.")


def _study(spec: Spec, held_out: tuple[int, ...]) -> Study:
    """On the tuning seeds and then the held-out ones, with nothing stored but the measures."""
    seeds = (*spec.seeds, *held_out)
    spec = replace(spec, seeds=seeds, regret=(), gradients=False, trajectories=False)
    study = build_study(replace(spec, curves=(), curve_points=0))
    if has_forward_mode(study.cases[0].staged(seeds[0])):
        return study
    return replace(study, spec=replace(study.spec, tune=replace(spec.tune, iterations=0)))


def _spaces(study: Study) -> list[Space]:
    options = study.spec.tune
    labels = study.spec.algorithms
    spaces = [Space(study, label, options.keep_theorems, options.widen) for label in labels]
    if not any(space.names for space in spaces):
        raise InputError(
            "There is nothing to tune. Give a step size an interval, such as "
            "alpha = { log = [1, 1000], count = 16 }."
        )
    for space in spaces:
        if options.learn and space.names:
            Factors(study, space.label, space.own_names)  # refuses before the search, not after
    return spaces


def _rounds(spec: Spec) -> int:
    """For one algorithm, as the progress bar counts them."""
    options = spec.tune
    rounds = len(round_sizes(options)) + options.iterations
    if options.learn:
        descents = len(spec.delays["delay"].values) if options.per_delay else 1
        rounds += options.learning_steps * descents
    return rounds


def _paths(spec: Spec, searches: list[Search]) -> pd.DataFrame:
    shared = [*_PATH_COLUMNS, spec.violation_measure]
    delays = spec.delays["delay"].values if spec.tune.per_delay else ["all"]
    rows = []
    for search in searches:
        columns = [*shared, *column_names(search.space.names, shared).values()]
        for delay, descent in zip(delays, search.descents, strict=False):
            for iteration, (points, scores) in enumerate(descent.path):
                for start, point in enumerate(points):
                    labels = (search.space.label, delay, start, iteration)
                    values = (scores.objective[start], scores.violation[start], *np.exp(point))
                    rows.append(dict(zip(columns, (*labels, *values), strict=True)))
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=shared)
