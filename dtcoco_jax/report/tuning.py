"""The report on tuned step sizes."""

import itertools
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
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
from ..errors import InputError, VerificationError
from ..figures import is_held_out, path_quantities
from ..files import write_tree
from ..results import PERHAPS_OVER, Evidence, delay_model_of
from .comparison import comparison_section, write_comparison
from .content import Panel, Section, Table
from .document import provenance, write_document
from .evaluation import evaluation_sections
from .evidence import caveats, evidence_in, interval_text, limits_text, overlap_text, sentences
from .findings import Units, health_section, measure_headers, rows_over_limit, step_size_text
from .measures import measured
from .tables import further_tables, limited_in, number_cells, number_headers
from .terminal import print_section

if TYPE_CHECKING:
    from ..tuning import Tuned

_MOST_LEARNED = 8
_MOST_SETTINGS = 4
"""So many get figures of their own search."""
_SETTINGS = ("rule", "tuned", "learned")


def print_tuning(tuned: "Tuned", console: Console) -> None:
    results, obstacle = _results(tuned)
    first = [*_trace(tuned), *obstacle, *_rivals(tuned, results), _gains(tuned, results)]
    for section in (*first, *_robustness(tuned)):
        print_section(section, console)


def write_tuning_report(tuned: "Tuned", folder: Path) -> Path:
    """Writes `folder`/report.html, its tables and figures, and evaluation/results.nc."""
    results, obstacle = _results(tuned)
    evaluation = []
    if results is not None:
        (folder / "evaluation").mkdir(parents=True, exist_ok=True)
        write_tree(results, folder / "evaluation" / "results.nc")
        evaluation = [*evaluation_sections(results, tuned.comparison), health_section(results)]
    if not tuned.comparison.empty:
        unit = _units(tuned).cost
        write_comparison(tuned.comparison, tuned.violation_measure, unit, folder, results)
    sections = [
        *_trace(tuned),
        *obstacle,
        *_rivals(tuned, results),
        *evaluation,
        _gains(tuned, results),
        *_factors(tuned),
        *_robustness(tuned),
        *_paths(tuned),
        _seeds(tuned),
        *provenance(tuned.spec, tuned.versions),
    ]
    return write_document("Tuning report", sections, folder, figure_files=True)


def _results(tuned: "Tuned") -> tuple[xr.DataTree | None, list[Section]]:
    """A search that has finished is worth its report, even if its regrets cannot be had."""
    if not tuned.specs:
        return None, []
    try:
        return tuned.results, []
    except VerificationError:
        raise
    except InputError as error:
        return None, [Section("No curves and no regrets", [printable(error)])]


def _parts(tuned: "Tuned") -> list[tuple[dict[str, object], "Tuned"]]:
    """The tuning at each setting, with the values that tell it from the others."""
    several = [name for name, values in tuned.settings.items() if len(values) > 1]
    parts = []
    for values, part in tuned.parts.items():
        where = dict(zip(tuned.settings, values, strict=True))
        shown = {k: str(list(v)) if isinstance(v := where[k], tuple) else v for k in several}
        parts.append((shown, part))
    return parts or [({}, tuned)]


def _named(label: object, where: dict[str, object], delay_model: str = "") -> str:
    return ", ".join(filter(None, [printable(label), assignments(where, delay_model=delay_model)]))


def _has_rivals(tuned: "Tuned") -> bool:
    return len(set(tuned.comparison.get("algorithm", ()))) > 1


def _units(tuned: "Tuned") -> Units:
    cost = "" if "cost_unit" in tuned.settings else tuned.cost_unit  # it has a column then
    return Units(printable(cost), printable(tuned.violation_unit))


