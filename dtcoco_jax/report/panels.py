"""Which figures fit a sweep's axes, and what their captions say."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from .. import figures
from ..display import assignments, printable
from ..figures import COLOURS, REGRET_CURVES
from ..results import (
    CHOSEN,
    Evidence,
    delay_model_of,
    first_group,
    groups,
    has_choice,
    limit_of,
    setting_dims,
    step_size_dims,
)
from .content import Panel, Section
from .evidence import interval_text, sentences

MOST_PANELS = 12
Coordinates = dict[str, list[float | str]]
"""The values along some of a sweep's axes."""

_ADVICE = {
    "cost_curve": "A line that levels off has settled, and lower is cheaper.",
    "hard_violation_curve": "A line that levels off has stopped violating.",
    "hard_violation": "The excess summed over slots, with no credit for slack. Lower is better.",
    "squared_violation": "Each slot's excess squared and summed, so that large ones count more.",
    "mean_age": "How old the feedback in use is, on average.",
}
_REGRET = "Sublinear regret bends down. Below 0, the runs have cost less than the benchmark."
_FLAT = "A flat line means that this axis matters little."
_ONE_CONSTRAINT = "A line that ends at or below 0 has met the constraint on average."
_WORST_CONSTRAINT = (
    "The constraint that is worst up to each slot. A line that ends at or below 0 has met every "
    "constraint on average."
)
_SUMMED_CONSTRAINTS = (
    "A signed sum over the constraints, so slack in one can hide another's excess. The table "
    "tells whether the limit is met."
)


class Kind(NamedTuple):
    """One sort of panel."""

    name: str
    advice: str
    """How to read it."""
    arguments: Mapping[str, str] = {}


class Gallery:
    """Collects a section's panels up to a cap, and counts those beyond it."""

    def __init__(self, results: xr.DataTree, most: int = MOST_PANELS) -> None:
        self.results = results
        self.most = most
        self.panels: list[Panel] = []
        self.wanted = 0
        self._delay_model = delay_model_of(results.attrs.get("spec", ""))

    def add(
        self,
        plot: Callable[..., None],
        kinds: Sequence[Kind],
        over: Coordinates,
        **options: str | list[str],
    ) -> None:
        """A panel of each kind for each combination in `over`."""
        if not kinds:
            return
        self.wanted += len(kinds) * math.prod(map(len, over.values()))
        room = (self.most - len(self.panels)) // len(kinds)
        label = options.get("algorithm")
        algorithm = printable(label) if isinstance(label, str) else ""
        for values in itertools.islice(itertools.product(*over.values()), room):
            where = dict(zip(over, values, strict=True))
            place = assignments(where, delay_model=self._delay_model)
            for kind in kinds:
                name = ", ".join(filter(None, [kind.name, algorithm, place]))
                draw = partial(plot, self.results, where=where, **kind.arguments, **options)
                self.panels.append(Panel(name, f"{name}. {kind.advice}", draw))

    def section(self, title: str, *text: str) -> list[Section]:
        if self.wanted > len(self.panels):
            text += (
                f"Showing {len(self.panels)} of {self.wanted:,} figures. "
                "The functions in dtcoco_jax.figures draw the others.",
            )
        return [Section(title, text, panels=self.panels)] if self.panels else []


def axes_of(group: xr.Dataset, names: Iterable[str]) -> Coordinates:
    return {name: group[name].values.tolist() for name in names}


def without(axes: Coordinates, *names: str) -> Coordinates:
    return {name: values for name, values in axes.items() if name not in names}


