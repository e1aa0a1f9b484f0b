"""The built-in scenarios and algorithms, and what their keys accept.

Defaults live with the code. A test holds these keys to the functions' and classes' own.
"""

from typing import Any, NamedTuple

from . import limits
from .values import NON_NEGATIVE, POSITIVE, REAL, Choice, Number, flag


class BuiltIn(NamedTuple):
    target: str
    """`module:name`, inside this package."""
    keys: dict[str, Any]


class Wrapping(NamedTuple):
    """A key that any algorithm's table may have. With no keys of its own, it is true or false."""

    target: str
    step_sizes: dict[str, Number]
    options: dict[str, tuple[Number, int]]
    """Each with its default."""


_SIZE = Number(1, limits.NODES, whole=True)

SCENARIOS = {
    "network": BuiltIn(
        "scenarios:network",
        {
            "J": _SIZE,
            "K": _SIZE,
            "pattern": Choice(("iid", "periodic")),
            "arrival_mean": POSITIVE,
            "first_slot": Number(1, limits.HORIZON, whole=True),
            "cost_unit": Choice(("mW", "W")),
            "bandwidth_mhz": POSITIVE,
            "noise_density_dbm": REAL,
            "noise_figure_db": REAL,
            "theta": NON_NEGATIVE,
            "period": Number(1, limits.HORIZON, whole=True),
            **{f"{x}_rate_{end}": POSITIVE for x in ("link", "server") for end in ("low", "high")},
            **{
                f"{x}_{part}": REAL
                for x in ("arrival", "gain_db", "cycles")
                for part in ("low", "high", "swing")
            },
        },
    ),
    "tracking": BuiltIn(
        "scenarios:tracking", {"dimension": _SIZE, "delta": REAL, "nu": REAL, "kappa": REAL}
    ),
    "fixed_constraints": BuiltIn(
        "scenarios:fixed_constraints",
        {"dimension": _SIZE, "constraints": _SIZE, "delta": REAL, "budget": REAL},
    ),
    "regression": BuiltIn(
        "scenarios:regression",
        dict.fromkeys(("dimension", "samples", "constraints"), _SIZE)
        | {"upper": POSITIVE, "noise": NON_NEGATIVE}
        | {f"{x}_{end}": REAL for x in ("feature", "slope", "budget") for end in ("low", "high")},
    ),
    "linear": BuiltIn(
        "scenarios:linear", {"dimension": _SIZE, "bias": REAL, "budget": REAL, "jitter": REAL}
    ),
}

_DTC_OCO = {
    "alpha": NON_NEGATIVE,
    "eta": NON_NEGATIVE,
    "gamma": POSITIVE,
    "solver": Choice(("auto", "exact", "projected_gradient")),
    "descent_steps": Number(0, 10_000, whole=True),
}

ALGORITHMS = {
    "dtc_oco": BuiltIn("algorithms:DTCOCO", _DTC_OCO),
    "single_regularisation": BuiltIn(
        "algorithms:SingleRegularisation",
        _DTC_OCO | {"anchor": Choice(("delayed", "previous")), "weight": Choice(("own", "sum"))},
    ),
    "doubling": BuiltIn("algorithms:DoublingDTCOCO", _DTC_OCO | {"restart": flag}),
    "saddle_point": BuiltIn(
        "algorithms:SaddlePoint",
        {
            "primal_step": POSITIVE,
            "damping": NON_NEGATIVE,
            "dual_step": POSITIVE,
            "multiplier": Choice(("delayed", "latest")),
        },
    ),
    "drift_plus_penalty": BuiltIn(
        "algorithms:DriftPlusPenalty", {"V": POSITIVE, "alpha": POSITIVE}
    ),
    "coldq": BuiltIn(
        "algorithms:COLDQ", {"alpha": POSITIVE, "decay": NON_NEGATIVE, "floor": NON_NEGATIVE}
    ),
    "recoo": BuiltIn("algorithms:RECOO", {"alpha": POSITIVE, "epsilon": NON_NEGATIVE}),
    "sinha_vaze": BuiltIn(
        "algorithms:SinhaVaze", {"scale": POSITIVE, "rate": POSITIVE, "diameter": POSITIVE}
    ),
    "clasp": BuiltIn("algorithms:CLASP", {"step": POSITIVE}),
}

WRAPPERS = {
    "ahead": Wrapping("algorithms:Ahead", {}, {}),
    "interleave": Wrapping("algorithms:Interleaved", {}, {}),
    "bandit": Wrapping(
        "algorithms:Bandit", {"radius": POSITIVE}, {"points": (Number(1, 2, whole=True), 2)}
    ),
}
"""From the innermost to the outermost."""

RULES = ("unknown-delay", "known-delay", "fixed-constraints")
BENCHMARKS = ("static", "dynamic", "long_term_static", "long_term_dynamic")
