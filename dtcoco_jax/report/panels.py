"""Which figures fit a sweep's axes."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import figures
from ..display import assignments, printable
from ..figures import COLOURS
from ..results import CHOSEN, groups, setting_dims, step_size_dims
from .content import Panel, Section

MOST_PANELS = 12
Axes = dict[str, list[Any]]


_TO_SEE = {
    "cost_curve": "A line that levels off has settled, and lower is cheaper.",
    "hard_violation_curve": "A line that levels off has stopped violating.",
    "violation_curve": "A line that ends at or below 0 has met the constraints in sum.",
    "regret_curve": "Sublinear regret bends down. Below 0, the run beat the benchmark.",
    "hard_violation": "The excess summed over slots, with no credit for slack. Lower is better.",
    "squared_violation": "The same with each excess squared, so that large ones count more.",
    "mean_age": "How old the feedback in use is, on average.",
    "_curve": "Your measure's mean up to each slot.",
    "plot_against": "A flat line means that this axis matters little.",
    "plot_heat_map": "Darker is cheaper. A star on the edge means that the best may lie outside.",
    "plot_tightness": "The nearer a point is to the diagonal, the tighter the bound.",
    "plot_bound_growth": "Parallel lines mean that the bound has the right rate.",
    "plot_term_shares": "The widest band is the term that sets the bound.",
    "plot_frontier": "Lower left is better. The best point is the lowest left of the limit.",
}


def _advice(plot: Any, arguments: Mapping[str, Any]) -> str:
    names = (arguments.get("measure", ""), plot.__name__)
    return next(text for name in names for end, text in _TO_SEE.items() if name.endswith(end))


class Gallery:
    """Collects a section's panels up to a cap, and counts those beyond it."""

    def __init__(self, results: xr.DataTree, most: int = MOST_PANELS) -> None:
        self.results, self.most = results, most
        self.panels: list[Panel] = []
        self.wanted = 0

    def add(
        self, plot: Callable[..., None], kinds: Mapping[str, dict], over: Axes, **options: Any
    ) -> None:
        """A panel of each kind (its caption and arguments) for each combination in `over`."""
        self.wanted += len(kinds) * math.prod(map(len, over.values()))
        room = (self.most - len(self.panels)) // len(kinds)
        for values in itertools.islice(itertools.product(*over.values()), room):
            where = dict(zip(over, values, strict=True))
            label = options.get("algorithm")
            shown = [printable(label)] if isinstance(label, str) else []
            for kind, arguments in kinds.items():
                caption = ", ".join(filter(None, [kind, *shown, assignments(where)]))
                draw = partial(plot, self.results, where=where, **arguments, **options)
                self.panels.append(Panel(caption, f"{caption}. {_advice(plot, arguments)}", draw))

    def section(self, title: str, *text: str) -> list[Section]:
        if self.wanted > len(self.panels):
            text += (
                f"Showing {len(self.panels)} of {self.wanted:,} figures. "
                "The functions in dtcoco_jax.figures draw the others.",
            )
        return [Section(title, text, panels=self.panels)] if self.panels else []


def axes_of(group: xr.Dataset, names: Iterable[str]) -> Axes:
    return {name: group[name].values.tolist() for name in names}


def without(axes: Axes, *names: str) -> Axes:
    return {name: values for name, values in axes.items() if name not in names}


def figure_sections(results: xr.DataTree) -> list[Section]:
    by_label = groups(results)
    first = next(iter(by_label.values()))
    shared = {
        name: values
        for name, values in axes_of(first, setting_dims(first)).items()
        if all(
            name in setting_dims(group) and np.array_equal(group[name], values)
            for group in by_label.values()
        )
    }
    # As many algorithms in a figure as there are colours.
    labels = list(by_label)
    teams = [labels[at : at + len(COLOURS)] for at in range(0, len(labels), len(COLOURS))]
    # A lone algorithm shows its delays in one figure; several are compared at each delay.
    alone = len(labels) == 1 and len(shared.get("delay", ())) <= len(COLOURS)
    slices = without(shared, "delay") if alone else shared
    if "horizon" in slices:
        slices = slices | {"horizon": sorted(slices["horizon"], reverse=True)}
    return [
        *(_curves(results, teams, slices, first) if "cost_curve" in first else []),
        *_settings(results, teams, shared),
        *_measures(results, teams, shared, first),
        *_step_sizes(results, by_label),
        *_frontiers(results, by_label, teams, slices),
    ]


