"""The report on tuned step sizes."""

import itertools
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from rich.console import Console

from .. import figures
from ..display import (
    NO_VALUE,
    assignments,
    counted,
    number,
    printable,
    setting_header,
    with_interval,
)
from ..figures import is_held_out, path_quantities
from ..results import PERHAPS_OVER, Evidence, delay_model_of
from .comparison import comparison_section, write_comparison
from .content import Panel, Section, Table
from .document import provenance, write_document
from .evidence import caveats, evidence_in, interval_text, sentences
from .findings import Units, measure_headers, rows_over_limit, step_size_text
from .terminal import print_section

if TYPE_CHECKING:
    from ..tuning import Tuned

_MOST_LEARNED = 8
_SETTINGS = ("rule", "tuned", "learned")


def print_tuning(tuned: "Tuned", console: Console) -> None:
    for section in (*_trace(tuned), *_rivals(tuned), _gains(tuned), *_robustness(tuned)):
        print_section(section, console)


def write_tuning_report(tuned: "Tuned", folder: Path) -> Path:
    """Writes `folder`/report.html and its figures."""
    if _has_rivals(tuned):
        write_comparison(tuned.comparison, tuned.violation_measure, tuned.cost_unit, folder)
    sections = [
        *_trace(tuned),
        *_rivals(tuned),
        _gains(tuned),
        *_factors(tuned),
        *_robustness(tuned),
        *_paths(tuned),
        _seeds(tuned),
        *provenance(tuned.spec, tuned.versions),
    ]
    return write_document("Tuning report", sections, folder, figure_files=True)


def _has_rivals(tuned: "Tuned") -> bool:
    return len(set(tuned.comparison.get("algorithm", ()))) > 1


def _units(tuned: "Tuned") -> Units:
    return Units(printable(tuned.cost_unit), printable(tuned.violation_unit))


def _basis(tuned: "Tuned") -> list[str]:
    """What the figures were measured on, and how far that lets them be trusted."""
    evidence = evidence_in(tuned.comparison)
    count = len(tuned.held_out_seeds)
    if tuned.stretches:
        measured = "Measured on the last part of the trace, which tuning never saw."
    elif is_held_out(tuned):
        measured = f"Measured on {counted(count, 'held-out seed')}, which tuning did not use."
    elif evidence == Evidence.CHANCE_ALONE:
        measured = f"Measured on {count} further seeds, but on the input that tuning saw."
    else:
        measured = "Measured on the input that tuning saw, which flatters the tuned step sizes."
    limit = f"The limit on mean {tuned.violation_measure} is {number(tuned.violation_limit)}."
    return [sentences(measured, limit), *caveats(evidence, tuned.spec)]


def _trace(tuned: "Tuned") -> list[Section]:
    if not tuned.stretches:
        return []
    tuning, checking, measuring = (f"{part[0]:,} to {part[-1]:,}" for part in tuned.stretches)
    text = sentences(
        f"Tuning saw slots {tuning} of the trace.",
        f"Anything learned had to win on slots {checking}." if tuned.learned else "",
        f"The tables below are from slots {measuring}, which nothing had seen.",
    )
    return [Section("The trace", [text])]


def _rivals(tuned: "Tuned") -> list[Section]:
    if not _has_rivals(tuned):
        return []
    table = tuned.comparison
    return [
        comparison_section(table, _basis(tuned), tuned.violation_measure, _units(tuned), len(table))
    ]


def _gains(tuned: "Tuned") -> Section:
    """Each delay's rule, and beneath it the tuned step sizes."""
    rows: list[list[str]] = []
    notes = []
    marked = []
    for (label, delay), own in tuned.table.groupby(["algorithm", "delay"], sort=False):
        by_setting = {row["setting"]: row for _, row in own.iterrows()}
        rule_cost = by_setting["rule"]["mean_cost"] if "rule" in by_setting else np.nan
        for setting in (name for name in _SETTINGS if name in by_setting):
            row = by_setting[setting]
            if not row["meets_limit"]:
                marked.append(len(rows))
            is_learned = setting == "learned"
            steps = "those, times factors" if is_learned else step_size_text(row["step_sizes"])
            cost, violation = _measured(tuned, row)
            change = "" if setting == "rule" else _change(rule_cost, row["mean_cost"])
            rows.append([printable(label), number(delay), setting, steps, cost, change, violation])
            notes.append(_note(row))
    cost, violation = measure_headers(_units(tuned), "mean_cost", tuned.violation_measure)
    headers = ["algorithm", _delay_header(tuned), "", "step sizes", cost, "change", violation]
    interval = interval_text(evidence_in(tuned.comparison), "± is a 95% t interval.")
    text = [
        *(["Measured as in the comparison."] if _has_rivals(tuned) else _basis(tuned)),
        sentences("A change is from the rule's cost.", interval),
    ]
    panels = []
    for label, own in tuned.table.groupby("algorithm", sort=False):
        has_rule = (own["setting"] == "rule").any()
        shown = "the rule's step sizes and the tuned ones" if has_rule else "the tuned step sizes"
        draw = partial(figures.plot_tuned_against_rule, tuned, algorithm=str(label))
        name = printable(label)
        panels.append(Panel(f"cost {name}", f"The cost of {name}, with {shown}.", draw))
    return Section("Rule and tuned step sizes", text, [Table(headers, rows, marked, notes)], panels)


