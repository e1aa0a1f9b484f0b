"""The rule's, the tuned and the learned step sizes on the held-out seeds, as tables with notes."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..engine import Executor, Study, play_all, sweep
from ..errors import InputError, InputWarning, VerificationError
from ..results import (
    ADD_SEEDS,
    CHANGE_INTERVALS,
    LOWER_LIMIT,
    RAISE_BUDGET,
    REFERENCE_START_MISSED,
    SEARCH_IN_DOUBT,
    START_MISSED,
    Limit,
    above_note,
    delay_model_of,
    groups,
    has_windows,
    measured_row,
    paired,
)
from ..spec import parse
from .held_out import seeds_apart
from .learning import Learned
from .scores import tuning_limit
from .search import Search
from .space import Document, Space, StepSizes

AS_TUNED = "as tuned"
VARIANTS = {AS_TUNED: (1, 1), "τ / 2": (0.5, 1), "2τ": (2, 1), "T / 2": (1, 0.5), "2T": (1, 2)}
"""Factors for the delay and the horizon."""
_MEASURES_ONLY = {
    "regret": False,
    "gradients": False,
    "trajectories": False,
    "curve_points": 0,
    "curves": [],
}
_SAME_SIZE = 1e-4
"""Step sizes that are this close, relatively, show the same digits."""
_FLAGGED = "a run on the held-out seeds was flagged"

Cells = dict[str, object]
"""One row of a table, by column."""


@dataclass(frozen=True)
class Measured:
    """One choice of step sizes, over some seeds."""

    costs: np.ndarray
    columns: dict[str, float | bool]
    """As `measured_row` gives them."""

    @property
    def is_flagged(self) -> bool:
        return bool(np.isnan(self.columns["mean_cost"]))

    @property
    def meets_limit(self) -> bool:
        return bool(self.columns["meets_limit"])


@dataclass(frozen=True)
class Row:
    algorithm: str
    delay: int
    setting: str
    """One of "rule", "tuned" and "learned"."""
    step_sizes: dict[str, float]
    measured: Measured
    note: str
    disagreement: float = np.nan
    """Between the costs at which the search's independent starts ended."""

    def cells(self) -> Cells:
        labels = {"algorithm": self.algorithm, "delay": self.delay, "setting": self.setting}
        remarks = {"disagreement": self.disagreement, "note": self.note}
        return {**labels, "step_sizes": self.step_sizes, **self.measured.columns, **remarks}


