"""The comparison of a sweep's algorithms: on the page, as CSV and as LaTeX."""

import csv
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import figures
from ..display import number, printable, with_interval, with_unit
from ..files import atomic_write
from ..results import FEWEST_SEEDS, compare, groups, limit_of
from .content import Panel, Section, Table
from .export import as_text
from .findings import step_size_text
from .latex import comparison_tabular

_MOST_FIGURES = 6


def comparison_of(results: xr.DataTree) -> pd.DataFrame | None:
    first, *others = groups(results).values()
    return compare(results) if others and first.sizes["seed"] >= FEWEST_SEEDS else None


def comparison_sections(
    results: xr.DataTree, table: pd.DataFrame | None, most_rows: int
) -> list[Section]:
    if len(results.children) < 2:
        return []
    if table is None:
        return [Section("Comparison", [f"A fair comparison needs at least {FEWEST_SEEDS} seeds."])]
    limit = limit_of(results)
    return [comparison_section(table, limit.measure, limit, _units(results, table), most_rows)]


def comparison_section(
    table: pd.DataFrame, limited: str, limit: float, units: list[str], most_rows: int
) -> Section:
    """`units` are those of the cost and of the measure that is `limited`."""
    choosing, measuring = len(table.attrs["choosing_seeds"]), len(table.attrs["measuring_seeds"])
    text = [
        f"Each algorithm's step sizes are its cheapest on {choosing} seed(s) with mean "
        f"{limited} at most {number(limit)}, and are measured on {measuring} others. "
        f"Differences are from {printable(table['reference'][0])}, paired by seed. ± is a 95% "
        "interval for that row alone."
    ]
    if len(table) > most_rows:
        text.append(
            f"Showing {most_rows} of {len(table):,} rows. dtcoco_jax.compare gives them all."
        )
    others = [name for name in _settings(table) if name != "delay"]
    places: Any = table[others].drop_duplicates().to_dict("records") if others else [{}]
    panels = [
        Panel(
            f"comparison {' '.join(map(str, where.values()))}",
            "Cost against the reference's. Below 0 is cheaper, and a bar that crosses 0 shows no "
            "clear difference.",
            partial(figures.plot_comparison, table, where=where),
        )
        for where in places[:_MOST_FIGURES]
    ]
    return Section("Comparison", text, [_shown(table.head(most_rows), limited, units)], panels)


def export_comparison(results: xr.DataTree, table: pd.DataFrame, folder: Path) -> list[Path]:
    return write_comparison(table, limit_of(results).measure, _units(results, table)[0], folder)


def write_comparison(table: pd.DataFrame, limited: str, unit: str, folder: Path) -> list[Path]:
    paths = [folder / f"comparison.{kind}" for kind in ("csv", "tex")]
    plain: Any = table.assign(step_sizes=table["step_sizes"].map(step_size_text))
    with atomic_write(paths[0]) as path, path.open("w", encoding="utf-8", newline="") as file:
        for row in (plain.columns, *plain.itertuples(index=False)):
            csv.writer(file).writerow(
                as_text(c) if isinstance(c, str) else "" if pd.isna(c) else c for c in row
            )
    with atomic_write(paths[1]) as path:
        path.write_text(comparison_tabular(table, _settings(table), limited, unit), "utf-8")
    return paths


def _units(results: xr.DataTree, table: pd.DataFrame) -> list[str]:
    first, names = next(iter(groups(results).values())), ("mean_cost", limit_of(results).measure)
    cost, violation = (printable(first[name].attrs.get("units", "")) for name in names)
    return ["" if "cost_unit" in table else cost, violation]


def _settings(table: pd.DataFrame) -> list[str]:
    return list(table.columns[1 : list(table.columns).index("step_sizes")])


def _shown(table: pd.DataFrame, limited: str, units: list[str]) -> Table:
    labels, numbers = [*_settings(table), "algorithm"], ("mean_cost", limited, "difference")
    headers = [
        *map(printable, labels),
        *map(with_unit, (name.replace("_", " ") for name in numbers), (*units, units[0])),
        "verdict",
        "step sizes",
        "note",
    ]
    rows = [
        [
            *(number(row[name]) for name in labels),
            *(with_interval(row[name], row[f"{name}_interval"]) for name in numbers[:2]),
            ""
            if row["verdict"] == "reference"
            else with_interval(row["difference"], row["difference_interval"]),
            row["verdict"],
            step_size_text(row["step_sizes"]),
            printable(row["note"]),
        ]
        for row in table.to_dict("records")
    ]
    return Table(headers, rows, np.flatnonzero(~table["meets_limit"].to_numpy(bool)).tolist())