def _basis(tuned: "Tuned") -> list[str]:
    """What the figures were measured on, and how far that lets them be trusted."""
    evidence = evidence_in(tuned.comparison)
    count = len(tuned.held_out_seeds)
    if tuned.stretches:
        measured = "Measured on the last part of the trace, which tuning never saw."
    elif tuned.seeds_are_windows and is_held_out(tuned):
        measured = f"Measured on {counted(count, 'window')} of the trace, which tuning never saw."
    elif is_held_out(tuned):
        measured = f"Measured on {counted(count, 'held-out seed')}, which tuning did not use."
    elif evidence == Evidence.CHANCE_ALONE:
        measured = f"Measured on {count} further seeds, but on the input that tuning saw."
    else:
        measured = "Measured on the input that tuning saw, which flatters the tuned step sizes."
    if tuned.limiting_file:
        measured += (
            f" {printable(tuned.limiting_file)} has room for no more. Fewer tuning seeds, or a "
            "shorter horizon and stride, would leave more."
        )
    return [measured, *caveats(evidence, tuned.spec)]


def _trace(tuned: "Tuned") -> list[Section]:
    if not tuned.stretches:
        return []
    tuning, checking, measuring = (f"{part[0]:,} to {part[-1]:,}" for part in tuned.stretches)
    text = sentences(
        f"Tuning saw slots {tuning} of the trace.",
        f"Anything learned had to win on slots {checking}." if _learned_places(tuned) else "",
        f"The tables below are from slots {measuring}, which nothing had seen.",
    )
    return [Section("The trace", [text])]


def _rivals(tuned: "Tuned", results: xr.DataTree | None) -> list[Section]:
    if not _has_rivals(tuned):
        return []
    table = tuned.comparison
    measure = tuned.violation_measure
    return [comparison_section(table, _basis(tuned), measure, _units(tuned), len(table), results)]


def _gains(tuned: "Tuned", results: xr.DataTree | None) -> Section:
    """Each delay's rule, and beneath it the tuned step sizes."""
    comparison = tuned.comparison
    limited = limited_in(comparison, tuned.violation_measure)
    rows: list[list[str]] = []
    notes = []
    marked = []
    for where, part in _parts(tuned):
        for (label, delay), own in part.table.groupby(["algorithm", "delay"], sort=False):
            rule_cost = own.loc[own["setting"] == "rule", "mean_cost"].max()
            own = own.sort_values("setting", key=lambda names: names.map(_SETTINGS.index))
            labels = [printable(label), *map(number, where.values()), number(delay)]
            cells = number_cells(own, ["mean_cost", *limited])
            for (_, row), (cost, *limited_cells) in zip(own.iterrows(), cells, strict=True):
                if not row["meets_limit"]:
                    marked.append(len(rows))
                setting = row["setting"]
                is_learned = setting == "learned"
                steps = "those, times factors" if is_learned else step_size_text(row["step_sizes"])
                change = "" if setting == "rule" else _change(rule_cost, row["mean_cost"])
                apart = _disagreement(row.get("disagreement", np.nan))
                rows.append([*labels, setting, steps, cost, change, *limited_cells, apart])
                notes.append(_note(row))
    units = {"mean_cost": _units(tuned).cost, tuned.violation_measure: _units(tuned).violation}
    cost, *limited_headers = number_headers(["mean_cost", *limited], units)
    headers = ["algorithm", *map(printable, _parts(tuned)[0][0]), _delay_header(tuned)]
    headers += ["", "step sizes", cost, "change", *limited_headers, "starts apart"]
    tables = [Table(headers, rows, marked, notes)]

    text = ["Measured as in the comparison."]
    if not _has_rivals(tuned):
        text = [*_basis(tuned), *filter(None, [limits_text(comparison)]), *overlap_text(comparison)]
        tables += [] if results is None else further_tables(measured(comparison, results))
    text.append(
        sentences(
            "A change is from the rule's cost.",
            interval_text(evidence_in(comparison), "± is a 95% t interval."),
            "The last column is how far apart the costs of the search's independent starts ended.",
        )
    )
    return Section("Rule and tuned step sizes", text, tables, _gain_panels(tuned))