class HeldOut:
    """The seeds of `study` that follow the tuning seeds. It may be on a later part of a trace."""

    def __init__(self, study: Study, tuning_seeds: int) -> None:
        self._study = study
        self._first = tuning_seeds
        self._limit = tuning_limit(study.spec)
        self._same_input = study.same_input

    def rows(self, executor: Executor, search: Search, position: int) -> list[Row]:
        """At the delay in this position: the rule's row, if there is a rule, and the tuned one."""
        space = search.space
        seeds = slice(self._first, None)
        delays = self._study.grids[space.label].delays[0][position : position + 1]
        rows = []
        if (rule := space.rule(delays, seeds)) is not None:
            row = self._played(executor, space.label, position, "rule", rule)
            rows.append(replace(row, note=_rule_note(space, rule, row.measured, self._limit)))
        tuned = space.step_sizes(search.best_point(position), delays, seeds)
        tuned |= search.chosen(position)
        row = self._played(executor, space.label, position, "tuned", tuned)
        notes = [_tuned_note(search, position, row.measured), *_by_seed_notes(tuned)]
        note = "; ".join(filter(None, notes))
        return [*rows, replace(row, note=note, disagreement=search.disagreement(position))]

    def with_factors(
        self,
        rows: list[Row],
        space: Space,
        learned: Learned,
        spec: Document,
        check: Document | None,
    ) -> tuple[Row, bool, list[Cells]]:
        """The learned row, whether its factors are kept, and the rows on robustness.

        `rows` and `spec` are those of one delay. `check` is that spec on the next part of a
        trace, where the factors must win to be kept.
        """
        tuned = rows[-1]
        plain = {"name": space.label} | spec["algorithm"][space.label]
        tables = {"tuned": plain, "learned": plain | learned.tables}
        is_kept = check is None or self._learned_wins(check, tables)
        if rows[0].setting == "rule":
            tables = {"rule": space.rule_table(plain)} | tables

        measured, robustness = self._variants(spec, tables)
        note = _learned_note(learned, is_kept, measured)
        row = replace(tuned, setting="learned", measured=measured, note=note)
        labels: Cells = {"algorithm": tuned.algorithm, "delay": tuned.delay}
        return row, is_kept, [labels | cells for cells in robustness]

    def comparison(self, kept: Iterable[Row]) -> pd.DataFrame:
        """Of one row for each algorithm and delay. The first algorithm is the reference."""
        by_label: dict[str, dict[Hashable, Cells]] = {}
        for row in kept:
            cells = row.cells() | {"costs": row.measured.costs}
            del cells["setting"]
            by_label.setdefault(row.algorithm, {})[row.delay] = cells
        spec = self._study.spec
        table = paired(
            by_label,
            next(iter(by_label)),
            spec.seeds[: self._first],
            spec.seeds[self._first :],
            limit=self._limit,
            overlap=self._study.recordings.overlap,
            same_input=self._same_input,
            delay_model=delay_model_of(spec.text),
            are_windows=has_windows(spec.text),
        )
        return _with_doubts(table)

    def _played(
        self, executor: Executor, label: str, position: int, setting: str, step_sizes: StepSizes
    ) -> Row:
        spec = self._study.spec
        at = ([position], np.arange(self._first, len(spec.seeds)))
        results = play_all(self._study, executor, label, step_sizes, at)
        measured = self._measured({name: values[0, 0] for name, values in results.items()})
        medians = {name: float(np.median(values)) for name, values in step_sizes.items()}
        return Row(label, spec.delays["delay"].values[position], setting, medians, measured, "")

    def _measured(self, by_seed: Mapping[str, np.ndarray]) -> Measured:
        wanted = {name: by_seed[name] for name in self._measure_names()}
        return Measured(by_seed["mean_cost"], measured_row(wanted, self._limit, self._same_input))

    def _measure_names(self) -> tuple[str, ...]:
        return "mean_cost", "worst_violation", *self._limit.bounds

    def _variants(self, spec: Document, tables: Document) -> tuple[Measured, list[Cells]]:
        """The learned table as it was tuned; and rows for every table in every variant."""
        rows: list[Cells] = []
        for variant, (of_delay, of_horizon) in VARIANTS.items():
            horizon = int(of_horizon * self._study.cases[0].horizon)
            changed = spec | {"horizon": horizon}
            if of_horizon > 1:
                apart = seeds_apart(self._study.recordings.windows, spec["seeds"], horizon)
                changed["seeds"] = apart or spec["seeds"]
            if of_delay != 1:
                changed["delay"] = max(1, int(of_delay * spec.get("delay", [1])[0]))
            try:
                delay, by_setting = self._swept(changed, tables)
            except InputError as error:
                if variant == AS_TUNED or isinstance(error, VerificationError):
                    raise
                # A trace may be too short, and recorded delays cannot be scaled.
                rows.append({"variant": variant, "setting": "", "note": f"Not run: {error}"})
                continue
            if variant == AS_TUNED:
                as_tuned = by_setting["learned"]
            for setting, measured in by_setting.items():
                labels = {"variant": variant, "setting": setting}
                played = {"horizon": horizon, "played_delay": delay}
                note = _FLAGGED if measured.is_flagged else ""
                rows.append({**labels, **played, **measured.columns, "note": note})
        return as_tuned, rows

    def _learned_wins(self, spec: Document, tables: Document) -> bool:
        _, by_setting = self._swept(spec, tables)
        plain = by_setting["tuned"].columns
        learned = by_setting["learned"].columns
        limited = self._limit.measure
        no_worse = learned["meets_limit"] or learned[limited] <= plain[limited]
        return bool(no_worse and learned["mean_cost"] < plain["mean_cost"])

    def _swept(self, spec: Document, tables: Document) -> tuple[int, dict[str, Measured]]:
        """The delay that was played, and each table's measures by an ordinary sweep."""
        document = spec | _MEASURES_ONLY | {"algorithm": tables}
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the study gave them
            by_setting = groups(sweep(parse(document, self._study.spec.folder)))
        measured = {}
        for setting, group in by_setting.items():
            by_seed = {k: group[k].values.ravel().astype(float) for k in self._measure_names()}
            measured[setting] = self._measured(by_seed)
        return int(by_setting["tuned"]["delay"].values.flat[0]), measured


