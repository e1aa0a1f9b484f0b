"""The figures of a paper's evaluation, from tuned algorithms' results."""

import pandas as pd
import xarray as xr

from ..results import as_chosen
from .content import Section
from .evidence import evidence_in
from .panels import outcome_sections, regret_sections

_BASIS = "At the tuned step sizes for each setting, on the seeds that measure them."


def evaluation_sections(results: xr.DataTree, table: pd.DataFrame) -> list[Section]:
    """Regret, cost and violation over time, and each against the delay and every setting."""
    shown = as_chosen(results, table)
    evidence = evidence_in(table)
    return [*regret_sections(shown, evidence, _BASIS), *outcome_sections(shown, evidence, _BASIS)]
