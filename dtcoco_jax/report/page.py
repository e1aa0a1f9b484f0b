"""The report on a sweep."""

import json
from pathlib import Path

import xarray as xr

from .comparison import comparison_sections
from .document import provenance, write_document
from .findings import best_section, health_section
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
    sections = [
        *comparison_sections(results, _MOST_ROWS),
        best_section(results, _MOST_ROWS),
        health_section(results),
        *figure_sections(results),
        *tightness_sections(results),
        *provenance(results.attrs["spec"], versions),
    ]
    return write_document("Sweep report", sections, folder, figure_files=figure_files)
