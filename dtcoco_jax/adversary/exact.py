"""DTC-OCO's exact worst static regret with no constraint, as a semidefinite programme.

It ranges over all convex losses with |∇f| ≤ D, on all convex sets of diameter R in any dimension
(performance estimation: Drori and Teboulle, 2014). Linear losses are the worst, and all that
matters of them is the inner products of the comparator u, the gradients v_t and the decisions x_t.
"""

import itertools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algorithms import static_regret_terms
from ..core import check_delay
from ..errors import InputError, require_count, require_number

LONGEST_HORIZON = 32
"""The solver's time grows as the sixth power of the horizon."""
_TOLERANCE = 1e-5
"""How far the answer may break a constraint, with D = R = 1."""


@dataclass(frozen=True, eq=False)
class ExactWorstCase:
    horizon: int
    delay: int
    alpha: float
    eta: float
    value: float
    terms: dict[str, float]
    """Of Theorem 5; none where α = 0, which it does not cover."""
    gradients: np.ndarray = field(repr=False)
    """(T, n). With `decisions` and `comparator`, an instance on their convex hull."""
    decisions: np.ndarray = field(repr=False)
    comparator: np.ndarray = field(repr=False)

    @property
    def bound(self) -> float:
        return sum(self.terms.values()) if self.terms else math.nan

    @property
    def ratio(self) -> float:
        return self.value / self.bound


def exact_worst_case(
    horizon: int, delay: int, alpha: float, eta: float, D: float = 1.0, R: float = 1.0
) -> ExactWorstCase:
    """The largest static regret that these step sizes can have, beside Theorem 5's bound.

    Args:
        horizon: T, at most 32.
        delay: τ.
        alpha: DTC-OCO's α.
        eta: its η.
        D: the largest size of a gradient.
        R: the diameter of the domain.

    Returns:
        Its `value`, `bound` and `ratio`; and an input that attains it, as `gradients`, `decisions`
        and `comparator`.
    """
    check_exact(horizon, delay, D, R)
    delay = check_delay(delay, horizon)
    for name, size in (("alpha", alpha), ("eta", eta)):
        require_number(name, size, 0)
    if not alpha + eta:
        raise InputError("alpha and eta must not both be 0.")

    # Each vector as its coordinates in the basis u, v_1 … v_T, x_{τ+1} … x_T, with D = R = 1.
    basis = np.eye(1 + 2 * horizon - delay)
    comparator, gradients = basis[0], basis[1 : horizon + 1]
    decisions = np.vstack([np.zeros((delay, len(basis))), basis[horizon + 1 :]])
    points = [comparator, *decisions[delay - 1 :]]
    limits = [(v, v, 1) for v in gradients]
    limits += [(p - q, p - q, 1) for p, q in itertools.combinations(points, 2)]
    for t in range(delay, horizon):
        aim = (
            alpha * decisions[t - delay] + eta * decisions[t - 1] - gradients[t - delay] * D / R / 2
        )
        normal = aim / (alpha + eta) - decisions[t]
        normal /= np.linalg.norm(normal)
        limits += [(normal, p - decisions[t], 0) for p in points if (p != decisions[t]).any()]
    value, gram = _solve(gradients.T @ (decisions - comparator), limits)

    spectrum, axes = np.linalg.eigh(gram)
    vectors = axes[:, spectrum > 0] * np.sqrt(spectrum[spectrum > 0])
    known = {"D": D, "R": R, "G": 0, "delta_g": 0, "gamma": 1, "alpha": alpha, "eta": eta}
    terms = static_regret_terms(known | {"horizon": horizon, "delay": delay}) if alpha else {}
    instance = D * gradients @ vectors, R * decisions @ vectors, R * comparator @ vectors
    kept = {name: float(term) for name, term in terms.items() if term}
    return ExactWorstCase(horizon, delay, float(alpha), float(eta), D * R * value, kept, *instance)


def check_exact(horizon: int, delay: int, D: float, R: float) -> None:
    require_count("horizon", horizon, 2)
    if horizon > LONGEST_HORIZON:
        raise InputError(
            f"The exact programme takes a horizon of at most {LONGEST_HORIZON}, not {horizon}: its "
            "time grows as T⁶. Shorten it, or use the search, which gives a lower limit."
        )
    check_delay(delay, horizon)
    for name, size in (("D", D), ("R", R)):
        require_number(name, size, 1e-12)


def _solve(objective: np.ndarray, limits: list[Any]) -> tuple[float, np.ndarray]:
    """Maximises objective·G over the Gram matrices G with a·G·b ≤ c for each limit (a, b, c)."""
    try:
        import cvxpy as cp
    except ImportError as error:
        raise InputError(
            'The exact worst case needs CVXPY. Install the extra: pip install ".[exact]".'
        ) from error
    from scipy.sparse import csr_array

    rows = csr_array(np.array([np.outer(first, second).ravel() for first, second, _ in limits]))
    most, gram = np.array([limit[2] for limit in limits]), cp.Variable(objective.shape, PSD=True)
    entries = cp.vec(gram, order="C")
    programme = cp.Problem(cp.Maximize(objective.ravel() @ entries), [rows @ entries <= most])
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            programme.solve(solver=cp.CLARABEL)
        status = programme.status
    except cp.SolverError:
        status = "a numerical error"
    if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        # Whatever the solver says, its answer must be feasible and meet its dual's value.
        found, prices = np.asarray(gram.value), programme.constraints[0].dual_value
        value = float(np.asarray(programme.value))
        slack = (rows.T @ prices).reshape(found.shape) - objective
        faults = (
            np.max(rows @ found.ravel() - most),
            -np.linalg.eigvalsh(found)[0],
            -np.linalg.eigvalsh(slack + slack.T)[0] / 2,
            abs(most @ prices / value - 1),
        )
        if max(faults) <= _TOLERANCE:
            return value, found
        status = f"an error of {max(faults):.1g}"
    raise InputError(
        f"The semidefinite programme was not solved: Clarabel ended with {status}. Bring alpha and "
        "eta nearer to D / R, or shorten the horizon."
    )
