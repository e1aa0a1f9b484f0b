"""Drawing a panel at a paper's column width, for the page and as files."""

import base64
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ..files import atomic_write
from .content import Panel

_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "hatch.linewidth": 0.6,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.3,
    "legend.handletextpad": 0.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "dtcoco",
    "pdf.fonttype": 42,  # IEEE and ACM refuse Type 3 fonts.
    # A user's matplotlibrc must not undo the layout, or hand labels to TeX.
    "text.usetex": False,
    "text.parse_math": True,
    "savefig.bbox": "standard",
    "svg.image_inline": True,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
# In inches. Matplotlib's layout engines would draw every figure twice.
_WIDTH = 3.48  # IEEEtran's column is 252 of TeX's points, which is just under 3.5.
_AXES_HEIGHT = 1.85
_LEFT = 0.68
_RIGHT = 0.16
_COLOUR_BAR = 0.46
_LINE = 0.135


def file_stem(name: str, taken: set[str]) -> str:
    """A name that is safe on every file system, and not yet in `taken`."""
    base = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:80] or "figure"
    stem = base
    copy = 1
    while stem in taken:
        copy += 1
        stem = f"{base}-{copy}"
    taken.add(stem)
    return stem


def render(panel: Panel, files: Sequence[Path]) -> str:
    """The panel as an SVG data URI. It is also saved to each of `files`."""
    with mpl.rc_context(_STYLE):
        figure = Figure((_WIDTH, 3), dpi=72)
        ax = figure.add_axes((0.2, 0.2, 0.7, 0.7))
        panel.draw(ax)
        _lay_out(figure, ax)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
        for path in files:
            undated = {"CreationDate": None} if path.suffix == ".pdf" else {}
            with atomic_write(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:], dpi=300, metadata=undated)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _tick_width(axis: Axis) -> float:
    lines = (line for tick in axis.get_ticklabels() for line in tick.get_text().split("\n"))
    return 0.063 * max(map(len, lines), default=0)


def _lay_out(figure: Figure, ax: Axes) -> None:
    """Grows the figure around axes of a fixed height, with the legend beneath them."""
    legend = ax.get_legend()
    legend_height = 0.0
    if legend is not None:
        legend.set_loc("lower center")
        legend.set_bbox_to_anchor((0.5, 0), figure.transFigure)
        legend_height = legend.get_window_extent().height / figure.dpi + 0.05
    tick_lines = max((t.get_text().count("\n") for t in ax.get_xticklabels()), default=0)
    below = legend_height + 0.42 + _LINE * (ax.get_xlabel().count("\n") + tick_lines)
    above = 0.12 + _LINE * len(ax.get_title().splitlines())
    height = below + _AXES_HEIGHT + above
    label_lines = len(ax.get_ylabel().splitlines())
    left = 0.18 + _tick_width(ax.yaxis) + _LINE * label_lines
    right = _WIDTH - max(
        (_COLOUR_BAR + _tick_width(bar.yaxis) for bar in ax.child_axes), default=_RIGHT
    )
    if not ax.child_axes:
        left = max(left, _LEFT)
    figure.set_size_inches(_WIDTH, height)
    box = (left / _WIDTH, below / height, right / _WIDTH, 1 - above / height)
    ax.set_position(Bbox.from_extents(*box))
    # Centred on the figure, so that a full line of title fits.
    ax.title.set_x((_WIDTH / 2 - left) / (right - left) if len(ax.get_title()) > 36 else 0.5)
