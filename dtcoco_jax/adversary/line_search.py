"""The search for the largest measured / bound, among instances on an interval."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..algorithms import DTCOCO, dynamic_regret_terms, static_regret_terms, violation_terms
from .ascent import Progress, ascend, played
from .line_family import (
    LineInput,
    best_decisions,
    closed_form_constants,
    line_problem,
    projected,
    random_candidate,
    scattered_candidate,
    slots_of,
)
from .ratios import ratio_score

TERMS = {
    "static_regret": static_regret_terms,
    "dynamic_regret": dynamic_regret_terms,
    "violation": violation_terms,
}
_RATES = LineInput(
    prices=0.05, log_price=0.05, levels=0.01, ripples=0.005, log_ripple=0.05, log_size=0.05
)
_SHARES = {"warm_up": 0.45, "queue_offset": 0.35}
"""These two can never be half of their bounds; `docs/reference/bounds.md` says why."""


def search_line(
    goal: tuple[str, str | None],
    horizon: int,
    delay: int,
    given: dict[str, float],
    starts: int,
    steps: int,
    seed: int,
    progress: Progress,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The best instance's slots, and the best score up to each step.

    `goal` is a measure, and any term that must be most of its bound.
    """
    (measure, term), random = goal, np.random.default_rng(seed)
    draw = scattered_candidate if term else random_candidate
    drawn = [draw(random, measure, horizon, delay, given["alpha"]) for _ in range(starts)]
    narrow = {name: np.float32(value) for name, value in given.items()}
    score = partial(_score, measure=measure, term=term, delay=delay, given=narrow)
    best, history = ascend(
        score, partial(projected, measure=measure), drawn, _RATES, steps, progress
    )
    return jax.device_get(jax.jit(partial(slots_of, measure=measure, given=narrow))(best)), history


def _score(
    candidate: LineInput, measure: str, term: str | None, delay: int, given: dict[str, Any]
) -> jax.Array:
    slots = slots_of(candidate, measure, given)
    known = closed_form_constants(candidate, slots)
    step_sizes = {"eta": (known["beta"] * given["gamma"]) ** 2} | given
    decisions = played(line_problem(slots), DTCOCO(**step_sizes), delay)[0][:, 0]
    if measure == "violation":
        measured = jnp.sum(slots["offset"] + slots["slope"] * decisions)
    else:
        best = best_decisions(slots, measure)
        measured = jnp.sum(slots["price"] * (decisions - best))
        known["path_length"] = jnp.sum(jnp.abs(jnp.diff(best)))
    terms = TERMS[measure](known | step_sizes | {"horizon": len(decisions), "delay": delay})
    return ratio_score(measured, terms, term, _SHARES.get(term or ""))
