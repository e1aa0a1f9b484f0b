"""The report on worst-case searches."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .. import figures
from ..bounds import TERM_FORMULAS
from ..display import number
from ..errors import InputError
from ..figures import BOUNDS, COLOURS
from ..results import library_versions
from .content import Panel, Section, Table
from .document import provenance, write_document
from .findings import step_size_text


def write_worst_case_report(cases: Sequence[Any], folder: Path) -> Path:
    """Writes `folder`/report.html and its figures, for results of `worst_case`."""
    if not cases:
        raise InputError("There is no worst case to report. Give at least one.")
    rows = [
        [
            BOUNDS[case.measure],
            number(case.problem.horizon),
            number(case.delay),
            number(case.ratio, 4),
            number(case.value),
            number(case.bound),
            step_size_text(
                {n: float(getattr(case.algorithm, n)) for n in case.algorithm.step_size_names}
            ),
        ]
        for case in cases
    ]
    headers = ["measure", "horizon", "delay", "measured / bound", "measured", "bound", "step sizes"]
    above = [index for index, case in enumerate(cases) if case.ratio > 1]
    terms = [
        [*row[:3], name, TERM_FORMULAS[name], number(term), f"{term / case.bound:.1%}"]
        for case, row in zip(cases, rows, strict=True)
        for name, term in case.terms.items()
    ]
    bounded = [case for case in cases if case.terms]
    ratios = Panel("ratios", "The ratio reached.", partial(figures.plot_worst_case_ratios, bounded))
    panels = [ratios] if bounded else []
    for measure in dict.fromkeys(case.measure for case in cases):
        own = [case for case in cases if case.measure == measure]
        for at in range(0, len(own), len(COLOURS)):
            some = own[at : at + len(COLOURS)]
            kinds = [("search", "the ascent", figures.plot_worst_case_search)]
            if any(case.terms for case in some):
                kinds.append(("terms", "each term's share", figures.plot_worst_case_terms))
            panels += [
                Panel(f"{kind} {measure}", f"{BOUNDS[measure]}: {caption}.", partial(plot, some))
                for kind, caption, plot in kinds
            ]
    text = ["A search shows how close some input comes to a bound. Others may come closer."]
    if len(bounded) < len(cases):
        text.append("Where the bound is n/a, the theorem does not cover the algorithm or instance.")
    shares = Table([*headers[:3], "term", "formula", "value", "share"], terms)
    sections = [
        Section("Worst cases found", text, [Table(headers, rows, above)], panels),
        *([Section("Terms", tables=[shares])] if terms else []),
        *provenance("", library_versions()),
    ]
    return write_document("Worst-case report", sections, folder, figure_files=True)
