"""What the experiment gives back."""

from typing import NamedTuple

import pandas as pd
import xarray as xr

from .design import AlgorithmTable


class Verdict(NamedTuple):
    claim: str
    condition: str
    """The step sizes and the unit of cost that it was judged with."""
    cases: dict[str, bool | None]
    """For each pattern and delay, whether the claim holds. None where the numbers cannot say."""
    evidence: str
    is_one_run: bool = False
    """One run, as a published curve is, can agree with a claim but gives no verdict on it."""

    @property
    def holds(self) -> bool:
        return not self.is_one_run and set(self.cases.values()) == {True}

    @property
    def tally(self) -> str:
        count = f"{list(self.cases.values()).count(True)} of {len(self.cases)}"
        if self.is_one_run:
            return f"{self.verdict} (its one run agrees in {count})"
        return f"{self.verdict} ({count})"

    @property
    def verdict(self) -> str:
        outcomes = set(self.cases.values())
        if self.is_one_run:
            return "no verdict"
        if self.holds:
            return "holds"
        if True in outcomes:
            return "holds in part"
        return "does not hold" if False in outcomes else "undecided"


class Published(NamedTuple):
    points: pd.DataFrame
    """For each reading of the scenario, every published point with ours beside it."""
    verdicts: list[Verdict]
    seeds: int


class Reproduction(NamedTuple):
    verdicts: list[Verdict]
    compared: xr.DataTree
    """Figure 2's data: the paper's step sizes and the matched baseline, in each unit of cost."""
    own_best: xr.DataTree
    """Each method at its own best step sizes, in mW."""
    chosen: dict[tuple[str, str, int], AlgorithmTable]
    """Algorithm tables by (method, pattern, delay); the matched baseline's by (unit, ...)."""
    tried: dict[tuple[str, int], pd.DataFrame]
    """By (pattern, delay), every step size searched, with its means over the search seeds."""
    search_seeds: list[int]
    published: Published | None = None
