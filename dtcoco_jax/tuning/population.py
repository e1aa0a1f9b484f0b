"""The search for step sizes: rounds of random moves from the best points so far, in log space.

It needs no gradient, copes with a rough cost, and each round is one batch for the kernel.
Two smaller, independent starts go with it. How far the three end apart tells how far to trust it.
"""

import numpy as np

from ..results import preference
from .scores import Scores
from .space import Space

ROUND = 128
_PARENTS = 16
_SCOUT_SHARE = 3 / 8
"""The size of each further start, as a share of the main one's."""
_MAIN, _SMALLEST, _LARGEST = range(3)
"""The starts. From the same ground they would all find the widest valley and agree, so the scouts
begin among the third of the step sizes that is smallest, and the third that is largest.
"""
_SHARE_OVER = 0.6
"""For this share of the rounds, a scout's parents are cheaper than its best but over a limit. A
narrow valley tends to lie along a limit, and is far easier to hit from that side.
"""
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
    """Every point that was tried for one group of delays. Each start moves only from its own."""

    def __init__(
        self, space: Space, delays: np.ndarray, limit: float, with_scouts: bool = False
    ) -> None:
        self.space = space
        self.delays = delays
        self.limit = limit
        self._starts = (_MAIN, _SMALLEST, _LARGEST) if with_scouts else (_MAIN,)
        self._randoms = [np.random.default_rng(start) for start in self._starts]
        self._points: list[np.ndarray] = []
        self._scores: list[Scores] = []
        self._owners: list[np.ndarray] = []

    def propose(self, count: int, progress: float, seeds: slice) -> np.ndarray:
        """`count` points of the main start, and then the scouts'. `progress` is the share of the
        budget that has been used.
        """
        parts = []
        for start in self._starts:
            size = _size_of(start, count)
            if progress < _EVEN_SHARE or not np.isfinite(self.best(start=start)[1].objective):
                parts.append(self._on_own_ground(size, start))
            else:
                parts.append(self._near_leaders(size, progress, start))
        points = np.concatenate(parts)
        if not self._points:
            points[0] = self.space.nearest_to_rule(self.delays, seeds)
        return self.space.project(points, self.delays.min())

    def owners(self, count: int) -> np.ndarray:
        """The start of each point that `propose` gives."""
        return np.repeat(self._starts, [_size_of(start, count) for start in self._starts])

    def record(
        self, points: np.ndarray, scores: Scores, owners: np.ndarray | None = None
    ) -> Scores:
        """Gives the scores back, with NaN where the space rules a point out."""
        allowed = self.space.allowed(points, self.delays.min())
        scores = Scores._make(np.where(allowed, part.T, np.nan).T for part in scores)
        self._points.append(points)
        self._scores.append(scores)
        self._owners.append(np.full(len(points), -1) if owners is None else owners)
        return scores

    def leaders(self, count: int, apart: float = 0.0, start: int | None = None) -> np.ndarray:
        """The best points that are more than `apart` from any better leader."""
        points, scores = self._tried(start)
        found = _spaced(points[ranking(scores)], count, apart)
        return np.resize(found, (count, points.shape[1]))

    def best(self, share: float = 1.0, start: int | None = None) -> tuple[np.ndarray, Scores]:
        """Among this first share of the points, of one start or of all."""
        points, scores = self._tried(start)
        count = int(np.ceil(share * len(points)))
        index = ranking(Scores._make(part[:count] for part in scores))[0]
        return points[index], Scores._make(part[index] for part in scores)

    def disagreement(self) -> float:
        """Between the costs at which the starts ended. It is infinite if only some of them met the
        limits, and NaN unless two found a sound run.
        """
        ends = [self.best(start=start)[1] for start in self._starts]
        ends = [end for end in ends if np.isfinite(end.objective)]
        if len({bool(end.excess <= 0) for end in ends}) > 1:
            return np.inf
        return float(np.ptp([end.cost for end in ends])) if len(ends) > 1 else np.nan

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

    def _on_own_ground(self, count: int, start: int) -> np.ndarray:
        if start == _MAIN:
            return self._spread_evenly(count, self._randoms[start])
        points = self._spread_evenly(3 * count, self._randoms[start])
        points = points[np.argsort(points.sum(axis=1))]
        return points[:count] if start == _SMALLEST else points[-count:]

    def _spread_evenly(self, count: int, random: np.random.Generator) -> np.ndarray:
        """A Latin hypercube."""
        space = self.space
        beyond = np.log(_FARTHEST) if self._points else 0.0
        low = np.maximum(space.lower - beyond, space.least)
        high = np.minimum(space.upper + beyond, space.most)
        strata = random.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        return np.asarray(low + (high - low) * (strata + random.random(strata.shape)) / count)

    def _near_leaders(self, count: int, progress: float, start: int) -> np.ndarray:
        random = self._randoms[start]
        # Parents start far apart, so that no one valley draws the whole search at once.
        apart = _LONGEST_MOVE * (_SHORTEST_MOVE / _LONGEST_MOVE) ** progress
        leaders = self.leaders(_size_of(start, _PARENTS), apart, start)
        if start != _MAIN and progress <= _SHARE_OVER:
            over = _spaced(self._cheaper_but_over(start), len(leaders), apart)
            leaders = np.array([*over, *leaders][: len(leaders)])
        parents, others = leaders[(len(leaders) * random.random((2, count)) ** 2).astype(int)]
        lengths = np.exp(random.uniform(np.log(_SHORTEST_MOVE), np.log(_LONGEST_MOVE), (count, 1)))
        points: np.ndarray = parents + lengths * random.normal(size=parents.shape)
        # Half also move along the line through two leaders, which follows a slanting valley.
        points[::2] += (random.normal(size=(count, 1)) * (parents - others))[::2]
        return points

    def _cheaper_but_over(self, start: int) -> np.ndarray:
        """The nearest to the limits first."""
        points, scores = self._tried(start)
        is_cheaper = scores.objective < self.best(start=start)[1].objective
        found = np.flatnonzero(is_cheaper & (scores.excess > 0))
        return points[found[np.argsort(scores.excess[found])]]

    def _tried(self, start: int | None) -> tuple[np.ndarray, Scores]:
        own = slice(None) if start is None else np.concatenate(self._owners) == start
        parts = map(np.concatenate, zip(*self._scores, strict=True))
        return np.concatenate(self._points)[own], Scores._make(part[own] for part in parts)


def _spaced(points: np.ndarray, count: int, apart: float) -> list[np.ndarray]:
    """The first of them that are more than `apart` from every one taken before."""
    found: list[np.ndarray] = []
    while len(found) < count and len(points):
        found.append(points[0])
        points = points[np.linalg.norm(points - points[0], axis=1) > apart]
    return found


def _size_of(start: int, main: int) -> int:
    return main if start == _MAIN else int(np.ceil(_SCOUT_SHARE * main))


def _is_clearly_lower(now: np.ndarray, before: np.ndarray) -> bool:
    return bool(before - now > _CLEAR_GAIN * abs(before))
