"""Which problems' constants a search has proved, so that a sweep need not take them on trust."""

from weakref import WeakKeyDictionary

from ..core import Problem

# By identity, since a copy may have other slots.
_PROVEN: WeakKeyDictionary[Problem, dict[str, float]] = WeakKeyDictionary()


def with_proof(problem: Problem) -> Problem:
    _PROVEN[problem] = {name: float(value) for name, value in problem.constants.items()}
    return problem


def proven_constants(problem: Problem) -> set[str]:
    proven = _PROVEN.get(problem, {})
    return {name for name, value in proven.items() if problem.constants.get(name) == value}
