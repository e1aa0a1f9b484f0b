"""What a theorem can bound, and how a bound is named."""

from collections.abc import Iterable

_SOURCES = ("exact", "bound", "given", "estimated")
"""How a constant was found, from the surest down. Exact means up to the sweep's rounding.

β is only a bound on a flat domain or a `ConvexSet`. G is an interval bound, exact where no two
constraints share a variable. The constraints' changes are exact where their Jacobian is constant.
Of the built-in scenarios, only `regression` has an estimated constant, D.
"""

REGRETS = ("static_regret", "dynamic_regret", "long_term_static_regret", "long_term_dynamic_regret")
BOUNDED = {
    "static_regret": "Static regret",
    "dynamic_regret": "Dynamic regret",
    "long_term_static_regret": "Long-term static regret",
    "long_term_dynamic_regret": "Long-term dynamic regret",
    "violation": "Violation",
    "hard_violation": "Hard violation",
    "lemma6": "Violation",
    "queue": "Queue",
}
"""The keys that `theorems` may give, each with what it limits."""
IN_THE_PAPER = {
    "static_regret": "Theorem 5",
    "dynamic_regret": "Theorem 4",
    "violation": "Theorem 7",
    "lemma6": "Lemma 6",
    "queue": "Theorem 7's proof",
}
TERM_FORMULAS = {
    "gradient": "D²T / 4α",
    "constraint_size": "γ²G² / 2",
    "variation": "γ²Δ_g",
    "radius": "(ατ + η)R²",
    "path": "2(ατ + η)RΔ_x*",
    "warm_up": "DRτ",
    "queue_offset": "2G",
    "slater": "(2γ²G² + DR + (α + η)R²) / εγ²",
    "drift": "τΔ̃_g",
    "wait": "Gτ",
    "final_queue": "|Q_T| / γ",
}
"""Of the paper's terms. An algorithm's own may have the same names."""


def bound_title(bound: str, is_own: bool) -> str:
    if not is_own:
        return f"{BOUNDED[bound]}, {IN_THE_PAPER[bound]}"
    return f"{BOUNDED[bound]}, own {'second ' if bound == 'lemma6' else ''}bound"


def least_certain(sources: Iterable[str]) -> str:
    return max(sources, key=_SOURCES.index)