def _curves(
    results: xr.DataTree, teams: Sequence[list[str]], slices: Axes, first: xr.Dataset
) -> list[Section]:
    names = [
        str(k) for k in first.data_vars if str(k).endswith("_curve") and "_benchmark_" not in str(k)
    ]
    regrets = [k for k in names if k.endswith("regret_curve") and first[k].notnull().any()]
    others = [k for k in names if not k.endswith("regret_curve")]
    # A shorter horizon's curves add little to the longest's.
    slices = slices | ({"horizon": slices["horizon"][:1]} if "horizon" in slices else {})
    sections, which = (
        [],
        "the comparison's step sizes and seeds" if CHOSEN in first else "the best step sizes",
    )
    for title, own, text in (
        ("Regret", regrets, "Total cost so far, less the benchmark's."),
        (
            "Curves",
            others,
            "The violation is a signed sum, so slack in one constraint can hide another's excess.",
        ),
    ):
        gallery = Gallery(results, max(MOST_PANELS // (2 if own is regrets else 1), len(own)))
        kinds = {_spoken(name.removesuffix("_curve")): {"measure": name} for name in own}
        for team in teams if kinds else ():
            gallery.add(figures.plot_curves, kinds, slices, algorithm=team)
        sections += gallery.section(title, f"At {which}, with 95% bands. {text}")
    return sections


def _spoken(name: str) -> str:
    return printable(name).replace("long_term", "long-term").replace("_", " ").capitalize()


def _settings(results: xr.DataTree, teams: Sequence[list[str]], shared: Axes) -> list[Section]:
    swept = [name for name, values in shared.items() if len(values) > 1 and name != "cost_unit"]
    gallery = Gallery(results)
    for count, axis in enumerate(sorted(swept, key=lambda name: name != "delay"), 1):
        gallery.most = max(MOST_PANELS * count // len(swept), count)
        others = without(shared, axis)
        if len(results.children) == 1 and len(others.get("delay", ())) <= len(COLOURS):
            others = without(others, "delay")
        for team in teams:
            kinds = {f"Cost against {printable(axis)}": {"axis": axis}}
            gallery.add(figures.plot_against, kinds, others, algorithm=team)
    return gallery.section(
        "Cost against delay" if swept == ["delay"] else "Cost against each setting",
        "Each point uses its own best step sizes. Bars are 95% intervals over seeds.",
    )


def _measures(
    results: xr.DataTree, teams: Sequence[list[str]], shared: Axes, group: xr.Dataset
) -> list[Section]:
    names = group.attrs.get("measures", "").split()
    names += ["hard_violation", "squared_violation"] if group.sizes.get("constraint") else []
    names += ["mean_age"] if "vary" in group.attrs.get("uncovered", "") else []
    kinds = {_spoken(name): {"measure": name} for name in names if name in group}
    gallery = Gallery(results, max(MOST_PANELS, len(kinds)))
    for team in teams if kinds else ():
        gallery.add(figures.plot_against, kinds, without(shared, "delay"), algorithm=team)
    return gallery.section("Other measures", "At the best step sizes for each delay.")


def _step_sizes(results: xr.DataTree, by_label: Mapping[str, xr.Dataset]) -> list[Section]:
    swept = {
        label: sorted(names, key=lambda name: group.sizes[name] < 3)
        for label, group in by_label.items()
        if (names := [name for name in step_size_dims(group) if group.sizes[name] > 1])
    }
    gallery = Gallery(results)
    for count, (label, names) in enumerate(swept.items(), 1):
        # Every algorithm gets its share of the cap.
        gallery.most = min(MOST_PANELS, max(MOST_PANELS * count // len(swept), count))
        settings = axes_of(by_label[label], setting_dims(by_label[label]))
        if len(names) > 1:
            x, y = sorted(names[:2], key=lambda name: name == "eta")
            kinds = {"Heat map": {"x": x, "y": y}}
            gallery.add(figures.plot_heat_map, kinds, settings, algorithm=label)
        else:
            if len(settings.get("delay", ())) <= len(COLOURS):
                settings = without(settings, "delay")
            kinds = {f"Cost against {printable(names[0])}": {"axis": names[0]}}
            gallery.add(figures.plot_against, kinds, settings, algorithm=label)
    return gallery.section(
        "Step sizes",
        "Mean cost over seeds. A heat map has one cell for each swept value, and holds any further "
        "step size at its best. DTC-OCO's regret bounds need η ≥ γ²β².",
    )


def _frontiers(
    results: xr.DataTree,
    by_label: Mapping[str, xr.Dataset],
    teams: Sequence[list[str]],
    slices: Axes,
) -> list[Section]:
    gallery = Gallery(results, MOST_PANELS // 2)
    if len(by_label) > 1 or any(step_size_dims(group) for group in by_label.values()):
        for team in teams:
            gallery.add(figures.plot_frontier, {"Frontier": {}}, slices, algorithm=team)
    return gallery.section(
        "Cost-violation frontier",
        "The step sizes that no others beat in both mean cost and violation.",
    )
