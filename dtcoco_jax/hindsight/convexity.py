"""Searches for what would make a certificate false: a loss or a constraint that is not convex."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .chain import Chain
from .epigraph import Slot, epigraph_of
from .evaluator import Evaluator, NoBenchmark, require_memory
from .interior_point import refuse_falling_slopes
from .linear_algebra import times

_BATCH_FLOATS = 2**22
_MOST_LANES = 1024
_MOST_BATCHES = 16
"""The slots of a longer or wider problem are sampled."""
_FLAT = 1e-8
"""Curvature below this share of a function's size is not told from rounding."""
_LEAST_EIGENVALUE = -1e-5
_NEARLY = 0.99
"""Of the way to a corner, where a function may be undefined."""
_CLEARLY = 1e-3


def require_tangents_below(evaluator: Evaluator, decisions: np.ndarray) -> None:
    """A solver visits few points. This tries each slot's tangents near the box's far corner."""
    lower, upper = evaluator.lower, evaluator.upper
    lanes = evaluator.lanes_for(dense=False)
    plain = np.zeros((evaluator.constraint_count, lanes)), np.ones(lanes)
    for batch, slots in evaluator.batches(np.flatnonzero(np.isfinite(decisions).all(1)), lanes):
        points = decisions[np.resize(batch, lanes)].T
        move = _NEARLY * (np.where(upper - points > points - lower, upper, lower) - points)
        here, there = (
            evaluator.evaluate(slots, np.vstack([each, each[:1]]), *plain, diagonal=True)
            for each in (points, points + move)
        )
        parts = (
            (here.loss, there.loss, here.gradient[None]),
            (here.constraints, there.constraints, here.jacobian),
        )
        below = []
        for near, far, slopes in parts:
            slopes = slopes if slopes.ndim == 3 else slopes[..., None]
            size = abs(near) + abs(far) + times(abs(slopes), abs(points) + abs(move))
            below.append(far < near + times(slopes, move) - _CLEARLY * size)
        refuse_falling_slopes(*below)


def require_joint_convexity(evaluator: Evaluator, chain: Chain) -> None:
    """From the Hessians along a random path. That settles it for a quadratic.

    A product such as x · s is convex in x for every state, so runs are sound, but not in both.
    """
    if not epigraph_of(evaluator).curved:
        return
    horizon = evaluator.horizon
    random = np.random.default_rng(0)
    decisions = np.asarray(evaluator.region.inside(random.random((horizon, evaluator.size))))
    widths = np.tile((evaluator.upper - evaluator.lower).ravel(), (horizon, 1))
    points = np.hstack([decisions, chain.states(decisions.ravel()).reshape(horizon, -1)])
    widths = np.hstack([widths, chain.reach(widths.ravel()).reshape(horizon, -1)])

    floats = (1 + evaluator.own_rows) * points.shape[1] ** 2
    require_memory(4 * floats, "the curvature of one slot")
    lanes = int(np.clip(_BATCH_FLOATS // floats, 1, _MOST_LANES))
    tried = np.sort(random.permutation(horizon)[: _MOST_BATCHES * lanes])
    for batch, slots in evaluator.batches(tried, lanes):
        found = _derivatives(evaluator.staged, slots, points[np.resize(batch, lanes)])
        values, slopes, hessians = (each[: len(batch)] for each in jax.device_get(found))
        width = widths[batch, None]
        bends = hessians * width[..., None] * width[..., None, :]
        concave = _has_concave_direction(bends, abs(values) + (abs(slopes) * width).sum(-1))
        if concave.any():
            lane, row = np.argwhere(concave)[0]
            name = f"constraint {row} of {evaluator.own_rows}" if row else "the loss"
            raise NoBenchmark(
                f"in slot {batch[lane] + 1}, {name} is not convex in x and the state together, as "
                "their product is not; write it with terms that are, such as (x - state)²"
            )


def _has_concave_direction(hessians: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    diagonal = np.einsum("...ii->...i", hessians)
    scales = np.sqrt(abs(diagonal) + _FLAT * (sizes + abs(diagonal).sum(-1))[..., None] + 1e-100)
    scaled = hessians / scales[..., None] / scales[..., None, :]
    # Gershgorin's bound spares most of them the eigenvalues.
    diagonal = np.einsum("...ii->...i", scaled)
    least = (diagonal + abs(diagonal) - abs(scaled).sum(-1)).min(-1)
    doubtful = (least < _LEAST_EIGENVALUE) & np.isfinite(least)
    doubtful[doubtful] = np.linalg.eigvalsh(scaled[doubtful])[:, 0] < _LEAST_EIGENVALUE
    return doubtful


@jax.jit
def _derivatives(functions: list[Partial], slots: Slot, points: jax.Array) -> tuple[jax.Array, ...]:
    def one(slot: Slot, point: jax.Array) -> tuple[jax.Array, ...]:
        def rows(z: jax.Array) -> jax.Array:
            return jnp.append(functions[0](z, slot), functions[1](z, slot)[0]).astype(float)

        return rows(point), jax.jacrev(rows)(point), jax.hessian(rows)(point)

    return jax.vmap(one, (-1, 0))(slots, points)
