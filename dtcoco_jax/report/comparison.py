"""The comparison of a sweep's algorithms: on the page, as CSV and as LaTeX."""

import csv
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

from .. import figures
from ..display import counted, number, printable, setting_header, with_interval
from ..files import atomic_write
from ..results import FEWEST_SEEDS, Finding, Limit, can_compare, compare, limit_of, setting_columns
from .content import Panel, Section, Table
from .evidence import caveats, evidence_in, interval_text, sentences
from .export import as_text, unused_name
from .findings import Units, measure_headers, rows_over_limit, step_size_text, units_of
from .latex import comparison_tabular

_MOST_FIGURES = 6


def comparison_of(results: xr.DataTree) -> pd.DataFrame | None:
    return compare(results) if len(results.children) > 1 and can_compare(results) else None


def comparison_sections(
    results: xr.DataTree, table: pd.DataFrame | None, most_rows: int
) -> list[Section]:
    if len(results.children) < 2:
        return []
    if table is None:
        text = f"A fair comparison of chosen step sizes needs at least {FEWEST_SEEDS} seeds."
        return [Section("Comparison", [text])]
    limit = limit_of(results)
    basis = [_choice_text(table, limit), *caveats(evidence_in(table), results.attrs["spec"])]
    return [comparison_section(table, basis, limit.measure, units_of(results, table), most_rows)]


def _choice_text(table: pd.DataFrame, limit: Limit) -> str:
    choosing = len(table.attrs["choosing_seeds"])
    measuring = len(table.attrs["measuring_seeds"])
    if not choosing:
        return (
            "The step sizes are fixed, so every seed measures them. "
            f"The limit on mean {limit.measure} is {number(limit)}."
        )
    chosen = (
        "Where an algorithm has several step sizes, it gets its cheapest with mean "
        f"{limit.measure} at most {number(limit)}."
    )
    if not evidence_in(table).gives_intervals:
        return f"{chosen} The run that chose them also measures them, which flatters them."
    return (
        f"{chosen} They are chosen on {counted(choosing, 'seed')}, and {measuring} others measure."
    )


def comparison_section(
    table: pd.DataFrame, basis: list[str], violation_measure: str, units: Units, most_rows: int
) -> Section:
    """`basis` says how the step sizes were chosen and measured."""
    evidence = evidence_in(table)
    text = [
        *basis,
        sentences(
            f"Differences are from {printable(table['reference'].iloc[0])}.",
            interval_text(
                evidence, "They are paired by seed. ± is a 95% interval for that row alone."
            ),
        ),
    ]
    if len(table) > most_rows:
        text.append(
            f"Showing {most_rows} of {len(table):,} rows. dtcoco_jax.compare gives them all."
        )
    caption = sentences(
        "Cost against the reference's. Below 0 is cheaper.",
        interval_text(evidence, "A bar that crosses 0 shows no clear difference."),
    )
    others = [name for name in setting_columns(table) if name != "delay"]
    places = table[others].drop_duplicates().itertuples(index=False) if others else [()]
    panels = [
        Panel(
            f"comparison {' '.join(map(str, values))}",
            caption,
            partial(figures.plot_comparison, table, where=dict(zip(others, values, strict=True))),
        )
        for values, _ in zip(places, range(_MOST_FIGURES), strict=False)
    ]
    shown = _shown(table.head(most_rows), violation_measure, units)
    return Section("Comparison", text, [shown], panels)


def _shown(table: pd.DataFrame, violation_measure: str, units: Units) -> Table:
    labels = [*setting_columns(table), "algorithm"]
    headers = [
        *(setting_header(name, table.attrs.get("delay_model", "")) for name in labels),
        *measure_headers(units, "mean_cost", violation_measure, "difference"),
        "verdict",
        "step sizes",
    ]
    rows = []
    for row in table.to_dict("records"):
        difference = with_interval(row["difference"], row["difference_interval"])
        rows.append(
            [
                *(number(row[name]) for name in labels),
                with_interval(row["mean_cost"], row["mean_cost_interval"]),
                with_interval(row[violation_measure], row[f"{violation_measure}_interval"]),
                "" if row["verdict"] == Finding.REFERENCE else difference,
                row["verdict"],
                step_size_text(row["step_sizes"]),
            ]
        )
    notes = [printable(note) for note in table["note"]]
    return Table(headers, rows, rows_over_limit(table), notes).with_footnotes()


def export_comparison(results: xr.DataTree, table: pd.DataFrame, folder: Path) -> list[Path]:
    return write_comparison(table, limit_of(results).measure, units_of(results, table).cost, folder)


def write_comparison(
    table: pd.DataFrame, violation_measure: str, cost_unit: str, folder: Path
) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    csv_path = folder / "comparison.csv"
    latex_path = folder / "comparison.tex"
    plain = table.assign(step_sizes=[step_size_text(each) for each in table["step_sizes"]])
    if delay_model := table.attrs.get("delay_model"):
        plain[unused_name("delay_model", plain.columns)] = delay_model
    with atomic_write(csv_path) as path, path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, plain.columns))
        for row in plain.itertuples(index=False):
            writer.writerow(map(_csv_cell, row))
    with atomic_write(latex_path) as path:
        path.write_text(comparison_tabular(table, violation_measure, cost_unit), "utf-8")
    return [csv_path, latex_path]


def _csv_cell(cell: str | float) -> str | float:
    if isinstance(cell, str):
        return as_text(cell)
    return "" if pd.isna(cell) else cell
