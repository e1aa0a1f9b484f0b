"""The paper's bounds, term by term. Inputs are numbers or arrays that broadcast."""

from collections.abc import Iterable, Mapping
from typing import Any

Terms = dict[str, Any]
_SOURCES = ("exact", "bound", "given", "estimated")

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


def static_regret_terms(c: Mapping[str, Any]) -> Terms:
    """Theorem 5. `c` holds the instance's constants, horizon, delay, alpha, eta and gamma."""
    return {
        "gradient": c["D"] ** 2 * c["horizon"] / (4 * c["alpha"]),
        "constraint_size": c["gamma"] ** 2 * c["G"] ** 2 / 2,
        "variation": c["gamma"] ** 2 * c["delta_g"],
        "radius": (c["alpha"] * c["delay"] + c["eta"]) * c["R"] ** 2,
        "warm_up": c["D"] * c["R"] * c["delay"],
    }


def dynamic_regret_terms(c: Mapping[str, Any]) -> Terms:
    """Theorem 4."""
    path = 2 * (c["alpha"] * c["delay"] + c["eta"]) * c["R"] * c["path_length"]
    return static_regret_terms(c) | {"path": path}


def violation_terms(c: Mapping[str, Any]) -> Terms:
    """Theorem 7."""
    return _queue_terms(c) | _delay_terms(c)


def lemma6_terms(c: Mapping[str, Any]) -> Terms:
    """Lemma 6, which also needs the run's own `final_queue`, |Q_T|."""
    return {"final_queue": c["final_queue"] / c["gamma"]} | _delay_terms(c)


def queue_terms(c: Mapping[str, Any]) -> Terms:
    """The bound on every |Q_t| in Theorem 7's proof. It is γ times these terms of the theorem."""
    return {name: c["gamma"] * term for name, term in _queue_terms(c).items()}


def _queue_terms(c: Mapping[str, Any]) -> Terms:
    scale = 2 * (c["gamma"] * c["G"]) ** 2 + c["D"] * c["R"] + (c["alpha"] + c["eta"]) * c["R"] ** 2
    return {"queue_offset": 2 * c["G"], "slater": scale / (c["epsilon"] * c["gamma"] ** 2)}


def _delay_terms(c: Mapping[str, Any]) -> Terms:
    return {"drift": c["delay"] * c["delta_g_tilde"], "wait": c["G"] * c["delay"]}


def regret_step_sizes_apply(c: Mapping[str, Any]) -> Any:
    """α > 0 and η ≥ γ²β², up to the rounding of a rule's η to float32."""
    return (c["alpha"] > 0) & (c["eta"] >= (c["gamma"] * c["beta"]) ** 2 * (1 - 2e-7))


def least_certain(sources: Iterable[str]) -> str:
    return max(sources, key=_SOURCES.index)
