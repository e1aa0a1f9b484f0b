"""The names, extra dimensions and units of stored variables."""

import re
from typing import NamedTuple

import xarray as xr


class Variable(NamedTuple):
    long_name: str
    units: str = ""
    """`{f}`, `{g}` and `{x}` stand for the units of cost, constraints and decisions."""
    dims: tuple[str, ...] = ()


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
BENCHMARKS = {
    "dynamic_benchmark_cost": Variable("dynamic benchmark's mean cost", "{f}"),
    "static_benchmark_cost": Variable("static benchmark's mean cost", "{f}"),
    "dynamic_benchmark_gap": Variable("dynamic benchmark's mean duality gap", "{f}"),
    "static_benchmark_gap": Variable("static benchmark's mean duality gap", "{f}"),
    "infeasible_slots": Variable("slots that no decision can serve", "slot"),
    "feasible_benchmark_total": Variable("dynamic benchmark's total cost", "{f} slot"),
}
BENCHMARK_CURVES = {
    "dynamic_benchmark_cost_curve": Variable("dynamic benchmark's cost so far", "{f}", _POINT),
    "dynamic_benchmark_violation_curve": Variable("its violation so far", "{g}", _POINT),
    "static_benchmark_cost_curve": Variable("static benchmark's cost so far", "{f}", _POINT),
}
REASONS = {
    "dynamic_regret_reason": Variable("why dynamic regret is undefined"),
    "static_regret_reason": Variable("why static regret is undefined"),
}
_OTHERS = {
    "status": Variable("0 sound, 1 non-finite, 2 not converged, -1 missing"),
    "dynamic_regret": Variable("dynamic regret", "{f} slot"),
    "static_regret": Variable("static regret", "{f} slot"),
    "feasible_dynamic_regret": Variable("dynamic regret over feasible slots", "{f} slot"),
    "dynamic_regret_curve": Variable("dynamic regret so far", "{f} slot", _POINT),
    "static_regret_curve": Variable("static regret so far", "{f} slot", _POINT),
    "horizon": Variable("horizon T", "slot"),
    "delay": Variable("delay τ", "slot"),
    "constraint_delay": Variable("delay of constraint feedback", "slot"),
    "slot": Variable("slot t", "slot"),
    "time": Variable("slot t", "slot"),
}
KNOWN = (
    MEASURES
    | CURVES
    | TRAJECTORIES
    | FOR_REGRET
    | CONSTANTS
    | BENCHMARKS
    | BENCHMARK_CURVES
    | REASONS
    | _OTHERS
)
_MEASURED = {
    "static_regret": "{f} slot",
    "dynamic_regret": "{f} slot",
    "violation": "{g} slot",
    "lemma6": "{g} slot",
    "queue": "",
}


def derivatives(step_sizes: list[str]) -> list[str]:
    return [f"d_{of}_d_{name}" for name in step_sizes for of in ("mean_cost", "worst_violation")]


def describe(name: str) -> Variable:
    if name in KNOWN:
        return KNOWN[name]
    if derivative := re.fullmatch(r"d_(mean_cost|worst_violation)_d_(.+)", name):
        of = KNOWN[derivative[1]]
        return Variable(f"derivative of {of.long_name} in {derivative[2]}", of.units)
    bound = re.fullmatch(r"(.+)_bound(_terms)?", name)
    return Variable(name.replace("_", " "), _MEASURED.get(bound[1], "") if bound else "")


def stored_name(name: str, dataset: xr.Dataset) -> str:
    """A constant gives way to a step size of its name, such as RECOO's epsilon."""
    return f"problem_{name}" if name in CONSTANTS and name in dataset.coords else name


def label_variables(dataset: xr.Dataset, cost_unit: str, rate_unit: str) -> None:
    for name, variable in dataset.variables.items():
        described = describe(str(name).removeprefix("problem_"))
        described = described if stored_name(str(name), dataset) == name else Variable(str(name))
        units = described.units.format(f=cost_unit, g=rate_unit, x=rate_unit)
        known = "{" not in described.units or cost_unit
        variable.attrs |= {"long_name": described.long_name, "units": units if known else ""}
