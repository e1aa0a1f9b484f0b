"""The experiment's verdicts, tables and figures."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr
from rich.console import Console
from rich.text import Text

from .. import figures
from ..display import with_interval
from ..report import (
    Panel,
    Pictures,
    Section,
    Table,
    print_section,
    provenance,
    step_size_text,
    write_document,
)
from ..results import PERHAPS_OVER, Limit, groups, library_versions, mean_interval, measured_row
from ..scenarios import PER_MILLIWATT
from .design import BASELINE, DTC_OCO, SEARCH_LIMIT, TOLERANCE, AlgorithmTable
from .outcome import Reproduction, Verdict
from .published_page import published_sections
from .verdicts import RULES, cells, violates_more

_CAVEAT = "The baseline is a reconstruction of Cao, Zhang and Poor's method from its abstract."
_NO_MATCH = "no match: its summed violation is higher"


def print_verdicts(reproduction: Reproduction, console: Console) -> None:
    for claim, rule in RULES.items():
        console.print(Text(claim, "bold"), Text(rule, "dim"), sep="\n")
        for one in reproduction.verdicts:
            if one.claim == claim:
                console.print(Text.assemble(f"  {one.condition}: ", (one.tally, "bold")))
                console.print(Text(f"    {one.evidence}. {_exceptions(one)}".rstrip()))
        console.print()
    for paragraph in (*_unmatched(reproduction), _CAVEAT):
        console.print(Text(paragraph))
    if reproduction.published:
        console.print()
        print_section(published_sections(reproduction.published)[0], console)


def _exceptions(one: Verdict) -> str:
    sentences = []
    for outcome, words in ((False, "Not at"), (None, "Undecided at")):
        names = [name for name, holds in one.cases.items() if holds is outcome]
        if 0 < len(names) < len(one.cases):
            sentences.append(f"{words} {', '.join(names)}.")
    return " ".join(sentences)


def match_note(ours: xr.Dataset, baseline: xr.Dataset) -> str:
    """How the baseline's ḡ(T) compares with DTC-OCO's in one case; empty if it matches."""
    if baseline["status"].any() or ours["status"].any():
        return "no match: flagged runs"
    if violates_more(baseline, ours, "mean_violation"):
        return _NO_MATCH
    if violates_more(ours, baseline, "mean_violation"):
        return "no match: its summed violation is lower, yet it is the cheapest found"
    return ""


def _unmatched(reproduction: Reproduction) -> list[str]:
    runs = groups(reproduction.compared)
    places: dict[str, list[str]] = {}
    for unit in PER_MILLIWATT:
        for name, cell in cells(runs[DTC_OCO]):
            pair = (runs[method].sel(cell | {"cost_unit": unit}) for method in (DTC_OCO, BASELINE))
            places.setdefault(match_note(*pair), []).append(f"{name} in {unit}")
    return [f"Baseline at {', '.join(at)}: {note}." for note, at in places.items() if note]


def write_page(reproduction: Reproduction, folder: Path, pictures: Pictures | None = None) -> Path:
    ours = reproduction.compared[DTC_OCO]
    rows = [
        [one.claim, one.condition, one.tally, f"{one.evidence}. {_exceptions(one)}"]
        for one in reproduction.verdicts
    ]
    failing = [at for at, one in enumerate(reproduction.verdicts) if not one.holds]
    size = f"T = {int(ours['horizon'])}, {ours.sizes['seed']} seeds."
    sections = [
        Section(
            "Verdicts",
            [f"{size} {_CAVEAT}", *_unmatched(reproduction)],
            [Table(["claim", "condition", "verdict", "evidence"], rows, failing)],
        ),
        *(published_sections(reproduction.published) if reproduction.published else ()),
        Section("Tests", tables=[Table(["claim", "holds in a case where"], list(RULES.items()))]),
        *own_sections(reproduction),
        *provenance("", library_versions()),
    ]
    return write_document(
        "The paper's experiment", sections, folder, figure_files=True, pictures=pictures
    )


def own_sections(reproduction: Reproduction) -> list[Section]:
    """Those with figures that do not need the runs beside the published curves."""
    return [*(_figure_2(reproduction, unit) for unit in PER_MILLIWATT), _own_best(reproduction)]


def _panel(
    caption: str, plot: Callable[..., None], results: xr.DataTree, **options: object
) -> Panel:
    return Panel(caption.replace("τ=", "delay "), f"{caption}.", partial(plot, results, **options))


def _figure_2(reproduction: Reproduction, unit: str) -> Section:
    results = reproduction.compared
    runs = {name: group.sel(cost_unit=unit) for name, group in groups(results).items()}
    delays = runs[DTC_OCO]["delay"].values.tolist()
    panels = []
    rows = []
    for name, cell in cells(runs[DTC_OCO]):
        if unit == "mW" or cell["delay"] == delays[len(delays) // 2]:
            where = cell | {"cost_unit": unit}
            panels += [
                _panel(
                    f"Figure 2, {kind}, {name}, {unit}",
                    figures.plot_curves,
                    results,
                    measure=f"{kind}_curve",
                    where=where,
                )
                for kind in ("cost", "violation")
            ]
        for method, group in runs.items():
            steps = "the paper's"
            note = ""
            if method == BASELINE:
                steps = _fields_text(reproduction.chosen[unit, cell["pattern"], cell["delay"]])
                note = match_note(runs[DTC_OCO].sel(cell), group.sel(cell))
                if violates_more(group.sel(cell), runs[DTC_OCO].sel(cell), "worst_violation"):
                    note = "; ".join(filter(None, [note, "violates a constraint"]))
            rows.append([name, method, *_numbers(group.sel(cell)), steps, note])
        for kind, shown in (
            ("dynamic", "dynamic benchmark"),
            ("long_term_dynamic", "least cost (P1)"),
        ):
            cost = _mean_text(runs[DTC_OCO].sel(cell)[f"{kind}_benchmark_cost"])
            rows.append([name, shown, cost, "", "", "", ""])
    panels += [
        _panel(
            f"Cost against delay, {pattern}, {unit}",
            figures.plot_against,
            results,
            where={"pattern": pattern, "cost_unit": unit},
        )
        for pattern in runs[DTC_OCO]["pattern"].values.tolist()
    ]
    text = (
        "DTC-OCO and its variants use α = √T, η = β² and γ = 1. The baseline has the cheapest "
        f"step sizes found, on {len(reproduction.search_seeds)} further seeds, whose ḡ(T) is no "
        f"higher than DTC-OCO's. It matches if, on the seeds shown, the two are within "
        f"{TOLERANCE['mean_violation']} MB/s. P1 is the paper's own problem: no run that meets "
        "each constraint over the horizon costs less. The violation curves show the paper's ḡ, a "
        "signed sum in which slack in one constraint can hide another's excess; the table has the "
        "worst constraint. Bands and ± are 95% intervals."
    )
    return Section(f"Figure 2, cost in {unit}", [text], [_table(rows, unit)], panels)


def _own_best(reproduction: Reproduction) -> Section:
    results = reproduction.own_best
    runs = groups(results)
    rows = []
    panels = [
        _panel(f"Own best, {pattern}", figures.plot_against, results, where={"pattern": pattern})
        for pattern in runs[DTC_OCO]["pattern"].values.tolist()
    ]
    for name, cell in cells(runs[DTC_OCO]):
        for method, group in runs.items():
            steps = _fields_text(reproduction.chosen[method, cell["pattern"], cell["delay"]])
            own = group.sel(cell)
            rows.append([name, method, *_numbers(own), steps, _limit_note(own)])
        tried = _as_results(reproduction.tried[cell["pattern"], cell["delay"]], list(runs), cell)
        panels.append(_panel(f"Frontier, {name}", figures.plot_frontier, tried, where=cell))
    text = (
        f"Each method has its cheapest step sizes whose worst violation is at most {SEARCH_LIMIT} "
        "MB/s on the search seeds. The frontiers show those seeds; the table and the cost against "
        f"delay show the others, on which the limit is {TOLERANCE['worst_violation']} MB/s. Step "
        "sizes can make up for a change of unit, so this comparison is the same in W. "
        "DTC-OCO's frontier has both weights above 0, but its best may set either to 0."
    )
    return Section("Each at its own best", [text], [_table(rows, "mW")], panels)


def _limit_note(runs: xr.Dataset) -> str:
    if runs["status"].any():
        return "flagged runs"
    limit = Limit(TOLERANCE["worst_violation"])
    row = measured_row({limit.measure: runs[limit.measure].values}, limit, same_input=False)
    if row["meets_limit"]:
        return ""
    return "over the limit" if row["clearly_over"] else PERHAPS_OVER


def _as_results(tried: pd.DataFrame, methods: list[str], cell: dict[str, str | int]) -> xr.DataTree:
    """A search's means, in the shape of a sweep with one seed and one step size."""
    tree = xr.DataTree(xr.Dataset(attrs={"violation_limit": SEARCH_LIMIT}))
    for method in methods:
        rows = tried[tried["method"] == method]
        variables = {
            name: (("seed", "choice"), rows[name].to_numpy()[None], {"units": unit})
            for name, unit in (("mean_cost", "mW"), ("worst_violation", "MB/s"))
        }
        group = xr.Dataset(variables, cell | {"choice": rows.index}, {"step_sizes": "choice"})
        tree[method] = group.assign(status=group["mean_cost"].isnull().astype(int))
    return tree


def _fields_text(fields: AlgorithmTable) -> str:
    numbers = {name: value for name, value in fields.items() if not isinstance(value, str)}
    option = f" multiplier={fields['multiplier']}" if "multiplier" in fields else ""
    return step_size_text(numbers) + option


def _numbers(runs: xr.Dataset) -> list[str]:
    names = ("mean_cost", "mean_violation", "worst_violation")
    return [_mean_text(runs[name]) for name in names]


def _mean_text(by_seed: xr.DataArray) -> str:
    mean, half_width = mean_interval(by_seed.values)
    return with_interval(float(mean), float(half_width))


def _table(rows: list[list[str]], unit: str) -> Table:
    """Each row ends with its note."""
    measures = [f"mean cost ({unit})", "mean violation (MB/s)", "worst violation (MB/s)"]
    notes = [row[-1] for row in rows]
    marked = [index for index, note in enumerate(notes) if note]
    headers = ["case", "method", *measures, "step sizes"]
    return Table(headers, [row[:-1] for row in rows], marked, notes)
