"""How a report begins: what was played, and what was found."""

import tomllib

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..display import assignments, counted, printable, with_interval
from ..results import PERHAPS_OVER, delay_model_of, setting_columns
from .evidence import caveats, evidence_in, limits_text, overlap_text, sentences

_MOST_FINDINGS = 8


def opening(
    spec: str, seeds: int, horizons: ArrayLike, table: pd.DataFrame, unit: str
) -> tuple[str, list[str]]:
    """The problem's name; and sentences from a table of chosen step sizes."""
    scenario = tomllib.loads(spec).get("scenario", {})
    name = printable(scenario.pop("name", "network")).strip("<>")
    fixed = assignments({k: v for k, v in scenario.items() if not isinstance(v, list | dict)})
    problem = f"{name} ({fixed})" if fixed else name
    slots = " or ".join(f"{each:,}" for each in np.ravel(horizons).tolist())
    played = f"The problem {problem} was played for {slots} slots, on {counted(seeds, 'seed')}."
    doubts = [*caveats(evidence_in(table), spec), *overlap_text(table)]
    text = [sentences(played, limits_text(table), *doubts)]

    settings = setting_columns(table)
    by_setting = table.groupby(settings, sort=False, dropna=False)
    delay_model = delay_model_of(spec)
    for (values, rows), _ in zip(by_setting, range(_MOST_FINDINGS), strict=False):
        where = assignments(dict(zip(settings, values, strict=True)), delay_model=delay_model)
        text.append(f"At {where}: {_finding(rows, unit)}")
    if by_setting.ngroups > _MOST_FINDINGS:
        text.append(
            f"The table has {counted(by_setting.ngroups - _MOST_FINDINGS, 'more setting')}."
        )
    return name, text


def _finding(rows: pd.DataFrame, unit: str) -> str:
    if rows["mean_cost"].isna().all():
        return "there is no result, since runs are flagged or missing."
    rows = rows.sort_values("mean_cost", kind="stable")
    within = rows[rows["meets_limit"]]
    doubt = _doubts(rows)
    if within.empty:
        return sentences("nothing is within the limit.", doubt)
    if len(rows) == 1:
        sizes = assignments(within.iloc[0]["step_sizes"], 3)
        place = f", at {sizes}" if sizes else ""
        return f"the cost is {_cost(within.iloc[0], unit)}, within the limit{place}."
    return sentences(_ranking(rows, within, unit), doubt)


def _doubts(rows: pd.DataFrame) -> str:
    """The rows that the ranking may have wrong."""
    has_result = rows["mean_cost"].notna()
    is_perhaps_over = has_result & ~rows["meets_limit"] & ~rows["clearly_over"]
    kinds = {PERHAPS_OVER.capitalize(): rows[is_perhaps_over], "No result": rows[~has_result]}
    if "search_in_doubt" in rows:
        doubt = "The search's starts differ too much to judge, in cost or in meeting the limits"
        kinds[doubt] = rows[rows["search_in_doubt"]]
    return sentences(*(f"{kind}: {_names(own)}." for kind, own in kinds.items() if len(own)))


def _ranking(rows: pd.DataFrame, within: pd.DataFrame, unit: str) -> str:
    """Names a winner only if it clearly beats every other row that may meet the limit."""
    cheapest = within.iloc[0]
    is_judged = "may_be_best" in rows and rows["mean_cost_interval"].notna().any()
    if not is_judged:
        return f"no verdict. Within the limit, {_costs(within, unit)}."
    contenders = rows[rows["may_be_best"]]
    if len(contenders) > 1:
        is_tie = (contenders["meets_limit"] & contenders["mean_cost_interval"].notna()).all()
        doubt = "no clear difference from the cheapest" if is_tie else "no clear winner"
        return f"{doubt}: {_costs(contenders, unit)}."
    name = printable(cheapest["algorithm"])
    if len(within) == 1:
        return f"only {name} is within the limit, at a cost of {_cost(cheapest, unit)}."
    return f"{name} has the least cost within the limit, {_cost(cheapest, unit)}."


def _cost(row: pd.Series, unit: str) -> str:
    return f"{with_interval(row['mean_cost'], row['mean_cost_interval'])} {unit}".strip()


def _costs(rows: pd.DataFrame, unit: str) -> str:
    return _listed(
        [f"{printable(row['algorithm'])} costs {_cost(row, unit)}" for _, row in rows.iterrows()]
    )


def _names(rows: pd.DataFrame) -> str:
    return _listed([printable(label) for label in rows["algorithm"]])


def _listed(parts: list[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last