def regret_sections(results: xr.DataTree, evidence: Evidence) -> list[Section]:
    kinds = [
        Kind(_title(name), _REGRET, {"measure": name})
        for name in REGRET_CURVES
        if any(name in group and group[name].notnull().any() for group in groups(results).values())
    ]
    gallery = _curve_gallery(results, kinds, MOST_PANELS // 2)
    text = sentences("Total cost so far, less the benchmark's.", _curve_basis(results, evidence))
    return gallery.section("Regret", text)


def figure_sections(results: xr.DataTree, evidence: Evidence = Evidence.SAMPLES) -> list[Section]:
    """All figures but those of the regrets and the bounds."""
    curves = _curve_gallery(results, _curve_kinds(results), MOST_PANELS)
    return [
        *curves.section("Curves", _curve_basis(results, evidence)),
        *_settings(results, evidence),
        *_measures(results, evidence),
        *_step_sizes(results),
        *_frontiers(results),
    ]


def _shared_settings(results: xr.DataTree) -> Coordinates:
    first = first_group(results)
    return {
        name: values
        for name, values in axes_of(first, setting_dims(first)).items()
        if all(
            name in setting_dims(group) and np.array_equal(group[name], values)
            for group in groups(results).values()
        )
    }


def _labels_by_figure(results: xr.DataTree) -> list[list[str]]:
    """As many algorithms in a figure as there are colours."""
    labels = list(results.children)
    return [labels[at : at + len(COLOURS)] for at in range(0, len(labels), len(COLOURS))]


def _delays_as_lines(settings: Coordinates, algorithm_count: int) -> Coordinates:
    """A lone algorithm shows its delays in one figure; several are compared at each delay."""
    fits = algorithm_count == 1 and len(settings.get("delay", ())) <= len(COLOURS)
    return without(settings, "delay") if fits else settings


def _one_figure_each(results: xr.DataTree) -> Coordinates:
    """The settings that get a figure for each value, with the longest horizon first."""
    settings = _delays_as_lines(_shared_settings(results), len(results.children))
    if "horizon" in settings:
        settings["horizon"] = sorted(settings["horizon"], reverse=True)
    return settings


def _title(measure: str) -> str:
    name = printable(measure).removesuffix("_curve")
    return name.replace("long_term", "long-term").replace("_", " ").capitalize()


def _step_size_basis(results: xr.DataTree) -> str:
    if not any(map(has_choice, groups(results).values())):
        return "At the spec's step sizes."
    if CHOSEN in first_group(results):
        return "At the comparison's step sizes for each setting, on its measuring seeds."
    return "At the best step sizes for each setting."


def _curve_basis(results: xr.DataTree, evidence: Evidence) -> str:
    return sentences(_step_size_basis(results), interval_text(evidence, "Bands are 95% intervals."))


def _point_basis(results: xr.DataTree, evidence: Evidence) -> str:
    return sentences(_step_size_basis(results), interval_text(evidence, "Bars are 95% intervals."))


def _curve_gallery(results: xr.DataTree, kinds: list[Kind], most: int) -> Gallery:
    settings = _one_figure_each(results)
    if "horizon" in settings:
        # A shorter horizon's curves add little to the longest's.
        settings["horizon"] = settings["horizon"][:1]
    gallery = Gallery(results, max(most, len(kinds)))
    for labels in _labels_by_figure(results):
        gallery.add(figures.plot_curves, kinds, settings, algorithm=labels)
    return gallery


def _curve_kinds(results: xr.DataTree) -> list[Kind]:
    first = first_group(results)
    if "cost_curve" not in first:
        return []
    own = [f"{name.removeprefix('mean_')}_curve" for name in _own_measures(first)]
    advice = {
        "cost_curve": _ADVICE["cost_curve"],
        **_violation_curve(results),
        "hard_violation_curve": _ADVICE["hard_violation_curve"],
        **dict.fromkeys(own, "Your measure's mean up to each slot."),
    }
    return [
        Kind(_title(name), text, {"measure": name})
        for name, text in advice.items()
        if name in first
    ]


def _violation_curve(results: xr.DataTree) -> dict[str, str]:
    """The curve that best shows whether the constraints are met, with its advice."""
    count = first_group(results).sizes.get("constraint")
    if count == 0:
        return {}
    if count == 1:
        return {"violation_curve": _ONE_CONSTRAINT}
    # Older results have the sum alone, and extended ones lack the worst for their older runs.
    has_worst = all(
        "worst_violation_curve" in group
        and group["worst_violation_curve"].count() >= group["violation_curve"].count()
        for group in groups(results).values()
    )
    if has_worst:
        return {"worst_violation_curve": _WORST_CONSTRAINT}
    return {"violation_curve": _SUMMED_CONSTRAINTS}


def _own_measures(group: xr.Dataset) -> list[str]:
    return str(group.attrs.get("measures", "")).split()


def _settings(results: xr.DataTree, evidence: Evidence) -> list[Section]:
    shared = _shared_settings(results)
    swept = [name for name, values in shared.items() if len(values) > 1 and name != "cost_unit"]
    gallery = Gallery(results)
    for count, axis in enumerate(sorted(swept, key=lambda name: name != "delay"), 1):
        gallery.most = max(MOST_PANELS * count // len(swept), count)
        others = _delays_as_lines(without(shared, axis), len(results.children))
        kinds = [Kind(f"Cost against {printable(axis)}", _FLAT, {"axis": axis})]
        for labels in _labels_by_figure(results):
            gallery.add(figures.plot_against, kinds, others, algorithm=labels)
    title = "Cost against delay" if swept == ["delay"] else "Cost against each setting"
    return gallery.section(title, _point_basis(results, evidence))


def _measures(results: xr.DataTree, evidence: Evidence) -> list[Section]:
    first = first_group(results)
    advice = dict.fromkeys(_own_measures(first), "Your measure's mean over the slots.")
    if first.sizes.get("constraint"):
        advice |= {name: _ADVICE[name] for name in ("hard_violation", "squared_violation")}
    if "peak_age" in first and (first["peak_age"] > first["mean_age"]).any():
        advice["mean_age"] = _ADVICE["mean_age"]
    kinds = [
        Kind(_title(name), text, {"measure": name})
        for name, text in advice.items()
        if name in first
    ]
    settings = without(_shared_settings(results), "delay")
    gallery = Gallery(results, max(MOST_PANELS, len(kinds)))
    for labels in _labels_by_figure(results):
        gallery.add(figures.plot_against, kinds, settings, algorithm=labels)
    return gallery.section("Other measures", _point_basis(results, evidence))


def _step_sizes(results: xr.DataTree) -> list[Section]:
    swept = {label: group for label, group in groups(results).items() if has_choice(group)}
    gallery = Gallery(results)
    for count, (label, group) in enumerate(swept.items(), 1):
        # Every algorithm gets its share of the cap.
        gallery.most = min(MOST_PANELS, max(MOST_PANELS * count // len(swept), count))
        names = [name for name in step_size_dims(group) if group.sizes[name] > 1]
        names.sort(key=lambda name: group.sizes[name] < 3)
        settings = axes_of(group, setting_dims(group))
        if len(names) > 1:
            x, y = sorted(names[:2], key=lambda name: name == "eta")
            kinds = [Kind("Heat map", _heat_map_advice(group), {"x": x, "y": y})]
            gallery.add(figures.plot_heat_map, kinds, settings, algorithm=label)
        else:
            kinds = [Kind(f"Cost against {printable(names[0])}", _FLAT, {"axis": names[0]})]
            gallery.add(figures.plot_against, kinds, _delays_as_lines(settings, 1), algorithm=label)
    if CHOSEN in first_group(results):
        text = (
            "Mean cost over the comparison's measuring seeds. A heat map's star is its "
            "choice, which need not be the best cell on these seeds."
        )
    else:
        text = "Mean cost over seeds. A heat map's star is the best cell."
    return gallery.section("Step sizes", f"{text} Any further step size keeps the star's value.")


def _heat_map_advice(group: xr.Dataset) -> str:
    advice = "Darker is cheaper. A star on the edge means that the best may lie outside."
    has_theorems = group.attrs["algorithm"] == "dtc_oco" and "uncovered" not in group.attrs
    return f"{advice} The regret bounds need η ≥ γ²β²." if has_theorems else advice


def _frontiers(results: xr.DataTree) -> list[Section]:
    first = first_group(results)
    has_points = len(results.children) > 1 or step_size_dims(first)
    if not has_points or first.sizes.get("constraint") == 0:
        return []
    advice = "Lower left is better."
    if np.isfinite(limit_of(results)):
        advice += " Points to the left of the dashed line meet the limit."
    gallery = Gallery(results, MOST_PANELS // 2)
    kinds = [Kind("Frontier", advice)]
    for labels in _labels_by_figure(results):
        gallery.add(figures.plot_frontier, kinds, _one_figure_each(results), algorithm=labels)
    seeds = ", on the comparison's measuring seeds" if CHOSEN in first else ""
    return gallery.section(
        "Cost-violation frontier",
        f"Each algorithm's step sizes that none of its others beat in both mean cost and "
        f"violation{seeds}.",
    )
