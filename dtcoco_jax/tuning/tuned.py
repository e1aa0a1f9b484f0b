"""What tuning gives, for one setting of the scenario or for several."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd
import xarray as xr

from ..errors import InputError, require_choice
from ..results import column_names
from .evaluation import evaluate, joined_trees
from .learning import Learned
from .space import Document

Values = tuple[Hashable, ...]
"""One for each of the settings that are lists in the spec."""


@dataclass(frozen=True)
class Tuned:
    """What `tune` gives."""

    table: pd.DataFrame
    """For each algorithm and delay, the rule's and the tuned step sizes on the held-out seeds."""
    paths: pd.DataFrame
    """Every point of every start's descent, with its objective on the tuning seeds."""
    specs: dict[Hashable, Document]
    """For each delay, a spec that `sweep` runs. With several settings, by (delay, *values)."""
    violation_limit: float
    tuning_seeds: list[int]
    held_out_seeds: list[int]
    cost_unit: str
    spec: str
    versions: dict[str, str]
    violation_measure: str = "worst_violation"
    learned: dict[tuple[str, int], Learned] = field(default_factory=dict)
    """With `learn`, by algorithm and delay: the `tables` of factors, and the descent's `path`.
    With several settings, take it from `at`.
    """
    robustness: pd.DataFrame = field(default_factory=pd.DataFrame)
    """With `learn`, the held-out measures at half and twice the delay and the horizon."""
    comparison: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A table like that of `compare`, of what the specs hold, on the held-out seeds."""
    stretches: tuple[range, ...] = ()
    """Where a trace was cut, the slots on which it was tuned, checked and measured."""
    violation_unit: str = ""
    checking_seeds: list[int] = field(default_factory=list)
    """The windows on which learned factors had to win."""
    seeds_are_windows: bool = False
    settings: dict[str, Values] = field(default_factory=dict)
    """The values of each list in the spec, other than the delays and the step sizes."""
    parts: dict[Values, "Tuned"] = field(default_factory=dict, repr=False)
    """The tuning at each combination of the `settings`."""
    limiting_file: str = ""
    """The recording whose end leaves no more seeds to hold out, if one does."""

    def at(self, /, **where: Hashable) -> "Tuned":
        """The tuning at one value of each of the `settings` that has several."""
        for name in where:
            require_choice("setting", name, self.settings)
        chosen = []
        for name, values in self.settings.items():
            if name not in where and len(values) == 1:
                chosen.append(values[0])
            elif name in where and where[name] in values:
                chosen.append(where[name])
            else:
                raise InputError(
                    f"The values of {name} are {list(values)}. Choose one, as in "
                    f"tuned.at({name}={values[0]!r})."
                )
        return self.parts.get(tuple(chosen), self)

    @cached_property
    def results(self) -> xr.DataTree:
        """A sweep's tree of the tuned step sizes on the held-out seeds, with the spec's curves and
        regrets. It is computed when it is first read.
        """
        if not self.parts:
            return evaluate(self.specs, self.comparison, self.spec)
        return joined_trees([part.results for part in self.parts.values()], self.settings)


def joined(settings: dict[str, Values], parts: dict[Values, Tuned]) -> Tuned:
    """One `Tuned`, whose tables have a column for each setting."""
    first = next(iter(parts.values()))
    if not settings:
        return first

    def tables(name: str) -> pd.DataFrame:
        return _stacked(settings, {values: getattr(part, name) for values, part in parts.items()})

    whole = replace(
        first,
        table=tables("table"),
        paths=tables("paths"),
        robustness=tables("robustness"),
        comparison=tables("comparison"),
        settings=settings,
        parts=parts,
    )
    if len(parts) == 1:
        return whole
    specs: dict[Hashable, Document] = {
        (delay, *values): document
        for values, part in parts.items()
        for delay, document in part.specs.items()
    }
    return replace(whole, specs=specs, learned={})


def _stacked(settings: Mapping[str, Values], tables: Mapping[Values, pd.DataFrame]) -> pd.DataFrame:
    filled = {values: table for values, table in tables.items() if not table.empty}
    if not filled:
        return next(iter(tables.values()))
    whole = pd.concat(filled.values(), ignore_index=True)
    columns = column_names(settings, whole.columns)
    rows = [values for values, table in filled.items() for _ in range(len(table))]
    for place, column in enumerate(columns.values()):
        whole.insert(1 + place, column, [_as_coordinate(values[place]) for values in rows])
    attributes = [table.attrs for table in filled.values()]
    whole.attrs = dict(attributes[0])
    if whole.attrs:
        # What is claimed of the seeds must hold at every setting, so the weakest claim is kept.
        whole.attrs |= next((each for each in attributes if each["evidence"] != "samples"), {})
        whole.attrs["overlapping_windows"] = any(each["overlapping_windows"] for each in attributes)
    return whole


def _as_coordinate(value: Hashable) -> Hashable:
    return str(list(value)) if isinstance(value, tuple) else value
