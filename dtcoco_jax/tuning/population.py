"""The search for step sizes: rounds of random moves from the best points so far, in log space.

It needs no gradient, copes with a rough cost, and each round is one batch for the kernel.
"""

import jax
import numpy as np

from ..results import preference
from .scores import Scores
from .space import Space

ROUND = 128
_PARENTS, _SHORTEST, _LONGEST = 16, 0.02, 2.0
_FARTHEST = 100
"""How many times beyond its intervals a widened search scouts, after its first round."""
_SCOUTING, _LAST_SHARE, _CLEAR_GAIN = 1 / 4, 1 / 4, 0.01
"""The share of the rounds that covers the intervals evenly; and the gain in the last share of all
points that counts as still improving."""


def ranking(scores: Scores, limit: float) -> np.ndarray:
    """Best first: within the limit with its margin, within it, least over it, flagged."""
    order = preference(scores.objective, scores.violation, limit)
    safe = np.isfinite(scores.objective) & (scores.cautious <= limit)
    return order[np.argsort(~safe[order], kind="stable")]


class Population:
    """Every point that was tried for one group of delays."""

    def __init__(self, space: Space, delays: np.ndarray, limit: float) -> None:
        self.space, self.delays, self.limit = space, delays, limit
        self._random, self._seen = np.random.default_rng(0), list[tuple[np.ndarray, Scores]]()

    def propose(self, count: int, progress: float, seeds: slice) -> np.ndarray:
        """`progress` is the share of the budget that has been used."""
        space, random = self.space, self._random
        if progress < _SCOUTING or not np.isfinite(self.best()[1].objective):
            beyond = np.log(_FARTHEST) * bool(self._seen)
            low, high = (
                np.maximum(space.lower - beyond, space.least),
                np.minimum(space.upper + beyond, space.most),
            )
            strata = random.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
            points = low + (high - low) * (strata + random.random(strata.shape)) / count
            if not self._seen:
                points[0] = space.nearest_to_rule(self.delays, seeds)
        else:
            # Parents start far apart, so that no one valley draws the whole search at once.
            apart = _LONGEST * (_SHORTEST / _LONGEST) ** progress
            leaders = self.leaders(_PARENTS, apart)
            parents, others = leaders[(_PARENTS * random.random((2, count)) ** 2).astype(int)]
            lengths = np.exp(random.uniform(np.log(_SHORTEST), np.log(_LONGEST), (count, 1)))
            points = parents + lengths * random.normal(size=parents.shape)
            # Half also move along the line through two leaders, which follows a slanting valley.
            points[::2] += (random.normal(size=(count, 1)) * (parents - others))[::2]
        return space.project(points, self.delays.min())

    def note(self, points: np.ndarray, scores: Scores) -> Scores:
        allowed = self.space.allowed(points, self.delays.min())
        scores = Scores._make(np.where(allowed, part.T, np.nan).T for part in scores)
        self._seen.append((points, scores))
        return scores

    def leaders(self, count: int, apart: float = 0.0) -> np.ndarray:
        """The best points that are more than `apart` from any better leader."""
        (points, scores), found = self._all(), list[np.ndarray]()
        points = points[ranking(scores, self.limit)]
        while len(found) < count and len(points):
            found.append(points[0])
            points = points[np.linalg.norm(points - points[0], axis=1) > apart]
        return np.resize(found, (count, len(found[0])))

    def best(self, share: float = 1.0) -> tuple[np.ndarray, Scores]:
        """Among this first share of the points."""
        points, scores = jax.tree.map(lambda x: x[: int(np.ceil(share * len(x)))], self._all())
        index = ranking(scores, self.limit)[0]
        return points[index], Scores._make(part[index] for part in scores)

    def is_still_improving(self) -> bool:
        before, now = self.best(1 - _LAST_SHARE)[1], self.best()[1]
        name = "objective" if before.violation <= self.limit else "violation"
        before, now = getattr(before, name), getattr(now, name)
        return bool(before - now > _CLEAR_GAIN * abs(before))

    def _all(self) -> tuple[np.ndarray, Scores]:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self._seen)  # type: ignore[no-any-return]
