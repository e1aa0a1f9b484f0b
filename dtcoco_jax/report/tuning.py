"""The report on tuned step sizes. `tuned` is the result of tuning."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from .. import figures
from ..display import NO_VALUE, number, printable, with_interval, with_unit
from ..figures import path_quantities
from .comparison import comparison_section, write_comparison
from .content import Panel, Section, Table
from .document import provenance, write_document
from .findings import step_size_text
from .terminal import print_section

_MOST_LEARNED = 8


def print_tuning(tuned: Any, console: Console) -> None:
    for section in (*_leading(tuned), _comparison(tuned), *_learning(tuned)[1:]):
        print_section(section, console)


def write_tuning_report(tuned: Any, folder: Path) -> Path:
    """Writes `folder`/report.html and its figures."""
    costs, paths = [], []
    for label in dict.fromkeys(tuned.table["algorithm"]):
        name = printable(label)
        draw = partial(figures.plot_tuned_against_rule, tuned, algorithm=label)
        costs.append(
            Panel(
                f"cost {name}",
                f"What tuning saves over the rule, for {name}, on the held-out seeds.",
                draw,
            )
        )
        for quantity in path_quantities(tuned.paths[tuned.paths["algorithm"] == label]):
            draw = partial(figures.plot_tuning_paths, tuned, quantity=quantity, algorithm=label)
            paths.append(
                Panel(
                    f"path {name} {quantity}",
                    f"{name}: {printable(quantity)}. Lines that meet have found one optimum.",
                    draw,
                )
            )
    seeds = [
        f"Tuned on seeds {', '.join(map(str, tuned.tuning_seeds))}.",
        f"Held out: {', '.join(map(str, tuned.held_out_seeds))}.",
    ]
    if _has_rivals(tuned):
        write_comparison(tuned.comparison, tuned.violation_measure, tuned.cost_unit, folder)
    sections = [
        *_leading(tuned),
        _comparison(tuned)._replace(panels=costs),
        *_learning(tuned),
        Section("Optimisation paths", ["One line for each start, on the tuning seeds."], (), paths),
        Section("Seeds", seeds),
        *provenance(tuned.spec, tuned.versions),
    ]
    return write_document("Tuning report", sections, folder, figure_files=True)


def _has_rivals(tuned: Any) -> bool:
    return len(set(tuned.comparison.get("algorithm", ()))) > 1


def _leading(tuned: Any) -> list[Section]:
    sections = []
    if _has_rivals(tuned):
        limit = tuned.violation_measure, tuned.violation_limit
        units = [tuned.cost_unit, tuned.violation_unit]
        sections.append(comparison_section(tuned.comparison, *limit, units, len(tuned.comparison)))
    if stretches := [f"{each[0]:,} to {each[-1]:,}" for each in tuned.stretches]:
        text = (
            "Tuning saw slots {} of the trace. Anything learned had to win on slots {}. All "
            "figures below are from slots {}, which nothing had seen."
        )
        sections.insert(0, Section("The trace", [text.format(*stretches)]))
    return sections


def _comparison(tuned: Any) -> Section:
    """Each delay's rule, and beneath it the tuned step sizes."""
    rows: list[list[str]] = []
    marked, limited = [], tuned.violation_measure
    for (label, delay), pair in tuned.table.groupby(["algorithm", "delay"], sort=False):
        by_setting = {row["setting"]: row for row in pair.to_dict("records")}
        rule_cost = by_setting["rule"]["mean_cost"] if "rule" in by_setting else np.nan
        for setting in filter(by_setting.__contains__, ("rule", "tuned", "learned")):
            row = by_setting[setting]
            notes = [printable(row["note"])] if row["note"] else []
            if not row["meets_limit"]:
                marked.append(len(rows))
                notes.insert(0, "flagged" if np.isnan(row["mean_cost"]) else "over the limit")
            rows.append(
                [
                    printable(label),
                    number(delay),
                    setting,
                    "those, times factors"
                    if setting == "learned"
                    else step_size_text(row["step_sizes"]),
                    with_interval(row["mean_cost"], row["mean_cost_interval"]),
                    "" if setting == "rule" else _change(rule_cost, row["mean_cost"]),
                    with_interval(row[limited], row[f"{limited}_interval"]),
                    "; ".join(notes),
                ]
            )
    cost, violation = _measure_headers(tuned)
    headers = ["algorithm", "delay", "", "step sizes", cost, "change", violation, "note"]
    text = (
        f"Measured on {len(tuned.held_out_seeds)} held-out seeds, which tuning never saw; ± is a "
        f"95% t interval. The limit on mean {limited} is {number(tuned.violation_limit)}."
    )
    return Section("Rule and tuned step sizes", [text], [Table(headers, rows, marked)])


def _learning(tuned: Any) -> list[Section]:
    """What was learned; and how it does where it was not learned."""
    if not tuned.learned:
        return []
    factors, variants, limited = [], [], tuned.violation_measure
    for (label, delay), one in list(tuned.learned.items())[:_MOST_LEARNED]:
        name, where = f"{printable(label)}, delay {delay}", {"algorithm": label, "delay": delay}
        for kind, plot in (
            ("schedule", figures.plot_learned_schedule),
            ("weights", figures.plot_learned_weights),
        ):
            if kind in one.tables:
                factors.append(
                    Panel(
                        f"{kind} {name}", f"Learned {kind}, {name}.", partial(plot, tuned, **where)
                    )
                )
        for measure in ("mean_cost", limited):
            draw = partial(figures.plot_robustness, tuned, measure=measure, **where)
            variants.append(Panel(f"{measure} {name}", f"Held-out {measure}, {name}.", draw))
    rows, marked = list[list[str]](), []
    for row in tuned.robustness.to_dict("records"):
        numbers = ["", ""]
        if row["setting"]:
            numbers = [with_interval(row[k], row[f"{k}_interval"]) for k in ("mean_cost", limited)]
        if row["setting"] and not row["meets_limit"]:
            marked.append(len(rows))
            row["note"] = "flagged" if np.isnan(row["mean_cost"]) else "over the limit"
        labels = (row[k] for k in ("algorithm", "delay", "variant", "setting"))
        rows.append([*map(printable, labels), *numbers, printable(row["note"])])
    headers = ["algorithm", "delay", "played at", "", *_measure_headers(tuned), "note"]
    text = (
        "The tuned and the learned step sizes are unchanged, and a schedule stays level after its "
        "last knot. The rule adapts to each horizon and delay."
    )
    return [
        Section("Learned factors", ["They multiply the tuned step sizes."], panels=factors),
        Section("At other delays and horizons", [text], [Table(headers, rows, marked)], variants),
    ]


def _measure_headers(tuned: Any) -> tuple[str, str]:
    return (
        with_unit("mean cost", printable(tuned.cost_unit)),
        with_unit(tuned.violation_measure.replace("_", " "), tuned.violation_unit),
    )


def _change(before: float, after: float) -> str:
    if before == 0 or not np.isfinite(after - before):
        return NO_VALUE
    return f"{(after - before) / abs(before):+.1%}"
