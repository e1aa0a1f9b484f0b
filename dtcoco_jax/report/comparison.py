"""The comparison of a sweep's algorithms: on the page, as CSV and as LaTeX."""

import csv
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

from .. import figures
from ..display import counted, printable
from ..files import atomic_write
from ..results import FEWEST_SEEDS, Finding, can_compare, compare, limit_of, setting_columns
from .content import Panel, Section, Table
from .evidence import (
    caveats,
    evidence_in,
    interval_text,
    limits_text,
    overlap_text,
    sample_name,
    sentences,
)
from .export import as_text, unused_name
from .findings import Units, step_size_text, units_of
from .latex import comparison_tabular, measures_tabular, step_sizes_tabular
from .measures import measured
from .tables import further_tables, labelled, limited_in, number_cells, number_headers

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
    basis = [_choice_text(table), *caveats(evidence_in(table), results.attrs["spec"])]
    measure = limit_of(results).measure
    return [comparison_section(table, basis, measure, units_of(results, table), most_rows, results)]


def _choice_text(table: pd.DataFrame) -> str:
    choosing = len(table.attrs["choosing_seeds"])
    measuring = len(table.attrs["measuring_seeds"])
    if not choosing:
        return "The step sizes are fixed, so every seed measures them."
    chosen = "Where an algorithm has several step sizes, it gets its cheapest within the limits."
    if not evidence_in(table).gives_intervals:
        return f"{chosen} The run that chose them also measures them, which flatters them."
    return (
        f"{chosen} They are chosen on {counted(choosing, 'seed')}, and {measuring} others measure."
    )


def comparison_section(
    table: pd.DataFrame,
    basis: list[str],
    violation_measure: str,
    units: Units,
    most_rows: int,
    results: xr.DataTree | None = None,
) -> Section:
    """`basis` says how the step sizes were chosen and measured. `results` add further measures."""
    evidence = evidence_in(table)
    text = [
        *basis,
        sentences(
            limits_text(table),
            f"Differences are from {printable(table['reference'].iloc[0])}.",
            interval_text(
                evidence,
                f"They are paired by {sample_name(table)}. ± is a 95% interval for that row alone.",
            ),
        ),
        *overlap_text(table),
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
    further = measured(table.head(most_rows), results)
    all_units = further.units | _cost_units(units.cost) | {violation_measure: units.violation}
    tables = [
        _verdicts(further.table, violation_measure, all_units),
        *further_tables(further),
        _step_sizes(further.table),
    ]
    return Section("Comparison", text, tables, panels)


def _cost_units(unit: str) -> dict[str, str]:
    return dict.fromkeys(("mean_cost", "difference"), unit)


def _verdicts(table: pd.DataFrame, violation_measure: str, units: dict[str, str]) -> Table:
    names = ["mean_cost", *limited_in(table, violation_measure), "difference"]
    headers, labels = labelled(table)
    rows = [
        [*label, *cells, "" if verdict == Finding.REFERENCE else difference, verdict]
        for label, (*cells, difference), verdict in zip(
            labels, number_cells(table, names), table["verdict"], strict=True
        )
    ]
    is_marked = ~table["meets_limit"] | table.get("search_in_doubt", False)
    marked = [at for at, is_so in enumerate(is_marked) if is_so]
    notes = [printable(note) for note in table["note"]]
    return Table([*headers, *number_headers(names, units), "verdict"], rows, marked, notes)


def _step_sizes(table: pd.DataFrame) -> Table:
    table = pd.concat(rows for _, rows in table.groupby("algorithm", sort=False))
    headers, labels = labelled(table, algorithm_first=True)
    sizes = map(step_size_text, table["step_sizes"])
    rows = [[*label, text] for label, text in zip(labels, sizes, strict=True)]
    return Table([*headers, "step sizes"], rows, title="Step sizes")


def export_comparison(results: xr.DataTree, table: pd.DataFrame, folder: Path) -> list[Path]:
    cost_unit = units_of(results, table).cost
    return write_comparison(table, limit_of(results).measure, cost_unit, folder, results)


def write_comparison(
    table: pd.DataFrame,
    violation_measure: str,
    cost_unit: str,
    folder: Path,
    results: xr.DataTree | None = None,
) -> list[Path]:
    """The table as CSV and as LaTeX; then, as LaTeX, its step sizes and any own measures."""
    folder.mkdir(parents=True, exist_ok=True)
    table, regrets, own, units = measured(table, results)
    units |= _cost_units(cost_unit)
    limited = limited_in(table, violation_measure)
    latex = {
        folder / "comparison.tex": comparison_tabular(table, limited, regrets, units),
        folder / "step_sizes.tex": step_sizes_tabular(table),
    }
    if own:
        latex[folder / "measures.tex"] = measures_tabular(table, own, units)
    _write_csv(table, folder / "comparison.csv")
    for path, text in latex.items():
        with atomic_write(path) as temporary:
            temporary.write_text(text, "utf-8")
    return [folder / "comparison.csv", *latex]


def _write_csv(table: pd.DataFrame, csv_path: Path) -> None:
    sizes = [step_size_text(each, rounded=False) for each in table["step_sizes"]]
    plain = table.assign(step_sizes=sizes)
    if delay_model := table.attrs.get("delay_model"):
        plain[unused_name("delay_model", plain.columns)] = delay_model
    with atomic_write(csv_path) as path, path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, plain.columns))
        for row in plain.itertuples(index=False):
            writer.writerow(map(_csv_cell, row))


def _csv_cell(cell: str | float) -> str | float:
    if isinstance(cell, str):
        return as_text(cell)
    return "" if pd.isna(cell) else cell
