"""How a report begins: what was played, and what was found."""

import tomllib
from typing import Any

import numpy as np
import pandas as pd

from ..display import assignments, number, printable, with_interval
from ..results import Finding

_MOST_FINDINGS = 8


def opening(
    spec: str, seeds: int, horizons: Any, table: pd.DataFrame, unit: str
) -> tuple[str, list[str]]:
    """The problem's name; and sentences from a table of chosen step sizes."""
    scenario = tomllib.loads(spec).get("scenario", {})
    name = printable(scenario.pop("name", "network")).strip("<>")
    fixed = assignments({k: v for k, v in scenario.items() if not isinstance(v, list | dict)})
    slots = " or ".join(f"{each:,}" for each in np.ravel(horizons).tolist())
    played = (
        f"The problem {name}{f' ({fixed})' * bool(fixed)} was played for "
        f"{slots} slots, on {seeds:,} seed(s)."
    )
    settings = list(table.columns[1 : list(table.columns).index("step_sizes")])
    found = [
        f"At {assignments(dict(zip(settings, values, strict=True)))}: {_finding(rows, unit)}"
        for values, rows in table.groupby(settings, sort=False, dropna=False)
    ]
    more = [f"The table has {len(found) - _MOST_FINDINGS:,} more settings."]
    return name, [played, *found[:_MOST_FINDINGS], *more * (len(found) > _MOST_FINDINGS)]


def _finding(rows: pd.DataFrame, unit: str) -> str:
    within = rows[rows["meets_limit"].astype(bool)].sort_values("mean_cost")
    if within.empty:
        return "nothing meets the violation limit."
    best = within.iloc[0]
    cost = f"{with_interval(best['mean_cost'], best['mean_cost_interval'])} {unit}".strip()
    if len(rows) == 1:
        sizes = ", ".join(f"{printable(k)} = {number(v, 3)}" for k, v in best["step_sizes"].items())
        return f"the least cost within the limit is {cost}{f', at {sizes}' * bool(sizes)}."
    name = printable(best["algorithm"])
    return f"{name} has the least cost within the limit, {cost}.{_against(best, within)}"


def _against(best: pd.Series, within: pd.DataFrame) -> str:
    """How sure the win is. Only differences from the reference have intervals."""
    if "verdict" not in best:
        return ""
    if best["verdict"] != "reference":
        return f" Against {printable(best['reference'])}: {best['verdict']}."
    close = ", ".join(map(printable, within["algorithm"][within["verdict"] == Finding.UNCLEAR]))
    return f" Against {close}: {Finding.UNCLEAR}." if close else ""