def _learned_places(tuned: "Tuned") -> dict[tuple[str, int], str]:
    """For the first algorithms and delays that have learned factors, a name."""
    model = delay_model_of(tuned.spec)
    return {
        (label, delay): f"{printable(label)}, {assignments({'delay': delay}, delay_model=model)}"
        for label, delay in itertools.islice(tuned.learned, _MOST_LEARNED)
    }


def _factors(tuned: "Tuned") -> list[Section]:
    if not tuned.learned:
        return []
    plots = {"schedule": figures.plot_learned_schedule, "weights": figures.plot_learned_weights}
    panels = [
        Panel(
            f"{kind} {name}",
            f"Learned {kind}, {name}.",
            partial(plot, tuned, algorithm=label, delay=delay),
        )
        for (label, delay), name in _learned_places(tuned).items()
        for kind, plot in plots.items()
        if kind in tuned.learned[label, delay].tables
    ]
    return [Section("Learned factors", ["They multiply the tuned step sizes."], panels=panels)]


def _robustness(tuned: "Tuned") -> list[Section]:
    """How the learned factors do where they were not learned."""
    if not tuned.learned:
        return []
    measures = ("mean_cost", tuned.violation_measure)
    panels = [
        Panel(
            f"{measure} {name}",
            f"{measure.replace('_', ' ').capitalize()}, {name}.",
            partial(figures.plot_robustness, tuned, measure=measure, algorithm=label, delay=delay),
        )
        for (label, delay), name in _learned_places(tuned).items()
        for measure in measures
    ]
    rows = []
    notes = []
    for _, row in tuned.robustness.iterrows():
        labels = [printable(row[name]) for name in ("algorithm", "delay", "variant", "setting")]
        was_run = bool(row["setting"])
        rows.append([*labels, *(_measured(tuned, row) if was_run else ("", ""))])
        notes.append(_note(row) if was_run else printable(row["note"]))
    marked = rows_over_limit(tuned.robustness.fillna({"meets_limit": True}))
    headers = ["algorithm", _delay_header(tuned), "played at", ""]
    headers += measure_headers(_units(tuned), *measures)
    text = (
        "The tuned and the learned step sizes are unchanged, and a schedule stays level after its "
        "last knot. The rule adapts to each horizon and delay."
    )
    table = Table(headers, rows, marked, notes)
    return [Section("At other delays and horizons", [text], [table], panels)]


def _paths(tuned: "Tuned") -> list[Section]:
    panels = [
        Panel(
            f"path {printable(label)} {quantity}",
            f"{printable(label)}: {printable(quantity)}. Lines that meet are starts that agree.",
            partial(figures.plot_tuning_paths, tuned, quantity=quantity, algorithm=str(label)),
        )
        for label, paths in tuned.paths.groupby("algorithm", sort=False)
        for quantity in path_quantities(paths)
    ]
    text = ["One line for each start, on the tuning seeds."]
    return [Section("Optimisation paths", text, panels=panels)] if panels else []


def _seeds(tuned: "Tuned") -> Section:
    text = [
        f"Tuned on seeds {', '.join(map(str, tuned.tuning_seeds))}.",
        f"Measured on seeds {', '.join(map(str, tuned.held_out_seeds))}.",
    ]
    return Section("Seeds", text)


def _delay_header(tuned: "Tuned") -> str:
    return setting_header("delay", delay_model_of(tuned.spec))


def _measured(tuned: "Tuned", row: pd.Series) -> list[str]:
    names = ("mean_cost", tuned.violation_measure)
    return [with_interval(row[name], row[f"{name}_interval"]) for name in names]


def _note(row: pd.Series) -> str:
    if row["meets_limit"]:
        warning = ""
    elif np.isnan(row["mean_cost"]):
        warning = "flagged"
    else:
        warning = "over the limit" if row.get("clearly_over", True) else PERHAPS_OVER
    return "; ".join(filter(None, [warning, printable(row["note"])]))


def _change(before: float, after: float) -> str:
    if before == 0 or not np.isfinite(after - before):
        return NO_VALUE
    return f"{(after - before) / abs(before):+.1%}"
