"""The reports on worst cases: those that a search found, and a map of exact ones."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from .. import figures
from ..bounds import TERM_FORMULAS
from ..display import NO_VALUE, number, printable
from ..errors import InputError
from ..figures import COLOURS, case_title
from ..results import library_versions
from .content import Panel, Section, Table
from .document import provenance, write_document
from .findings import step_size_text

if TYPE_CHECKING:
    from ..adversary import WorstCase


def write_worst_case_report(cases: Sequence["WorstCase"], folder: Path) -> Path:
    """Writes `folder`/report.html and its figures, for results of `worst_case`."""
    if not cases:
        raise InputError("There is no worst case to report. Give at least one.")
    rows = [
        [
            case_title(case),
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
    above = [index for index, case in enumerate(cases) if case.is_counterexample]
    terms = [
        [
            *row[:3],
            printable(name),
            "" if case.has_own_bound else TERM_FORMULAS[name],
            number(term),
            f"{term / case.bound:.1%}" if case.bound else NO_VALUE,
        ]
        for case, row in zip(cases, rows, strict=True)
        for name, term in case.terms.items()
    ]
    text = ["A search shows how close some input comes to a bound. Others may come closer."]
    if not all(case.terms for case in cases):
        text.append("Where the bound is n/a, the theorem does not cover the algorithm or instance.")
    shares = Table([*headers[:3], "term", "formula", "value", "share"], terms)
    sections = [
        *([_counterexamples(Table(headers, [rows[index] for index in above]))] if above else []),
        Section("Worst cases found", text, [Table(headers, rows, above)], _search_panels(cases)),
        *([Section("Terms", tables=[shares])] if terms else []),
        *provenance("", library_versions()),
    ]
    return write_document("Worst-case report", sections, folder, figure_files=True)


def _counterexamples(table: Table) -> Section:
    text = "These inputs take the algorithm above its bound. This line replays a case:"
    replay = "dtc.simulate(case.problem, case.algorithm, case.delay)"
    return Section("Counterexamples", [text], [table], listing=replay, warning=True)


def _search_panels(cases: Sequence["WorstCase"]) -> list[Panel]:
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
                Panel(
                    f"{kind} {measure}", f"{case_title(some[0])}: {caption}.", partial(plot, some)
                )
                for kind, caption, plot in kinds
            ]
    return panels


def exact_section(table: pd.DataFrame) -> Section:
    rows = []
    for delay, own in table.groupby("delay"):
        solved = own.dropna(subset="value")
        picks = {
            "least worst case": solved.nsmallest(1, "value"),
            "the paper's rule": solved[solved["is_rule"]],
            "least bound": solved.dropna(subset="bound").nsmallest(1, "bound"),
        }
        for name, pick in ({"as given": solved} if len(own) == 1 else picks).items():
            for cell in pick.to_dict("records"):
                numbers = (number(cell[key]) for key in ("alpha", "eta", "value", "bound"))
                rows.append([number(delay), name, *numbers, number(cell["ratio"], 3)])
    first = table.iloc[0]
    failed = table[table["note"] != ""]
    text = [
        f"The largest static regret at T = {first['horizon']}, with no constraint, over all convex "
        f"losses with gradients up to {number(first['D'])} on all convex sets of diameter "
        f"{number(first['R'])}. The bound is Theorem 5."
    ]
    if len(failed):
        reason = printable(failed["note"].iloc[0])
        text.append(f"{len(failed)} of {len(table)} cells are empty. {reason}")
    headers = ["delay", "step sizes", "α", "η", "exact", "bound", "exact / bound"]
    return Section("Exact worst cases", text, [Table(headers, rows)], warning=not failed.empty)


def write_exact_report(table: pd.DataFrame, folder: Path) -> Path:
    panels = [
        Panel(
            f"exact {quantity} delay {delay}",
            f"{caption}, delay {delay}.",
            partial(figures.plot_exact_map, table, delay=delay, quantity=quantity),
        )
        for delay in dict.fromkeys(table.dropna(subset="value")["delay"])
        for quantity, caption in (("ratio", "Exact / bound"), ("value", "The exact worst case"))
    ]
    sections = [exact_section(table)._replace(panels=panels), *provenance("", library_versions())]
    return write_document("Exact worst cases", sections, folder, figure_files=True)
