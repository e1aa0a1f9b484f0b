"""What the experiment compares, and the thresholds that it judges by."""

from collections.abc import Callable

import xarray as xr

from ..scenarios import PER_MILLIWATT

PATTERNS = ("iid", "periodic")
DELAYS = (1, 5, 10, 20)
CURVE_POINTS = 100
SEARCH_SEEDS = 4
BUDGET = 2048
"""The settings that each search tries."""

NEAR = 0.25
"""How far above the dynamic benchmark a cost still counts as near it."""
MARGIN = 0.01
"""The least share of a cost that counts as a difference."""
SEARCH_LIMIT = 0.1
"""In MB/s, the `worst_violation` that an algorithm at its own best may have on the search seeds."""
TOLERANCE = {"mean_violation": 5.5, "worst_violation": 0.55}
"""In MB/s, how far apart two violations may be and still match: 1% of the mean arrivals."""

DTC_OCO = "DTC-OCO"
BASELINE = "baseline"
ONLY_DELAYED = "x(t-τ) only"
ONLY_PREVIOUS = "x(t-1) only"
DRIFT_PLUS_PENALTY = "drift-plus-penalty"
READINGS = {"own": "own weight", "sum": "weight α + η"}

AlgorithmTable = dict[str, str | float]
"""An algorithm's name, options and step sizes, as a spec holds them."""
Sweeper = Callable[..., dict[str, xr.Dataset]]
"""`run(folder, algorithms, pattern=, cost_unit=, **spec keys)` gives a sweep's groups."""


def variant(name: str, reading: str) -> str:
    return f"{name}, {READINGS[reading]}"


def as_in_the_paper(alpha: float, eta: float) -> dict[str, AlgorithmTable]:
    """DTC-OCO and its variants. A weight of 0 makes a variant, so that all share a compilation."""
    weights = {
        DTC_OCO: (alpha, eta),
        variant(ONLY_DELAYED, "own"): (alpha, 0.0),
        variant(ONLY_PREVIOUS, "own"): (0.0, eta),
        variant(ONLY_DELAYED, "sum"): (alpha + eta, 0.0),
        variant(ONLY_PREVIOUS, "sum"): (0.0, alpha + eta),
    }
    return {name: {"name": "dtc_oco", "alpha": a, "eta": e} for name, (a, e) in weights.items()}


def baseline_in_unit(fields: AlgorithmTable, unit: str) -> AlgorithmTable:
    """The baseline's step sizes that make the same decisions in `unit` as `fields` make in mW.

    Scaling the cost by s scales the multipliers by s, so one search serves every unit.
    """
    scale = PER_MILLIWATT[unit]
    return fields | {
        "primal_step": float(fields["primal_step"]) / scale,
        "dual_step": float(fields["dual_step"]) * scale,
        "damping": float(fields["damping"]) / scale**2,
    }
