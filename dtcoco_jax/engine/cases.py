"""One scenario setting and horizon: its problem for each seed, built on the host."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem, host_device, staged, unaudited
from ..errors import InputError
from ..spec import UserCode, user_error
from ..tracing import as_data, is_key, is_traced

_PLAIN_SEEDS, _MOST_AT_ONCE = 8, 1024
_CHUNK_BYTES, _KEPT_BYTES = 32e6, 200e6


class Case:
    """Use it inside the sweep's precision. Threads may share one.

    The runs and the benchmarks get the same build of a seed. Where there are many `seeds` and no
    benchmarks, the scenario is called under `vmap`, if that gives the first few the same bits.
    """

    def __init__(
        self,
        make: Callable[..., Any],
        code: UserCode | None,
        settings: dict[str, Any],
        horizon: int,
        seeds: Sequence[int],
        regret: bool,
    ) -> None:
        self._make, self._settings, self._regret = make, settings, regret
        self.code, self.horizon, self.seeds = code, horizon, seeds
        self.vet: Callable[[int, Problem], None] | None = None
        """On a worker, it is shown each staged problem before that is used."""

    def build(self, seed: Any) -> Problem:
        """Afresh. `surveys` audits each form of problem once."""
        with jax.default_device(host_device()), unaudited():
            key = jax.random.key(seed if is_traced(seed) else np.uint32(seed))
            try:
                problem = self._make(key, self.horizon, **self._settings)
            except Exception as error:
                if self.code is None:
                    raise
                raise user_error(f"The scenario {self.code.name}", error, self.code) from error
        if not isinstance(problem, Problem):
            raise InputError(f"The scenario must return a Problem, not {type(problem).__name__}.")
        if problem.horizon != self.horizon:
            raise InputError(
                f"The scenario returned {problem.horizon} slots for horizon = {self.horizon}. "
                "Make its slots follow the horizon that it is given."
            )
        return problem

    @cached_property
    def example(self) -> Problem:
        return self.build(self.seeds[0])

    def problem(self, seed: int) -> Problem:
        self.staged(seed)
        return self._built(seed)[0]

    def staged(self, seed: int) -> Problem:
        """With its arrays as leaves, so that seeds of one form share a compiled program."""
        if self.is_drawn_together:
            number, row = divmod(self._places[seed], self._width)
            leaves, varies, structure = self._chunk(number)
            problem = structure.unflatten(
                x[row] if own else x for x, own in zip(leaves, varies, strict=True)
            )
        else:
            problem = self._built(seed)[1]
        if self.vet:
            self.vet(seed, problem)
        return problem  # type: ignore[no-any-return]

    def stacked(self, seeds: Sequence[int] | np.ndarray, varies: Sequence[bool]) -> Problem:
        """The staged problems as one, with a first axis on the leaves that `varies` marks."""
        problems = [self.staged(int(seed)) for seed in seeds]
        columns = zip(varies, *map(jax.tree.leaves, problems), strict=True)
        return jax.tree.unflatten(
            jax.tree.structure(problems[0]),
            [
                (jnp if is_key(rows[0].dtype) else np).stack(rows) if own else rows[0]
                for own, *rows in columns
            ],
        )

    @cached_property
    def is_drawn_together(self) -> bool:
        if self._regret or len(self.seeds) <= _PLAIN_SEEDS or self._width < _PLAIN_SEEDS:
            return False
        try:
            leaves, varies, structure = self._chunk(0)
        except (InputError, jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            return False  # it uses NumPy on the key, say
        for row, seed in enumerate(self.seeds[: _PLAIN_SEEDS if self.code else 1]):
            plain, form = jax.tree.flatten(self._built(seed)[1])
            drawn = (x[row] if own else x for x, own in zip(leaves, varies, strict=True))
            if form != structure or not all(map(same_bits, plain, drawn)):
                return False
        return True

    @cached_property
    def drawn_leaves(self) -> tuple[bool, ...]:
        """Which leaves depend on the key, where the seeds are drawn together."""
        return tuple(self._chunk(0)[1])

    @cached_property
    def _first(self) -> tuple[Problem, Problem]:
        return self.example, _on_host(staged(self.example))

    @cached_property
    def _bytes(self) -> int:
        return 1 + sum(as_data(leaf).nbytes for leaf in jax.tree.leaves(self._first[1]))

    @cached_property
    def _built(self) -> Callable[[int], tuple[Problem, Problem]]:
        @lru_cache(maxsize=int(np.clip(_KEPT_BYTES // self._bytes, 2, 4096)))
        def built(seed: int) -> tuple[Problem, Problem]:
            if seed == self.seeds[0]:
                return self._first
            return (problem := self.build(seed)), _on_host(staged(problem))

        return built

    @cached_property
    def _places(self) -> dict[int, int]:
        return {seed: place for place, seed in enumerate(self.seeds)}

    @cached_property
    def _width(self) -> int:
        return min(len(self.seeds), _MOST_AT_ONCE, int(_CHUNK_BYTES // self._bytes))

    @cached_property
    def _chunk(self) -> Callable[[int], tuple[list[Any], list[bool], Any]]:
        return lru_cache(maxsize=4)(self._draw_chunk)

    def _draw_chunk(self, number: int) -> tuple[list[Any], list[bool], Any]:
        """Without `jit`, so that each operation rounds as it does in a plain call."""
        found: list[Any] = []

        def draw(seed: Any) -> list[Any]:
            found[:] = jax.tree.flatten(staged(self.build(seed)))
            return [leaf for leaf in found[0] if is_traced(leaf)]

        seeds = np.array(self.seeds[number * self._width : (number + 1) * self._width], np.uint32)
        with jax.default_device(host_device()):
            drawn = iter(jax.vmap(draw)(np.resize(seeds, self._width)))
        varies = list(map(is_traced, found[0]))
        leaves = [next(drawn) if own else leaf for leaf, own in zip(found[0], varies, strict=True)]
        return _on_host(leaves), varies, found[1]


def _on_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if is_key(leaf.dtype) else np.asarray(leaf), tree)


def same_bits(first: Any, second: Any) -> bool:
    """In the current precision."""
    if first is second:
        return True
    first, second = (
        np.asarray(x, jax.dtypes.result_type(x)) for x in map(as_data, (first, second))
    )
    same_form = (first.shape, first.dtype) == (second.shape, second.dtype)
    return same_form and first.tobytes() == second.tobytes()
