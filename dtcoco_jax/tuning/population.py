"""The search for step sizes: rounds of random moves from the best points so far, in log space.

It needs no gradient, copes with a rough cost, and each round is one batch for the kernel.
Independent starts share each round, and how far they end apart tells how far to trust the best.
"""

import numpy as np

from ..results import preference
from .scores import Scores
from .space import Space

ROUND = 128
_PARENTS = 16
_SHORTEST_MOVE = 0.02
_LONGEST_MOVE = 2.0
_EVEN_SHARE = 1 / 4
"""The share of the rounds that covers the intervals evenly."""
_FARTHEST = 100
"""How many times beyond its intervals those rounds reach in a widened search, after the first."""
_LAST_SHARE = 1 / 4
_CLEAR_GAIN = 0.01
"""A search is still improving if it gains this much in the last share of its points."""


def ranking(scores: Scores) -> np.ndarray:
    """Best first: within the limits with their margins, within them, least over them, flagged."""
    order = preference(scores.objective, scores.excess, 0)
    safe = np.isfinite(scores.objective) & (scores.cautious_excess <= 0)
    return order[np.argsort(~safe[order], kind="stable")]


class Population:
    """Every point that was tried for one group of delays.

    A round's points go to the `starts` in turn, and each start moves only from its own.
    """

    def __init__(self, space: Space, delays: np.ndarray, limit: float, starts: int = 1) -> None:
        self.space = space
        self.delays = delays
        self.limit = limit
        self._starts = starts
        self._random = np.random.default_rng(0)
        self._points: list[np.ndarray] = []
        self._scores: list[Scores] = []
        self._owners: list[np.ndarray] = []

    def propose(self, count: int, progress: float, seeds: slice) -> np.ndarray:
        """`progress` is the share of the budget that has been used."""
        points = np.empty((count, len(self.space.names)))
        for start in range(min(self._starts, count)):
            own = points[start :: self._starts]
            if progress < _EVEN_SHARE or not np.isfinite(self.best(start=start)[1].objective):
                own[:] = self._spread_evenly(len(own))
            else:
                own[:] = self._near_leaders(len(own), progress, start)
        if not self._points:
            points[0] = self.space.nearest_to_rule(self.delays, seeds)
        return self.space.project(points, self.delays.min())

    def record(self, points: np.ndarray, scores: Scores, proposed: bool = True) -> Scores:
        """Gives the scores back, with NaN where the space rules a point out. Points that were not
        `proposed` here belong to no start.
        """
        allowed = self.space.allowed(points, self.delays.min())
        scores = Scores._make(np.where(allowed, part.T, np.nan).T for part in scores)
        self._points.append(points)
        self._scores.append(scores)
        self._owners.append(np.where(proposed, np.arange(len(points)) % self._starts, -1))
        return scores

    def leaders(self, count: int, apart: float = 0.0, start: int | None = None) -> np.ndarray:
        """The best points that are more than `apart` from any better leader."""
        points, scores = self._tried(start)
        points = points[ranking(scores)]
        found: list[np.ndarray] = []
        while len(found) < count and len(points):
            found.append(points[0])
            points = points[np.linalg.norm(points - points[0], axis=1) > apart]
        return np.resize(found, (count, len(found[0])))

    def best(self, share: float = 1.0, start: int | None = None) -> tuple[np.ndarray, Scores]:
        """Among this first share of the points, of one start or of all."""
        points, scores = self._tried(start)
        count = int(np.ceil(share * len(points)))
        index = ranking(Scores._make(part[:count] for part in scores))[0]
        return points[index], Scores._make(part[index] for part in scores)

    def disagreement(self) -> float:
        """Between the costs at which the starts ended. It is infinite if only some of them met the
        limits, and NaN if there was one start or none was sound.
        """
        ends = [self.best(start=start)[1] for start in np.unique(self._owners[0])]
        costs = np.array([end.cost for end in ends])
        if len(ends) < 2 or np.isnan(costs).all():
            return np.nan
        if np.isnan(costs).any() or len({bool(end.excess <= 0) for end in ends}) > 1:
            return np.inf
        return float(np.ptp(costs))

    def has_sound_run(self) -> bool:
        """Whether some allowed point was flagged on no seed, whatever its objective."""
        return any(np.isfinite(scores.violation).any() for scores in self._scores)

    def is_still_improving(self) -> bool:
        _, before = self.best(1 - _LAST_SHARE)
        _, now = self.best()
        if before.excess <= 0:
            return _is_clearly_lower(now.objective, before.objective)
        if before.violation <= self.limit:  # so it is one of the further limits that is exceeded
            return _is_clearly_lower(1 + now.excess, 1 + before.excess)
        return _is_clearly_lower(now.violation, before.violation)

    def _spread_evenly(self, count: int) -> np.ndarray:
        """A Latin hypercube."""
        space = self.space
        beyond = np.log(_FARTHEST) if self._points else 0.0
        low = np.maximum(space.lower - beyond, space.least)
        high = np.minimum(space.upper + beyond, space.most)
        strata = self._random.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        return np.asarray(low + (high - low) * (strata + self._random.random(strata.shape)) / count)

    def _near_leaders(self, count: int, progress: float, start: int) -> np.ndarray:
        random = self._random
        # Parents start far apart, so that no one valley draws the whole search at once.
        apart = _LONGEST_MOVE * (_SHORTEST_MOVE / _LONGEST_MOVE) ** progress
        leaders = self.leaders(-(-_PARENTS // self._starts), apart, start)
        parents, others = leaders[(len(leaders) * random.random((2, count)) ** 2).astype(int)]
        lengths = np.exp(random.uniform(np.log(_SHORTEST_MOVE), np.log(_LONGEST_MOVE), (count, 1)))
        points: np.ndarray = parents + lengths * random.normal(size=parents.shape)
        # Half also move along the line through two leaders, which follows a slanting valley.
        points[::2] += (random.normal(size=(count, 1)) * (parents - others))[::2]
        return points

    def _tried(self, start: int | None) -> tuple[np.ndarray, Scores]:
        own = slice(None) if start is None else np.concatenate(self._owners) == start
        parts = map(np.concatenate, zip(*self._scores, strict=True))
        return np.concatenate(self._points)[own], Scores._make(part[own] for part in parts)


def _is_clearly_lower(now: np.ndarray, before: np.ndarray) -> bool:
    return bool(before - now > _CLEAR_GAIN * abs(before))
