"""The report on a sweep."""

import json
from pathlib import Path

import xarray as xr

from ..display import printable
from ..results import as_chosen, best_step_sizes, first_group
from .comparison import comparison_of, comparison_sections
from .content import Section
from .counterexamples import counterexample_sections
from .document import provenance, write_document
from .evidence import evidence_in
from .findings import best_section, health_section
from .forecasts import foresight_text
from .opening import opening
from .panels import figure_sections, regret_sections
from .tightness import tightness_sections

_MOST_ROWS = 500


def write_report(results: xr.DataTree, folder: Path, *, figure_files: bool) -> Path:
    """Writes `folder`/report.html, and with `figure_files` each figure as PDF and PNG."""
    comparison = comparison_of(results)
    table = best_step_sizes(results) if comparison is None else comparison
    first = first_group(results)
    unit = first["mean_cost"].attrs.get("units", "")
    name, found = opening(
        results.attrs["spec"],
        first.sizes["seed"],
        first["horizon"].values,
        table,
        "" if "cost_unit" in table else printable(unit),
    )
    shown = as_chosen(results, comparison)
    evidence = evidence_in(table)
    sections = [
        *counterexample_sections(results),
        Section("In short", [*found, *foresight_text(results)]),
        *comparison_sections(results, comparison, _MOST_ROWS),
        *([best_section(results, table, _MOST_ROWS)] if comparison is None else []),
        *regret_sections(shown, evidence),
        health_section(results),
        *figure_sections(shown, evidence),
        *tightness_sections(results, evidence),
        *provenance(results.attrs["spec"], _versions(results)),
    ]
    return write_document(f"Sweep report: {name}", sections, folder, figure_files=figure_files)


def _versions(results: xr.DataTree) -> dict[str, str]:
    versions: dict[str, str] = json.loads(results.attrs["versions"])
    versions["device"] = results.attrs["device"]
    for name, version in json.loads(results.attrs.get("worker_versions", "{}")).items():
        versions[f"{name} on the workers"] = version
    for label, group in results.children.items():
        if path := group.attrs.get("path"):
            versions[f"path of {label}"] = path
    return versions
