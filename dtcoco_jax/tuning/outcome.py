"""Tuning from a spec: search, measure on held-out seeds, and write the tuned specs."""

import itertools
import os
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import optax
import pandas as pd

from ..core import has_forward_mode
from ..display import progress_bar
from ..engine import Study, build_study, local_executor, scenario_units, wants_verifying
from ..errors import InputError
from ..files import writing_to
from ..results import FOR_REGRET, column_names, describe, library_versions, require_limitable
from ..spec import Source, Spec, read_spec, rewritten
from .descent import check_optimizer
from .factors import Factors
from .held_out import Samples, samples_of
from .learning import Learned, learn
from .measuring import Cells, HeldOut, Row
from .scores import Objective, mean_cost
from .search import Search, round_sizes
from .space import Space
from .tuned import Tuned, Values, joined
from .tuned_specs import check_folder, signature_of, tuned_specs, write_specs

_PATH_COLUMNS = ("algorithm", "delay", "start", "iteration", "objective")


def tune(
    spec: Source | Spec,
    out: str | os.PathLike[str] | None = None,
    *,
    objective: Objective = mean_cost,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
) -> Tuned:
    """Minimise mean cost subject to `violation_measure` ≤ `violation_limit`, and to `limits`.

    Args:
        spec: a sweep spec. A step size's range or list is a search interval, and a single value is
            fixed. Each combination of other lists is tuned in turn. `[tune]` holds the options.
        out: a folder for `tuned-delay-N.toml`.
        objective: replaces the mean cost. It is written in JAX, and gets `mean_cost`,
            `mean_violation`, `worst_violation`, `hard_violation`, `fit` and `violation`, over
            (delay, seed).
        optimizer: an optax optimiser for the logarithms of the step sizes, and of any factors.
        progress: whether to show a progress bar.

    Returns:
        A `Tuned`. Its `comparison` sets the algorithms side by side on held-out seeds, its `table`
        sets each beside its rule, its `results` hold their curves and regrets, and its `specs`
        repeat those figures.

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
    samples = samples_of(given)
    axes = given.case_axes | {k: axis for k, axis in given.timing_axes.items() if k != "delay"}
    settings = {name: axis.values for name, axis in axes.items() if axis.swept}
    tunings = {
        values: _Tuning(_at(given, dict(zip(settings, values, strict=True))), samples, objective)
        for values in itertools.product(*settings.values())
    }

    parts: dict[Values, Tuned] = {}
    with ExitStack() as stack:
        signature = signature_of(samples.reporting.of(given))
        if folder is not None:
            stack.enter_context(writing_to(folder))
            check_folder(folder, signature)
        rounds = sum(tuning.rounds for tuning in tunings.values())
        count_done = stack.enter_context(progress_bar("Tuning", rounds, progress))
        for number, (values, tuning) in enumerate(tunings.items(), 1):
            part = replace(tuning.run(optimizer, count_done), spec=given.text)
            parts[values] = part
            if folder is not None:
                suffix = f"-setting-{number}" if len(tunings) > 1 else ""
                write_specs(folder, tuning.reporting, part.specs, part.table, signature, suffix)
    return replace(joined(settings, parts), cost_unit=scenario_units(given)[0])


class _Tuning:
    """Of all algorithms and delays at one setting. Making it checks all that can be checked."""

    def __init__(self, spec: Spec, samples: Samples, objective: Objective) -> None:
        self._spec = spec
        self._samples = samples
        seeds = (*spec.seeds, *samples.reporting.seeds)
        self._study = _study(samples.tuning.of(spec), seeds)
        # A file of recorded delays settles the delay only when it is read.
        self.reporting = replace(samples.reporting.of(spec), delays=self._study.spec.delays)
        self._reporting_study = _study(self.reporting, seeds) if samples.stretches else self._study
        self._searches = [
            Search(self._study, space, len(spec.seeds), objective) for space in _spaces(self._study)
        ]
        self._searched = [search for search in self._searches if search.space.names]
        self._delays = self._study.spec.delays["delay"].values
        self.rounds = _rounds(self._study.spec) * len(self._searched)

    def run(
        self, optimizer: optax.GradientTransformation | None, count_done: Callable[[int], None]
    ) -> Tuned:
        spec = self._spec
        samples = self._samples
        learned = self._search(optimizer, count_done)
        specs = tuned_specs(self.reporting, self._searches)
        checks = {}
        if samples.checking:
            checking = replace(samples.checking.of(spec), delays=self.reporting.delays)
            checks = tuned_specs(checking, self._searches)

        held_out = HeldOut(self._reporting_study, len(spec.seeds))
        rows: list[Row] = []
        kept: list[Row] = []
        robustness: list[Cells] = []
        with local_executor(self._reporting_study) as executor:
            for search, position in itertools.product(self._searches, range(len(self._delays))):
                label = search.space.label
                delay = self._delays[position]
                own = held_out.rows(executor, search, position)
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

        units = scenario_units(spec)
        checking_windows = samples.checking if samples.are_windows else None
        return Tuned(
            table=pd.DataFrame(row.cells() for row in rows),
            paths=_paths(self._study.spec, self._searched),
            specs=specs,
            violation_limit=spec.tune.violation_limit,
            tuning_seeds=list(spec.seeds),
            held_out_seeds=list(samples.reporting.seeds),
            cost_unit=units[0],
            spec=spec.text,
            versions=library_versions(),
            violation_measure=spec.violation_measure,
            learned=learned,
            robustness=pd.DataFrame(robustness),
            comparison=held_out.comparison(kept),
            stretches=samples.stretches,
            violation_unit=describe(spec.violation_measure).units_for(*units),
            checking_seeds=list(checking_windows.seeds) if checking_windows else [],
            seeds_are_windows=samples.are_windows,
            limiting_file=samples.limiting_file,
        )

    def _search(
        self, optimizer: optax.GradientTransformation | None, count_done: Callable[[int], None]
    ) -> dict[tuple[str, int], Learned]:
        learned = {}
        with local_executor(self._study) as executor:
            for search in self._searched:
                search.run(executor, lambda *_: count_done(1), optimizer)
                if self._spec.tune.learn:
                    verify = wants_verifying(self._study, executor.hardware)
                    found = learn(self._study, search, optimizer, count_done, verify)
                    for delay, factors in zip(self._delays, found, strict=True):
                        learned[search.space.label, delay] = factors
        return learned


def _at(spec: Spec, values: dict[str, Hashable]) -> Spec:
    """Each value stays a list, and so a dimension along which the results can be joined."""
    return rewritten(spec, {spec.homes[name]: _as_lists((each,)) for name, each in values.items()})


def _as_lists(value: object) -> object:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value


def _check(spec: Spec) -> None:
    if spec.tune.learn and spec.tune.keep_theorems:
        raise InputError("No theorem covers learned step sizes. Remove learn or keep_theorems.")
    for name, _ in spec.limits:
        if spec.tune.learn:
            raise InputError(
                f"Learning follows the gradients of cost and violation, and has none of {name} to "
                "keep it within its limit. Remove learn or limits."
            )
        if name in FOR_REGRET or (name.endswith("_regret") and not name.startswith("mean_")):
            raise InputError(
                f"The search solves no benchmark, so it cannot limit {name}. Take it out of "
                "limits, or sweep a grid and use compare."
            )


def _study(spec: Spec, seeds: tuple[int, ...]) -> Study:
    """On the tuning seeds and then the held-out ones, with nothing stored but the measures."""
    spec = replace(spec, seeds=seeds, regret=(), gradients=False, trajectories=False)
    study = build_study(replace(spec, curves=(), curve_points=0))
    problem = study.cases[0].staged(seeds[0])
    require_limitable(dict(spec.limits), [f"mean_{name}" for name in problem.measures], ())
    if has_forward_mode(problem):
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
