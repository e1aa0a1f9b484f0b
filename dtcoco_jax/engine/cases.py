"""One scenario setting and horizon: its problem for each seed, built on the host."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from ..core import Problem, host_device, staged, unaudited
from ..errors import InputError
from ..spec import UserCode, user_error
from ..tracing import Tree, Use, as_data, is_key, is_traced, snapshots_for
from .signatures import problem_digest

_PLAIN_SEEDS = 8
"""Up to so many are built one by one."""
_MOST_AT_ONCE = 1024
_CHUNK_BYTES = 32e6
_KEPT_BYTES = 200e6
_USERS_CODE = threading.RLock()
"""A scenario may keep its draw on an object until its problem is made, so one runs at a time."""


class _Built(NamedTuple):
    problem: Problem
    staged: Problem


class _Chunk(NamedTuple):
    """The staged problems of many seeds. The leaves that vary have a first axis for them."""

    leaves: list[np.ndarray]
    varies: list[bool]
    structure: PyTreeDef

    def row(self, row: int) -> Problem:
        pairs = zip(self.leaves, self.varies, strict=True)
        own = [leaf[row] if varies else leaf for leaf, varies in pairs]
        return jax.tree.unflatten(self.structure, own)  # type: ignore[no-any-return]


class Case:
    """Use it inside the sweep's precision. Threads may share one.

    The runs and the benchmarks get the same problem for a seed. Where there are many `seeds` and no
    benchmarks, the scenario is called under `vmap`, if that gives the first few the same bits.
    """

    def __init__(
        self,
        make: Callable[..., Problem],
        code: UserCode | None,
        settings: Mapping[str, object],
        horizon: int,
        seeds: Sequence[int],
        regret: bool,
        by_seed: Callable[[int], Mapping[str, object]] | None = None,
    ) -> None:
        """`by_seed` gives the settings that differ between seeds, such as a trace's window."""
        self._by_seed = by_seed
        self._make = make
        self._settings = settings
        self._regret = regret
        self._digests: dict[int, str] = {}
        self.code = code
        self.horizon = horizon
        self.seeds = seeds
        self.inspect: Callable[[int, Problem], None] | None = None
        """On a worker, it is shown each seed's staged problem before that is first used."""

    def build(self, seed: int | jax.Array) -> Problem:
        """Afresh, and unaudited: `surveys` audits each problem once."""
        with (
            _USERS_CODE if self.code else nullcontext(),
            jax.default_device(host_device()),
            snapshots_for(Use.BENCHMARKS if self._regret else Use.RUNS),
            unaudited(),
        ):
            key = jax.random.key(seed if is_traced(seed) else np.uint32(seed))
            own = self._by_seed(int(seed)) if self._by_seed else {}
            try:
                problem = self._make(key, self.horizon, **{**self._settings, **own})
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

    @property
    def example(self) -> Problem:
        return self._first.problem

    def problem(self, seed: int) -> Problem:
        return self._built(seed).problem

    def staged(self, seed: int) -> Problem:
        """With its arrays as leaves, so that seeds of one form share a compiled program."""
        if not self.is_drawn_together:
            return self._built(seed).staged
        number, row = divmod(self._places[seed], self._width)
        return self._chunk(number).row(row)

    def stacked(self, seeds: Sequence[int] | np.ndarray, varies: Sequence[bool]) -> Problem:
        """The staged problems as one, with a first axis on the leaves that `varies` marks."""
        problems = [self.staged(int(seed)) for seed in seeds]
        columns = zip(varies, *map(jax.tree.leaves, problems), strict=True)
        leaves = [_stack(rows) if differs else rows[0] for differs, *rows in columns]
        return jax.tree.unflatten(jax.tree.structure(problems[0]), leaves)  # type: ignore[no-any-return]

    def digest(self, seed: int) -> str:
        """Of all that the seed's problem held when it was first made."""
        problem = self.staged(seed)
        if seed not in self._digests:
            self._digests[seed] = problem_digest(problem)
        return self._digests[seed]

    def require_same(self, seed: int, problem: Problem) -> None:
        """Of another staged build of a seed."""
        if problem_digest(problem) != self._digests[seed]:
            raise InputError(
                "The scenario gave two different problems for one key, so its runs could not be "
                "compared or repeated. Draw all random numbers from the key, and change no file "
                "that it reads while the sweep runs."
            )

    @cached_property
    def is_drawn_together(self) -> bool:
        if self._regret or self._by_seed:
            return False
        if len(self.seeds) <= _PLAIN_SEEDS or self._width < _PLAIN_SEEDS:
            return False
        try:
            chunk = self._draw_chunk(0)
        except (InputError, jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            return False  # it uses NumPy on the key, say
        for row, seed in enumerate(self.seeds[: _PLAIN_SEEDS if self.code else 1]):
            leaves, structure = jax.tree.flatten(self._built(seed).staged)
            drawn = jax.tree.leaves(chunk.row(row))
            if structure != chunk.structure or not all(map(same_bits, leaves, drawn)):
                return False
        self._first_chunk = self._admitted(0, chunk, first_row=_PLAIN_SEEDS)
        return True

    @property
    def drawn_leaves(self) -> tuple[bool, ...]:
        """Which leaves depend on the key, where the seeds are drawn together."""
        return tuple(self._first_chunk.varies)

    def _admit(self, seed: int, problem: Problem) -> None:
        """A problem that memory had no room for is made again, and must be the same."""
        if not self.code:
            return
        if seed in self._digests:
            self.require_same(seed, problem)
            return
        if self.inspect:
            self.inspect(seed, problem)
        self._digests[seed] = problem_digest(problem)

    def _build_and_stage(self, seed: int) -> _Built:
        with _USERS_CODE if self.code else nullcontext():
            problem = self.build(seed)
            on_host = _on_host(staged(problem))
            self._admit(seed, on_host)
        return _Built(problem, on_host)

    @cached_property
    def _first(self) -> _Built:
        return self._build_and_stage(self.seeds[0])

    @cached_property
    def _bytes(self) -> int:
        return 1 + sum(as_data(leaf).nbytes for leaf in jax.tree.leaves(self.example))

    @cached_property
    def _built(self) -> Callable[[int], _Built]:
        @lru_cache(maxsize=int(np.clip(_KEPT_BYTES // self._bytes, 2, 4096)))
        def built(seed: int) -> _Built:
            return self._first if seed == self.seeds[0] else self._build_and_stage(seed)

        return built

    @cached_property
    def _places(self) -> dict[int, int]:
        return {seed: place for place, seed in enumerate(self.seeds)}

    @cached_property
    def _width(self) -> int:
        return min(len(self.seeds), _MOST_AT_ONCE, int(_CHUNK_BYTES // self._bytes))

    @cached_property
    def _chunk(self) -> Callable[[int], _Chunk]:
        @lru_cache(maxsize=4)
        def chunk(number: int) -> _Chunk:
            return self._admitted(number, self._draw_chunk(number)) if number else self._first_chunk

        return chunk

    def _seeds_of(self, number: int) -> Sequence[int]:
        return self.seeds[number * self._width : (number + 1) * self._width]

    def _admitted(self, number: int, chunk: _Chunk, first_row: int = 0) -> _Chunk:
        seeds = self._seeds_of(number)[first_row:] if self.code else ()
        for row, seed in enumerate(seeds, first_row):
            self._admit(seed, chunk.row(row))
        return chunk

    def _draw_chunk(self, number: int) -> _Chunk:
        """Without `jit`, so that each operation rounds as it does in a plain call."""
        traced: list[Problem] = []

        def draw(seed: jax.Array) -> list[jax.Array]:
            traced.append(staged(self.build(seed)))
            return [leaf for leaf in jax.tree.leaves(traced) if is_traced(leaf)]

        seeds = np.resize(np.array(self._seeds_of(number), np.uint32), self._width)
        with jax.default_device(host_device()):
            drawn = iter(jax.vmap(draw)(jax.device_put(seeds)))
        leaves, structure = jax.tree.flatten(traced[0])
        varies = list(map(is_traced, leaves))
        leaves = [next(drawn) if is_traced(leaf) else leaf for leaf in leaves]
        return _Chunk(_on_host(leaves), varies, structure)


def _stack(rows: list[np.ndarray]) -> ArrayLike:
    return jnp.stack(rows) if is_key(rows[0].dtype) else np.stack(rows)


def _on_host(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf if is_key(leaf.dtype) else np.asarray(leaf), tree)


def same_bits(first: ArrayLike, second: ArrayLike) -> bool:
    """In the current precision."""
    if first is second:
        return True
    one, other = (np.asarray(x, jax.dtypes.result_type(x)) for x in map(as_data, (first, second)))
    same_form = (one.shape, one.dtype) == (other.shape, other.dtype)
    return same_form and one.tobytes() == other.tobytes()
