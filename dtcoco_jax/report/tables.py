"""The parts that tables of chosen step sizes share, on a page and in the terminal."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ..display import number, setting_header, with_interval, with_unit
from ..results import setting_columns
from .content import Table
from .evidence import limits_in
from .measures import Measured, spelt


def limited_in(table: pd.DataFrame, violation_measure: str) -> list[str]:
    """The violation, and whatever else has a limit, but for the cost, which is shown anyway."""
    names = dict.fromkeys([violation_measure, *limits_in(table)])
    return [name for name in names if name != "mean_cost"]


def labelled(
    table: pd.DataFrame, *, algorithm_first: bool = False
) -> tuple[list[str], list[list[str]]]:
    """The headers and the cells that tell the rows apart."""
    settings = setting_columns(table)
    names = ["algorithm", *settings] if algorithm_first else [*settings, "algorithm"]
    headers = [setting_header(name, table.attrs.get("delay_model", "")) for name in names]
    rows = table[names].itertuples(index=False, name=None)
    return headers, [["" if pd.isna(cell) else number(cell) for cell in row] for row in rows]


def number_headers(names: Sequence[str], units: Mapping[str, str]) -> list[str]:
    return [with_unit(spelt(name), units.get(name, "")) for name in names]


def number_cells(table: pd.DataFrame, names: Sequence[str]) -> list[list[str]]:
    return [
        [with_interval(row[name], row[f"{name}_interval"]) for name in names]
        for row in table.to_dict("records")
    ]


def further_tables(further: Measured, *, algorithm_first: bool = False) -> list[Table]:
    """One of the regrets and one of the problem's own measures, where there are any."""
    table = further.table
    headers, labels = labelled(table, algorithm_first=algorithm_first)
    marked = [at for at, meets in enumerate(table["meets_limit"]) if not meets]
    tables = []
    for title, names in {"Regret": further.regrets, "Other measures": further.own}.items():
        rows = [own + cells for own, cells in zip(labels, number_cells(table, names), strict=True)]
        if names:
            tables.append(
                Table(headers + number_headers(names, further.units), rows, marked, title=title)
            )
    return tables
