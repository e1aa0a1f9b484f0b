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
from ..figures import COLOURS, FORECAST_ERRORS, FORECAST_SETTINGS, REGRET_CURVES
from ..results import (
    CHOSEN,
    OVERLAP_NOTE,
    Evidence,
    delay_model_of,
    first_group,
    groups,
    has_choice,
    has_overlap,
    limit_of,
    setting_dims,
    step_size_dims,
)
from .content import Panel, Section
from .evidence import interval_text, sentences
from .forecasts import forecast_axes, foresight_text
from .measures import own_measures, spelt

MOST_PANELS = 12
Coordinates = dict[str, list[float | str]]
"""The values along some of a sweep's axes."""

_ADVICE = {
    "cost_curve": "A line that levels off has settled, and lower is cheaper.",
    "hard_violation_curve": "A line that levels off has stopped violating.",
    "hard_violation": "The excess summed over slots, with no credit for slack. Lower is better.",
    "squared_violation": "Each slot's excess squared and summed, so that large ones count more.",
    "mean_age": "How old the feedback in use is, on average.",
    "mean_own_cost": "Each agent's decision, scored on its own loss alone.",
    "mean_own_violation": "How far each agent's decision breaks its own constraints.",
    "mean_network_violation": "How far each agent's decision breaks everyone's constraints.",
    "mean_disagreement": "How far the agents' decisions lie from their mean.",
    "disagreement_curve": "How far the agents' decisions lie from their mean, averaged up to each "
    "slot. A line that keeps falling means that they come to agree.",
}
_REGRET = "Sublinear regret bends down. Below 0, the runs have cost less than the benchmark."
_FLAT = "A flat line means that this axis matters little."
_FORECAST = (
    "A forecast pays where a full marker lies below the dashed line of every rival with none."
)
_MOST_LINES = 6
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


