"""The comparison of a sweep's algorithms: on the page, as CSV and as LaTeX."""

import csv
import re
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

_MOST_FIGURES = 6
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",
    "*": "{*}",
} | {char: "\\" + char for char in "&%$#_{}"}


def can_compare(results: xr.DataTree) -> bool:
    by_label = list(groups(results).values())
    return len(by_label) > 1 and by_label[0].sizes["seed"] >= FEWEST_SEEDS


def comparison_sections(results: xr.DataTree, most_rows: int) -> list[Section]:
    if len(results.children) < 2:
        return []
    if not can_compare(results):
        return [Section("Comparison", [f"A fair comparison needs at least {FEWEST_SEEDS} seeds."])]
    table, limit = compare(results), limit_of(results)
    choosing, measuring = map(len, table.attrs.values())
    text = [
        f"Each algorithm's step sizes are its cheapest on {choosing} seed(s) with mean "
        f"{limit.measure} at most {number(limit)}, and are measured on the other {measuring}. "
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
            "Cost on the measuring seeds, against the reference's.",
            partial(figures.plot_comparison, table, where=where),
        )
        for where in places[:_MOST_FIGURES]
    ]
    return [Section("Comparison", text, [_shown(results, table.head(most_rows))], panels)]


def export_comparison(results: xr.DataTree, folder: Path) -> list[Path]:
    """Writes comparison.csv, and comparison.tex with a `tabular` that needs no package."""
    table, paths = compare(results), [folder / f"comparison.{kind}" for kind in ("csv", "tex")]
    plain: Any = table.assign(step_sizes=table["step_sizes"].map(step_size_text))
    with atomic_write(paths[0]) as path, path.open("w", encoding="utf-8", newline="") as file:
        for row in (plain.columns, *plain.itertuples(index=False)):
            csv.writer(file).writerow(
                as_text(c) if isinstance(c, str) else "" if pd.isna(c) else c for c in row
            )
    shown = _shown(results, table).without_empty_notes()
    header, *rows = (
        " & ".join(re.sub(".", lambda char: _LATEX.get(char[0], char[0]), cell) for cell in row)
        + r" \\"
        for row in (shown.headers, *shown.rows)
    )
    lines = [rf"\begin{{tabular}}{{{'l' * len(shown.headers)}}}", header, r"\hline", *rows]
    with atomic_write(paths[1]) as path:
        path.write_text("\n".join([*lines, r"\end{tabular}", ""]), "utf-8")
    return paths


def _settings(table: pd.DataFrame) -> list[str]:
    return list(table.columns[1 : list(table.columns).index("step_sizes")])


def _shown(results: xr.DataTree, table: pd.DataFrame) -> Table:
    first, limited = next(iter(groups(results).values())), limit_of(results).measure
    labels, numbers = [*_settings(table), "algorithm"], ("mean_cost", limited, "difference")
    units = [printable(first[name].attrs.get("units", "")) for name in ("mean_cost", limited)]
    units[0] = "" if "cost_unit" in labels else units[0]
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