def _with_doubts(table: pd.DataFrame) -> pd.DataFrame:
    """A better search could reverse a difference, if its starts or the reference's are as far
    apart as that, or if only some of them met the limits.
    """
    is_reference = table["algorithm"] == table["reference"]
    of_reference = table["delay"].map(table[is_reference].set_index("delay")["disagreement"])
    both = pd.concat([table["disagreement"], of_reference], axis=1)
    doubts = pd.DataFrame(
        {
            SEARCH_IN_DOUBT: both.replace(np.inf, np.nan).max(axis=1) > table["difference"].abs(),
            START_MISSED: table["disagreement"] == np.inf,
            REFERENCE_START_MISSED: of_reference == np.inf,
        }
    )
    doubts.loc[is_reference | table["difference"].isna()] = False
    notes = [
        "; ".join(filter(None, [note, *doubts.columns[holds]]))
        for note, holds in zip(table.pop("note"), doubts.to_numpy(), strict=True)
    ]
    return table.assign(search_in_doubt=doubts.any(axis=1), note=notes)


def _above_notes(measured: Measured, limit: Limit) -> list[str]:
    bounds = limit.bounds if len(limit.bounds) > 1 else {}
    return [above_note(k, most) for k, most in bounds.items() if measured.columns[k] > most]


def _by_seed_notes(step_sizes: StepSizes) -> list[str]:
    return [
        f"{name} is the median of the seeds' own, from {np.min(size):.3g} to {np.max(size):.3g}"
        for name, size in step_sizes.items()
        if np.ptp(size) > _SAME_SIZE * np.max(np.abs(size))
    ]


def _rule_note(space: Space, rule: StepSizes, measured: Measured, limit: Limit) -> str:
    notes = [_FLAGGED] if measured.is_flagged else _above_notes(measured, limit)
    for name in space.names:
        if name in space.of_wrappers:
            notes.append(f"{name} has no rule, so this is the middle of its interval")
        elif name not in rule:
            notes.append(f"the rule leaves {name} unset, so the algorithm derives it")
    return "; ".join([*notes, *_by_seed_notes(rule)])


def _tuned_note(search: Search, position: int, measured: Measured) -> str:
    notes = [_FLAGGED] if measured.is_flagged else _above_notes(measured, search.limit)
    if not search.space.names:
        return "; ".join([*notes, "Nothing was searched: the spec fixes these step sizes."])
    population = search.population_at(position)
    point, scores = population.best()
    if not population.has_sound_run():
        return f"Every point tried was flagged or ruled out by keep_theorems; {CHANGE_INTERVALS}"
    if scores.excess > 0:
        notes.insert(0, "No step sizes tried meet the limit, and these violate it least")
    elif not measured.is_flagged and not measured.meets_limit:
        notes.append(_over_the_limit_note(measured))
    notes += search.space.remarks(point)
    if population.is_still_improving():
        notes.append(f"still improving at the end; {RAISE_BUDGET}")
    return "; ".join(notes)


def _over_the_limit_note(measured: Measured) -> str:
    """More seeds help only where they differ."""
    if len(measured.costs) > 1 and np.isnan(measured.columns["mean_cost_interval"]):
        return f"within the limit only where it was tuned; {LOWER_LIMIT}"
    return f"within the limit on the tuning seeds alone; {ADD_SEEDS}"


def _learned_note(learned: Learned, is_kept: bool, measured: Measured) -> str:
    notes = [_FLAGGED] if measured.is_flagged else []
    if not learned.improved:
        notes.append("Learning found nothing better on the tuning seeds.")
    elif not is_kept:
        notes.append("These did not win on the trace's next part, so they were not kept.")
    elif not measured.is_flagged and not measured.meets_limit:
        notes.append("These are over the limit.")
    return "; ".join(notes)
