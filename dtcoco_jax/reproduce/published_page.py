"""The report's sections on the published curves."""

from functools import partial

from .. import figures
from ..report import Panel, Section, Table
from .outcome import Published
from .published import HORIZON, READINGS

_FIT = (
    "The scenario as written cannot give the published curves: its dynamic benchmark, which has no "
    "step sizes, costs several times theirs. The fit is not the authors' setting. It has two "
    "numbers chosen to come close: links cost 0.03 of the stated amount, and the algorithm sees 18 "
    "times the cost in mW. The table shows what it misses."
)


def published_sections(published: Published) -> list[Section]:
    """The differences and the verdicts, and then each reading's figures."""
    ends = published.points[published.points["slot"] == HORIZON]
    rows = []
    for key, both in ends.groupby(["figure", "pattern", "series", "delay"], sort=False):
        row = [str(part or "") for part in key]
        for name in ("cost", "violation"):
            theirs = both[name].iloc[0]
            row.append(f"{theirs:.1f}")
            row += [
                f"{ours:z.1f}" + (f" ({ours / theirs - 1:+z.0%})" if theirs else "")
                for ours in both[f"our_{name}"]
            ]
        rows.append(row)
    headers = ["figure", "pattern", "series", "τ"]
    headers += ["published cost (W)", *READINGS, "published ḡ (kB)", *READINGS]
    verdicts = [
        [one.claim, one.condition, one.tally, one.evidence]
        for claim in dict.fromkeys(one.claim for one in published.verdicts)
        for one in published.verdicts
        if one.claim == claim
    ]
    text = (
        f"At T = {HORIZON:,}. A published curve is one run, from the journal version's Figures 4 "
        f"and 5; ours is the mean of {published.seeds} seeds. steps_M has M descent steps."
    )
    tables = [Table(headers, rows), Table(["claim", "curves", "verdict", "evidence"], verdicts)]
    return [
        Section("Against the published curves", [_FIT, text], tables),
        *(
            Section(f"Published points, {name}", panels=_panels(published, name))
            for name in READINGS
        ),
    ]


def _panels(published: Published, reading: str) -> list[Panel]:
    own = published.points[published.points["reading"] == reading]
    panels = []
    for (figure, pattern), points in own.groupby(["figure", "pattern"]):
        for measure in ("cost", "violation"):
            title = f"Figure {figure}, {pattern}, {reading}"
            draw = partial(figures.plot_published, points, measure=measure, title=title)
            panels.append(Panel(f"published {title} {measure}", f"{title}: {measure}.", draw))
    return panels
