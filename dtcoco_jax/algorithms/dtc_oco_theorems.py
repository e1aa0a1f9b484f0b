"""The paper's bounds, term by term.

Each `c` holds the instance's constants, horizon, delay, alpha, eta and gamma.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from ..core import Quantity, Terms, Theorems
from ..tracing import is_traced

NEEDED = (
    *("horizon", "delay", "D", "beta", "G", "epsilon", "R"),
    *("path_length", "delta_g", "delta_g_tilde", "final_queue"),
)


def paper_theorems(c: Mapping[str, Quantity], is_covered: Quantity) -> Theorems:
    """All five, with NaN where a bound's conditions fail."""
    has_step_sizes = is_covered & regret_step_sizes_apply(c)
    is_constrained = is_covered & (c["epsilon"] != np.inf)
    has_interior = is_constrained & (c["epsilon"] > 0)
    return {
        "static_regret": _only_where(has_step_sizes, static_regret_terms(c)),
        "dynamic_regret": _only_where(has_step_sizes, dynamic_regret_terms(c)),
        "violation": _only_where(has_interior, violation_terms(c)),
        "lemma6": _only_where(is_constrained, lemma6_terms(c)),
        "queue": _only_where(has_interior, queue_terms(c)),
    }


def _only_where(holds: Quantity, terms: Terms) -> Terms:
    factor = (jnp if is_traced(holds) else np).where(holds, 1.0, np.nan)
    return {name: factor * term for name, term in terms.items()}


def static_regret_terms(c: Mapping[str, Quantity]) -> Terms:
    """Theorem 5."""
    return {
        "gradient": c["D"] ** 2 * c["horizon"] / (4 * c["alpha"]),
        "constraint_size": c["gamma"] ** 2 * c["G"] ** 2 / 2,
        "variation": c["gamma"] ** 2 * c["delta_g"],
        "radius": (c["alpha"] * c["delay"] + c["eta"]) * c["R"] ** 2,
        "warm_up": c["D"] * c["R"] * c["delay"],
    }


def dynamic_regret_terms(c: Mapping[str, Quantity]) -> Terms:
    """Theorem 4."""
    path = 2 * (c["alpha"] * c["delay"] + c["eta"]) * c["R"] * c["path_length"]
    return static_regret_terms(c) | {"path": path}


def violation_terms(c: Mapping[str, Quantity]) -> Terms:
    """Theorem 7."""
    return _queue_terms(c) | _delay_terms(c)


def lemma6_terms(c: Mapping[str, Quantity]) -> Terms:
    """Lemma 6, which also needs the run's own `final_queue`, |Q_T|."""
    return {"final_queue": c["final_queue"] / c["gamma"]} | _delay_terms(c)


def queue_terms(c: Mapping[str, Quantity]) -> Terms:
    """The bound on every |Q_t| in Theorem 7's proof. It is γ times these terms of the theorem."""
    return {name: c["gamma"] * term for name, term in _queue_terms(c).items()}


def _queue_terms(c: Mapping[str, Quantity]) -> Terms:
    scale = 2 * (c["gamma"] * c["G"]) ** 2 + c["D"] * c["R"] + (c["alpha"] + c["eta"]) * c["R"] ** 2
    return {"queue_offset": 2 * c["G"], "slater": scale / (c["epsilon"] * c["gamma"] ** 2)}


def _delay_terms(c: Mapping[str, Quantity]) -> Terms:
    return {"drift": c["delay"] * c["delta_g_tilde"], "wait": c["G"] * c["delay"]}


def regret_step_sizes_apply(c: Mapping[str, Quantity]) -> Quantity:
    """α > 0 and η ≥ γ²β², up to the rounding of a rule's η to float32."""
    return (c["alpha"] > 0) & (c["eta"] >= (c["gamma"] * c["beta"]) ** 2 * (1 - 2e-7))
