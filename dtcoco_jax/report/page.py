"""The report on a sweep."""

import json
from pathlib import Path

import xarray as xr

from ..display import printable
from ..results import as_chosen, best_step_sizes, groups
from .comparison import comparison_of, comparison_sections
from .content import Section
from .document import provenance, write_document
from .findings import best_section, health_section
from .opening import opening
from .panels import figure_sections
from .tightness import tightness_sections

_MOST_ROWS = 500


def write_report(results: xr.DataTree, folder: Path, *, figure_files: bool) -> Path:
    """Writes `folder`/report.html, and with `figure_files` each figure as PDF and PNG."""
    versions = json.loads(results.attrs["versions"]) | {"device": results.attrs["device"]}
    on_workers = json.loads(results.attrs.get("worker_versions", "{}"))
    versions |= {f"{name} on the workers": version for name, version in on_workers.items()}
    paths = {label: group.attrs.get("path") for label, group in results.children.items()}
    versions |= {f"path of {label}": path for label, path in paths.items() if path}
    table, first = comparison_of(results), next(iter(groups(results).values()))
    shown, unit = as_chosen(results, table), first["mean_cost"].attrs.get("units", "")
    name, found = opening(
        results.attrs["spec"],
        first.sizes["seed"],
        first["horizon"].values,
        best_step_sizes(results) if table is None else table,
        "" if " or " in unit else printable(unit),
    )
    drawn = figure_sections(shown)
    sections = [
        Section("In short", found),
        *comparison_sections(results, table, _MOST_ROWS),
        *([best_section(results, _MOST_ROWS)] if table is None else []),
        *(section for section in drawn if section.title == "Regret"),
        health_section(results),
        *(section for section in drawn if section.title != "Regret"),
        *tightness_sections(results),
        *provenance(results.attrs["spec"], versions),
    ]
    return write_document(f"Sweep report: {name}", sections, folder, figure_files=figure_files)