def regret_sections(results: xr.DataTree, evidence: Evidence, basis: str = "") -> list[Section]:
    kinds = [
        Kind(_title(name), _REGRET, {"measure": name}) for name in _defined(results, REGRET_CURVES)
    ]
    gallery = _curve_gallery(results, kinds, MOST_PANELS // 2)
    text = _basis(results, evidence, basis, "Bands and bars")
    return gallery.section("Regret", sentences("Total cost so far, less the benchmark's.", text))


def figure_sections(results: xr.DataTree, evidence: Evidence = Evidence.SAMPLES) -> list[Section]:
    """All figures but the regrets' curves and the bounds."""
    return [*outcome_sections(results, evidence), *_step_sizes(results), *_frontiers(results)]


def outcome_sections(results: xr.DataTree, evidence: Evidence, basis: str = "") -> list[Section]:
    """The figures at one choice of step sizes for each setting. `basis` says which that is."""
    curves = _curve_gallery(results, _curve_kinds(results), MOST_PANELS, _own_curve_kinds(results))
    of_points = _basis(results, evidence, basis, "Bars")
    return [
        *_forecasts(results, of_points),
        *curves.section("Curves", _basis(results, evidence, basis, "Bands and bars")),
        *_settings(results, of_points),
        *_measures(results, of_points),
    ]


def _defined(results: xr.DataTree, names: Iterable[str]) -> list[str]:
    every = groups(results).values()
    return [
        name
        for name in names
        if all(name in group for group in every)
        and any(group[name].notnull().any() for group in every)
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


def _few_as_lines(settings: Coordinates, algorithm_count: int) -> Coordinates:
    """What is left once as many settings as read well have a line for each value."""
    lines = algorithm_count
    for name, values in without(settings, "horizon", "cost_unit").items():
        if lines * len(values) <= _MOST_LINES:
            lines *= len(values)
            settings = without(settings, name)
    return settings


def _one_figure_each(results: xr.DataTree) -> Coordinates:
    """The settings that get a figure for each value, with the longest horizon first."""
    settings = _delays_as_lines(_shared_settings(results), len(results.children))
    if "horizon" in settings:
        settings["horizon"] = sorted(settings["horizon"], reverse=True)
    return settings


def _title(measure: str) -> str:
    return spelt(measure.removesuffix("_curve")).capitalize()


def _step_size_basis(results: xr.DataTree) -> str:
    if not any(map(has_choice, groups(results).values())):
        return "At the spec's step sizes."
    if CHOSEN in first_group(results):
        return "At the comparison's step sizes for each setting, on its measuring seeds."
    return "At the best step sizes for each setting."


def _basis(results: xr.DataTree, evidence: Evidence, given: str, drawn: str) -> str:
    intervals = sentences(f"{drawn} are 95% intervals.", OVERLAP_NOTE * has_overlap(results))
    return sentences(given or _step_size_basis(results), interval_text(evidence, intervals))


def _curve_gallery(
    results: xr.DataTree, kinds: list[Kind], most: int, own: Sequence[Kind] = ()
) -> Gallery:
    settings = _one_figure_each(results)
    if "horizon" in settings:
        # A shorter horizon's curves add little to the longest's.
        settings["horizon"] = settings["horizon"][:1]
    gallery = Gallery(results, max(most, len(kinds)))
    for labels in _labels_by_figure(results):
        gallery.add(figures.plot_curves, kinds, settings, algorithm=labels)
    # No benchmark ties these to one input, so a ring and a complete graph can share a figure.
    gallery.most += max(most // 2, len(own)) if own else 0
    together = _few_as_lines(_shared_settings(results), len(results.children))
    together |= {"horizon": settings["horizon"]} if "horizon" in settings else {}
    for labels in _labels_by_figure(results):
        gallery.add(figures.plot_curves, own, together, algorithm=labels)
    return gallery


def _curve_kinds(results: xr.DataTree) -> list[Kind]:
    first = first_group(results)
    if "cost_curve" not in first:
        return []
    advice = {
        "cost_curve": _ADVICE["cost_curve"],
        **_violation_curve(results),
        "hard_violation_curve": _ADVICE["hard_violation_curve"],
    }
    return [
        Kind(_title(name), text, {"measure": name})
        for name, text in advice.items()
        if name in first
    ]


def _own_curve_kinds(results: xr.DataTree) -> list[Kind]:
    first = first_group(results)
    names = [f"{name.removeprefix('mean_')}_curve" for name in own_measures(first)]
    return [
        Kind(_title(name), _ADVICE.get(name, "Its mean up to each slot."), {"measure": name})
        for name in names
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


def _swept_settings(results: xr.DataTree) -> list[str]:
    """With the delay first. Those of [forecast] have figures of their own."""
    left_out = ("cost_unit", *(FORECAST_SETTINGS if forecast_axes(results) else ()))
    shared = without(_shared_settings(results), *left_out)
    swept = [name for name, values in shared.items() if len(values) > 1]
    return sorted(swept, key=lambda name: name != "delay")


def _forecasts(results: xr.DataTree, basis: str) -> list[Section]:
    axes = forecast_axes(results)
    gallery = Gallery(results)
    for count, axis in enumerate(axes, 1):
        gallery.most = max(MOST_PANELS * count // len(axes), count)
        if axis in FORECAST_SETTINGS:
            kind = Kind(f"Cost against {spelt(axis)}", _FORECAST, {"axis": axis})
        else:
            name = f"Cost against the forecast's error as {printable(axis)} varies"
            kind = Kind(name, _FORECAST, {"axis": axis, "x_measure": FORECAST_ERRORS[0]})
        others = without(_shared_settings(results), axis)
        for labels in _labels_by_figure(results):
            gallery.add(figures.plot_against, [kind], others, algorithm=labels)
    return gallery.section("What a forecast is worth", basis, *foresight_text(results))


def _settings(results: xr.DataTree, basis: str) -> list[Section]:
    """Cost, what is limited, and regret."""
    limit = limit_of(results)
    has_constraints = first_group(results).sizes.get("constraint") != 0
    limited = [name for name in limit.bounds if has_constraints or name != limit.measure]
    regrets = _defined(results, (name.removesuffix("_curve") for name in REGRET_CURVES))
    advice = dict.fromkeys(limited, "A hollow marker is over a limit.")
    advice |= dict.fromkeys(regrets, "Over the whole horizon. Lower is better.")
    titles = {"mean_cost": "Cost"} | {name: _title(name) for name in advice}
    advice["mean_cost"] = _FLAT
    swept = _swept_settings(results)
    gallery = Gallery(results)
    for count, axis in enumerate(swept, 1):
        gallery.most = max(MOST_PANELS * count // len(swept), len(titles) * count)
        others = _delays_as_lines(without(_shared_settings(results), axis), len(results.children))
        kinds = [
            Kind(f"{title} against {spelt(axis)}", advice[name], {"axis": axis, "measure": name})
            for name, title in titles.items()
        ]
        for labels in _labels_by_figure(results):
            gallery.add(figures.plot_against, kinds, others, algorithm=labels)
    return gallery.section(
        "Against the delay" if swept == ["delay"] else "Against each setting", basis
    )


def _measures(results: xr.DataTree, basis: str) -> list[Section]:
    first = first_group(results)
    names = [name for name in own_measures(first) if name not in FORECAST_ERRORS]
    if first.sizes.get("constraint"):
        names += ["hard_violation", "squared_violation"]
    if "peak_age" in first and (first["peak_age"] > first["mean_age"]).any():
        names.append("mean_age")
    swept = _swept_settings(results)
    if swept:  # what is limited has been drawn against each of them
        names = [name for name in names if name not in limit_of(results).bounds]
    axis, *_ = swept or ["delay"]
    kinds = [
        Kind(
            _title(name),
            _ADVICE.get(name, "Your measure's mean over the slots."),
            {"axis": axis, "measure": name},
        )
        for name in names
        if name in first
    ]
    settings = _few_as_lines(without(_shared_settings(results), axis), len(results.children))
    gallery = Gallery(results, max(MOST_PANELS, len(kinds)))
    for labels in _labels_by_figure(results):
        gallery.add(figures.plot_against, kinds, settings, algorithm=labels)
    return gallery.section("Other measures", basis)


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
    has_others = len(limit_of(results).bounds) > 1
    seeds = ", on the comparison's measuring seeds" if CHOSEN in first else ""
    return gallery.section(
        "Cost-violation frontier",
        f"Each algorithm's step sizes that none of its others beat in both mean cost and "
        f"violation{seeds}." + " Those over another limit are left out." * has_others,
    )
