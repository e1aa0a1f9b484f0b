"""Sections as one HTML file that needs nothing else."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2

from ..display import printable
from ..files import atomic_write
from .canvas import file_stem, render
from .content import Panel, Section, Table


def write_document(
    title: str, sections: Sequence[Section], folder: Path, *, figure_files: bool
) -> Path:
    """Writes `folder`/report.html, and with `figure_files` each panel under `folder`/figures."""
    folder = Path(folder)
    (folder / "figures" if figure_files else folder).mkdir(parents=True, exist_ok=True)
    suffixes = ("pdf", "png") if figure_files else ()
    taken: set[str] = set()

    def picture(panel: Panel) -> dict[str, str]:
        stem = file_stem(panel.name, taken)
        source = render(panel, [folder / "figures" / f"{stem}.{suffix}" for suffix in suffixes])
        return {"source": source, "file": f"figures/{stem}.pdf" if figure_files else ""}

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
