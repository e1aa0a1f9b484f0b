"""A bound's terms as stacked bars."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from ..bounds import TERM_FORMULAS
from .style import COLOURS, Legend, Style, label_ticks

# There are more terms than colours, so these are hatched.
_VIOLATION_TERMS = ("queue_offset", "slater", "drift", "wait", "final_queue")
_VISIBLE_SHARE = 0.002


def draw_shares(
    ax: Axes, bars: Sequence[Mapping[str, float]], names: Sequence[str], is_own: bool = False
) -> Legend:
    """One stacked bar for each set of terms. The legend leaves out terms too thin to see.

    The paper's terms are shown by their formulas, and an algorithm's own by their names.
    """
    totals = np.array([sum(map(abs, terms.values())) for terms in bars], float)
    labels = {term: term for terms in bars for term in terms} if is_own else TERM_FORMULAS
    usable = np.isfinite(totals) & (totals > 0)
    bottom = np.zeros(len(bars))
    legend: Legend = []
    for index, (term, formula) in enumerate(labels.items()):
        at = np.flatnonzero(usable & [term in terms for terms in bars])
        if not at.size:
            continue
        values = np.array([bars[bar][term] for bar in at.tolist()])
        share = abs(values) / totals[at]
        is_hatched = index >= len(COLOURS) if is_own else term in _VIOLATION_TERMS
        style: Style = {"facecolor": COLOURS[index % len(COLOURS)], "edgecolor": "white"}
        style |= {"hatch": "////" if is_hatched else "", "linewidth": 0}
        corners = [(at - 0.4, 0), (at + 0.4, 0), (at + 0.4, 1), (at - 0.4, 1)]
        outline = np.array([(x, bottom[at] + top * share) for x, top in corners])
        ax.add_collection(PolyCollection(list(outline.transpose(2, 0, 1)), **style))
        bottom[at] += share
        if share.max() >= _VISIBLE_SHARE:
            legend.append((Patch(**style), formula + (" (negative)" if values.min() < 0 else "")))
    for bar in np.flatnonzero(~usable):
        ax.text(float(bar), 0.5, "not applicable", rotation=90, ha="center", va="center")
    label_ticks(ax.xaxis, np.arange(len(bars)), names)
    ax.set_yticks([0, 0.25, 0.5, 0.75, 1], ["0", "25%", "50%", "75%", "100%"])
    ax.set(xlim=(-0.6, len(bars) - 0.4), ylim=(0, 1))
    return legend
