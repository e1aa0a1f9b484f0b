"""Indices that are affine in the loops' counters, so that a slice or a reshape costs nothing.

Where one would stop being affine, it raises `Divide`, and its loop is written again in parts.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Counter:
    size: int


@dataclass(frozen=True)
class Index:
    constant: int = 0
    terms: tuple[tuple[Counter, int], ...] = ()

    @classmethod
    def over(cls, size: int) -> "Index":
        return cls(0, ((Counter(size), 1),) if size > 1 else ())

    def __add__(self, other: "Index | int") -> "Index":
        other = Index(other) if isinstance(other, int) else other
        terms = dict(self.terms)
        for counter, step in other.terms:
            terms[counter] = terms.get(counter, 0) + step
        return Index(self.constant + other.constant, tuple(t for t in terms.items() if t[1]))

    def __mul__(self, factor: int) -> "Index":
        return Index(self.constant * factor, tuple((c, step * factor) for c, step in self.terms))

    def replaced(self, counter: Counter, by: "Index") -> "Index":
        step = dict(self.terms).get(counter, 0)
        return self + Index(0, ((counter, -step),)) + by * step

    def span(self) -> tuple[int, int]:
        ends = [step * (counter.size - 1) for counter, step in self.terms]
        low, high = sum(min(end, 0) for end in ends), sum(max(end, 0) for end in ends)
        return self.constant + low, self.constant + high

    def is_below(self, boundary: int) -> bool:
        if side := self._side(boundary):
            return side < 0
        counter = self._leader()

        def side_at(count: int) -> int:
            return self.replaced(counter, Index(count))._side(boundary)

        first = side_at(0)
        at = bisect_left(range(counter.size), True, key=lambda count: side_at(count) != first)
        raise Divide.at(counter, at if first else 1)

    def divided(self, size: int) -> tuple["Index", "Index"]:
        """The quotient and the remainder."""
        whole = tuple((c, step // size) for c, step in self.terms if step % size == 0)
        rest = Index(self.constant, tuple(term for term in self.terms if term[1] % size))
        low, high = (end // size for end in rest.span())
        if low == high:
            return Index(low, whole), rest + -low * size
        counter = rest._leader()
        tile, uneven = divmod(size, abs(dict(rest.terms)[counter]))
        if not uneven and tile < counter.size:
            start, stop = rest.replaced(counter, Index.over(tile)).span()
            if start // size == stop // size:
                if counter.size % tile:
                    raise Divide.at(counter, counter.size - counter.size % tile)
                raise Divide(counter, [Index.over(counter.size // tile) * tile + Index.over(tile)])
        rest.is_below((low + 1) * size)
        raise AssertionError("the index crosses that boundary")

    def _side(self, boundary: int) -> int:
        low, high = self.span()
        return (low >= boundary) - (high < boundary)

    def _leader(self) -> Counter:
        return max(self.terms, key=lambda term: abs(term[1]))[0]


Place = tuple[Index, ...]


class Divide(Exception):
    """Asks for `counter`'s loop to be written once for each of `parts`."""

    def __init__(self, counter: Counter, parts: list[Index]) -> None:
        self.counter, self.parts = counter, parts

    @classmethod
    def at(cls, counter: Counter, count: int) -> "Divide":
        return cls(counter, [Index.over(count), Index.over(counter.size - count) + count])


def flat(place: Sequence[Index], shape: Sequence[int]) -> Index:
    total = Index()
    for index, size in zip(place, shape, strict=True):
        total = total * size + index
    return total


def unflat(index: Index, shape: Sequence[int]) -> Place:
    place = []
    for size in reversed(shape):
        index, remainder = index.divided(size)
        place.append(remainder)
    return tuple(reversed(place))
