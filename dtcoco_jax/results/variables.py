"""The names, extra dimensions and units of stored variables."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import xarray as xr

from ..bounds import BOUNDED, REGRETS
from ..spec import BENCHMARKS


class Variable(NamedTuple):
    long_name: str
    units: str = ""
    """`{f}`, `{g}` and `{x}` stand for the units of cost, constraints and decisions."""
    dims: tuple[str, ...] = ()

    def units_for(self, cost_unit: str, rate_unit: str) -> str:
        known = "{" not in self.units or cost_unit
        return self.units.format(f=cost_unit, g=rate_unit, x=rate_unit) if known else ""


_POINT = ("point",)

MEASURES = {
    "mean_cost": Variable("mean cost", "{f}"),
    "mean_violation": Variable("mean violation, summed over constraints", "{g}"),
    "violation": Variable("accumulated violation", "{g} slot", ("constraint",)),
    "worst_violation": Variable("worst constraint's mean violation", "{g}"),
    "fit": Variable("fit", "{g} slot"),
    "hard_violation": Variable("hard violation", "{g} slot"),
    "squared_violation": Variable("squared violation", "({g})^2 slot"),
    "mean_age": Variable("mean age of the feedback in use", "slot"),
    "peak_age": Variable("peak age of the feedback in use", "slot"),
    "mean_backlog": Variable("mean backlog", "{g} slot"),
    "peak_backlog": Variable("peak backlog", "{g} slot"),
}
CURVES = {
    "cost_curve": Variable("mean cost so far", "{f}", _POINT),
    "violation_curve": Variable("mean violation so far", "{g}", _POINT),
    "worst_violation_curve": Variable("worst constraint's mean violation so far", "{g}", _POINT),
}
TRAJECTORIES = {
    "decisions": Variable("decision", "{x}", ("time", "variable")),
    "losses": Variable("cost", "{f}", ("time",)),
    "constraints": Variable("constraint value", "{g}", ("time", "constraint")),
    "queues": Variable("virtual queue", "", ("time", "constraint")),
}
FOR_REGRET = {
    "feasible_cost": Variable("total cost over feasible slots", "{f} slot"),
    "final_queue": Variable("norm of the last virtual queue"),
    "peak_queue": Variable("largest norm of a virtual queue"),
}
CONSTANTS = {
    "D": Variable("bound on the loss gradient", "{f} / ({x})"),
    "beta": Variable("Lipschitz constant of the constraints"),
    "G": Variable("bound on the constraints", "{g}"),
    "epsilon": Variable("margin of an interior point", "{g}"),
    "R": Variable("diameter of the domain", "{x}"),
    "path_length": Variable("path length of the dynamic benchmark", "{x}"),
    "delta_g": Variable("squared variation of the constraints", "({g})^2"),
    "delta_g_tilde": Variable("variation of the constraints", "{g}"),
}
_OF_DYNAMIC = {
    "infeasible_slots": Variable("slots that no decision can serve", "slot"),
    "competitive_baseline": Variable("benchmark's mean cost, where a ratio to it holds", "{f}"),
    "feasible_benchmark_total": Variable("dynamic benchmark's total cost", "{f} slot"),
}


def by_seed(kinds: Iterable[str]) -> dict[str, Variable]:
    """What is stored for each seed, with these benchmarks."""
    stored: dict[str, Variable] = {}
    for kind in kinds:
        name = kind.replace("long_term_", "long-term ")
        stored |= {
            f"{kind}_benchmark_cost": Variable(f"{name} benchmark's mean cost", "{f}"),
            f"{kind}_benchmark_gap": Variable(f"{name} benchmark's mean duality gap", "{f}"),
            f"{kind}_benchmark_cost_curve": Variable(
                f"{name} benchmark's cost so far", "{f}", _POINT
            ),
            f"{kind}_regret_reason": Variable(f"why {name} regret is undefined"),
        }
        if kind != "static":
            stored[f"{kind}_benchmark_violation_curve"] = Variable(
                "its violation so far", "{g}", _POINT
            )
        else:  # the other two constants rest on a solve for each slot
            stored |= {k: v for k, v in CONSTANTS.items() if k not in ("epsilon", "path_length")}
        stored |= CONSTANTS | _OF_DYNAMIC if kind == "dynamic" else {}
    return stored


def _regrets(kind: str) -> dict[str, Variable]:
    name = kind.replace("long_term_", "long-term ")
    return {
        f"{kind}_regret": Variable(f"{name} regret", "{f} slot"),
        f"{kind}_regret_curve": Variable(f"{name} regret so far", "{f} slot", _POINT),
    }


_OTHERS = {
    "status": Variable("0 sound, 1 non-finite, 2 not converged, 4 outside the domain, -1 missing"),
    **{name: variable for kind in BENCHMARKS for name, variable in _regrets(kind).items()},
    "competitive_ratio": Variable("competitive ratio"),
    "feasible_dynamic_regret": Variable("dynamic regret over feasible slots", "{f} slot"),
    "horizon": Variable("horizon T", "slot"),
    "delay": Variable("delay τ", "slot"),
    "constraint_delay": Variable("delay of constraint feedback", "slot"),
    "slot": Variable("slot t", "slot"),
    "time": Variable("slot t", "slot"),
}
KNOWN = MEASURES | CURVES | TRAJECTORIES | FOR_REGRET | by_seed(BENCHMARKS) | _OTHERS
_OF_A_BOUND = re.compile(rf"({'|'.join(BOUNDED)})_(term|bound(_applies|_terms|_ratio|_exceeded)?)")


def is_of_a_bound(name: str) -> bool:
    return bool(_OF_A_BOUND.fullmatch(name))


def derivatives(step_sizes: list[str]) -> list[str]:
    return [f"d_{of}_d_{name}" for name in step_sizes for of in ("mean_cost", "worst_violation")]


def is_taken(name: str, regret: bool) -> bool:
    """Whether a setting of this name would meet a result or a dimension."""
    return name in (*KNOWN, "constraint", "point", "variable") or (
        regret and (is_of_a_bound(name) or name == "problem_epsilon")
    )


def describe(name: str) -> Variable:
    if name in KNOWN:
        return KNOWN[name]
    if derivative := re.fullmatch(r"d_(mean_cost|worst_violation)_d_(.+)", name):
        of = KNOWN[derivative[1]]
        return Variable(f"derivative of {of.long_name} in {derivative[2]}", of.units)
    if name.endswith("_curve") and not name.startswith("mean_"):
        if name == "hard_violation_curve":
            return Variable("hard violation so far", "{g} slot", _POINT)
        return Variable(f"mean {name.removesuffix('_curve')} so far", "", _POINT)
    bound = re.fullmatch(r"(.+)_bound(_terms)?", name)
    if not bound or bound[1] not in BOUNDED or bound[1] == "queue":
        return Variable(name.replace("_", " "))
    return Variable(name.replace("_", " "), "{f} slot" if bound[1] in REGRETS else "{g} slot")


def stored_name(name: str, dataset: xr.Dataset) -> str:
    """A constant gives way to a step size of its name, such as RECOO's epsilon."""
    return f"problem_{name}" if name in CONSTANTS and name in dataset.coords else name


def label_variables(dataset: xr.Dataset, cost_unit: str, rate_unit: str) -> None:
    for name, variable in dataset.variables.items():
        described = describe(str(name).removeprefix("problem_"))
        described = described if stored_name(str(name), dataset) == name else Variable(str(name))
        variable.attrs |= {
            "long_name": described.long_name,
            "units": described.units_for(cost_unit, rate_unit),
        }
