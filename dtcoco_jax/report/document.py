"""Sections as one HTML file that needs nothing else."""

import threading
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2

from ..display import printable
from ..files import atomic_write
from .canvas import file_stem, render
from .content import Panel, Section, Table

_DRAWING = threading.Lock()
"""Matplotlib's style belongs to the whole process."""


class Pictures:
    """A page's panels. Each is drawn once, and with `figure_files` saved under `folder`/figures."""

    def __init__(self, folder: Path, figure_files: bool) -> None:
        self._folder = folder / "figures"
        self._suffixes = ("pdf", "png") if figure_files else ()
        self._stems: set[str] = set()
        self._early: dict[str, dict[str, str]] = {}
        (self._folder if figure_files else folder).mkdir(parents=True, exist_ok=True)

    def draw_early(self, sections: Sequence[Section]) -> None:
        """While the rest of the page is computed. The page's panels of these names get them."""
        panels = (panel for section in sections for panel in section.panels)
        with _DRAWING:
            self._early |= {panel.name: self(panel) for panel in panels}

    def __call__(self, panel: Panel) -> dict[str, str]:
        if panel.name in self._early:
            return self._early.pop(panel.name)
        stem = file_stem(panel.name, self._stems)
        source = render(panel, [self._folder / f"{stem}.{suffix}" for suffix in self._suffixes])
        return {"source": source, "file": f"figures/{stem}.pdf" if self._suffixes else ""}


def write_document(
    title: str,
    sections: Sequence[Section],
    folder: Path,
    *,
    figure_files: bool,
    pictures: Pictures | None = None,
) -> Path:
    """Writes `folder`/report.html, and with `figure_files` each panel under `folder`/figures."""
    folder = Path(folder)
    picture = pictures or Pictures(folder, figure_files)
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    page = template.render(title=title, sections=sections, picture=picture)
    path = folder / "report.html"
    with atomic_write(path) as temporary:
        temporary.write_text(page, "utf-8", errors="backslashreplace")
    return path


def provenance(spec: str, versions: Mapping[str, object]) -> list[Section]:
    rows = [[printable(name), printable(value)] for name, value in versions.items()]
    return [
        *([Section("Spec", listing=spec)] if spec else []),
        Section("Versions", tables=[Table(["component", "version"], rows)]),
    ]