def _gain_panels(tuned: "Tuned") -> list[Panel]:
    panels = []
    for where, part in _parts(tuned)[:_MOST_SETTINGS]:
        for label, own in part.table.groupby("algorithm", sort=False):
            has_rule = (own["setting"] == "rule").any()
            shown = "the rule's step sizes and the tuned ones" if has_rule else "tuned step sizes"
            draw = partial(figures.plot_tuned_against_rule, part, algorithm=str(label))
            name = _named(label, where)
            panels.append(Panel(f"cost {name}", f"The cost of {name}, with {shown}.", draw))
    return panels


def _disagreement(cost: float) -> str:
    if np.isnan(cost):
        return ""
    return "not all within the limit" if np.isinf(cost) else number(cost, 2)


def _learned_places(tuned: "Tuned") -> list[tuple["Tuned", str, int, str]]:
    """The first settings, algorithms and delays that have learned factors, each with a name."""
    model = delay_model_of(tuned.spec)
    places = (
        (part, label, delay, _named(label, where | {"delay": delay}, model))
        for where, part in _parts(tuned)
        for label, delay in part.learned
    )
    return list(itertools.islice(places, _MOST_LEARNED))


def _factors(tuned: "Tuned") -> list[Section]:
    plots = {"schedule": figures.plot_learned_schedule, "weights": figures.plot_learned_weights}
    panels = [
        Panel(
            f"{kind} {name}",
            f"Learned {kind}, {name}.",
            partial(plot, part, algorithm=label, delay=delay),
        )
        for part, label, delay, name in _learned_places(tuned)
        for kind, plot in plots.items()
        if kind in part.learned[label, delay].tables
    ]
    text = ["They multiply the tuned step sizes."]
    return [Section("Learned factors", text, panels=panels)] if panels else []


def _robustness(tuned: "Tuned") -> list[Section]:
    """How the learned factors do where they were not learned."""
    if not _learned_places(tuned):
        return []
    measures = ("mean_cost", tuned.violation_measure)
    panels = [
        Panel(
            f"{measure} {name}",
            f"{measure.replace('_', ' ').capitalize()}, {name}.",
            partial(figures.plot_robustness, part, measure=measure, algorithm=label, delay=delay),
        )
        for part, label, delay, name in _learned_places(tuned)
        for measure in measures
    ]
    rows = []
    notes = []
    for where, part in _parts(tuned):
        for _, row in part.robustness.iterrows():
            labels = [printable(row["algorithm"]), *map(number, where.values())]
            labels += [printable(row[name]) for name in ("delay", "variant", "setting")]
            was_run = bool(row["setting"])
            rows.append([*labels, *(_measured(tuned, row) if was_run else ("", ""))])
            notes.append(_note(row) if was_run else printable(row["note"]))
    marked = rows_over_limit(tuned.robustness.fillna({"meets_limit": True}))
    headers = ["algorithm", *map(printable, _parts(tuned)[0][0]), _delay_header(tuned)]
    headers += ["played at", ""]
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
            f"path {_named(label, where)} {quantity}",
            f"{_named(label, where)}: {printable(quantity)}.",
            partial(figures.plot_tuning_paths, part, quantity=quantity, algorithm=str(label)),
        )
        for where, part in _parts(tuned)[:1]
        for label, paths in part.paths.groupby("algorithm", sort=False)
        for quantity in path_quantities(paths)
    ]
    text = ["The last descent, on the tuning seeds. Each line begins at one of the best points."]
    return [Section("Optimisation paths", text, panels=panels)] if panels else []


def _seeds(tuned: "Tuned") -> Section:
    text = [
        f"Tuned on seeds {', '.join(map(str, tuned.tuning_seeds))}.",
        f"Measured on seeds {', '.join(map(str, tuned.held_out_seeds))}.",
    ]
    if tuned.checking_seeds:
        seeds = ", ".join(map(str, tuned.checking_seeds))
        text.insert(1, f"Anything learned had to win on seeds {seeds}.")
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
