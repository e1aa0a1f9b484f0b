"""One scenario setting and horizon: its problem for each seed."""

import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..backends import on_accelerator
from ..core import Problem, host_device, seed_key, staged, unaudited
from ..errors import InputError
from ..spec import UserCode, scenario_error
from ..tracing import (
    Effects,
    Memory,
    Tree,
    Use,
    as_data,
    effects_of,
    hashed,
    is_key,
    is_proven,
    is_traced,
    snapshots_for,
)
from .forecasting import WithForecast
from .signatures import problem_digest
from .templates import Draw, Template, compiled_template, mapped_template

_PLAIN_SEEDS = 8
"""Up to so many are built one by one, which takes less time than compiling their draw."""
_MOST_AT_ONCE = 1024
_CHUNK_BYTES = 2**22
_KEPT_BYTES = 200e6
_KEPT_CHUNKS = 16
_UPLOADED_BYTES = 4096
"""A seed's arrays up to this size are not worth a program on the GPU."""
_KEY_ADVICE = (
    " The key holds no plain numbers, but jax.random.key_data(key) does: for NumPy, write "
    "np.random.default_rng(np.asarray(jax.random.key_data(key)))."
)
_USERS_CODE = threading.RLock()
"""A scenario may keep its draw on an object until its problem is made, so one runs at a time."""


class _Built(NamedTuple):
    problem: Problem
    staged: Problem


class Case:
    """Use it inside the sweep's precision. Threads may share one.

    The runs and the benchmarks get the same problem for a seed. Where there are many `seeds` and no
    benchmarks, they come from a template, if that gives the first few the bits of a plain call.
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
        self._chunks: Memory[int, list[np.ndarray]] = Memory(_KEPT_CHUNKS)
        self.code = code
        self.horizon = horizon
        self.seeds = seeds
        self.inspect: Callable[[int, Problem], None] | None = None
        """On a worker, it is shown each seed's staged problem before that is first used."""

    def build(self, seed: int | jax.Array) -> Problem:
        """Afresh, and unaudited: `surveys` audits each problem once."""
        with (
            self._alone(),
            jax.default_device(host_device()),
            snapshots_for(Use.BENCHMARKS if self._regret else Use.RUNS),
            unaudited(),
        ):
            key = _key_of(seed)
            own = self._by_seed(int(seed)) if self._by_seed else {}
            try:
                problem = self._make(key, self.horizon, **{**self._settings, **own})
            except Exception as error:
                if self.code is None:
                    raise
                said = scenario_error(error, self.code, self._settings)
                raise InputError(f"{said}{_KEY_ADVICE * _misused(key, error)}") from error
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
        return self._with_leaves(self.drawn_leaves, [leaf[row] for leaf in self._chunk(number)])

    def stacked(self, seeds: Sequence[int] | np.ndarray, varies: Sequence[bool]) -> Problem:
        """The staged problems as one, with a first axis on the leaves that `varies` marks."""
        if self.is_drawn_together and tuple(varies) == self.drawn_leaves:
            return self._with_leaves(varies, self._rows(seeds))
        problems = [self.staged(int(seed)) for seed in seeds]
        columns = zip(varies, *map(jax.tree.leaves, problems), strict=True)
        leaves = [_stack(rows) if differs else rows[0] for differs, *rows in columns]
        return jax.tree.unflatten(jax.tree.structure(problems[0]), leaves)  # type: ignore[no-any-return]

    def stacked_for_play(self, seeds: np.ndarray, varies: Sequence[bool]) -> Problem:
        """Like `stacked`. A GPU draws large arrays itself, if it gets the host's bits."""
        is_drawn = self.is_drawn_together and tuple(varies) == self.drawn_leaves
        draw = self._device_draw if is_drawn else None
        if draw is None:
            return self.stacked(seeds, varies)
        return self._with_leaves(varies, draw(seeds.astype(np.uint32)))

    def digest(self, seed: int) -> str:
        """Of all that the seed's problem held when it was first made."""
        if seed not in self._digests:
            problem = self.staged(seed)  # a user's is hashed as it is made
            self._digests[seed] = self._digests.get(seed) or problem_digest(problem)
        return self._digests[seed]

    def digest_of_all(self) -> str:
        if not self.is_drawn_together:
            return hashed(map(self.digest, self.seeds))
        chunks = (
            np.asarray(as_data(leaf))
            for number in range(-(-len(self.seeds) // self._width))
            for leaf in self._chunk(number)
        )
        return hashed(chain([self.digest(self.seeds[0])], chunks))

    def require_same(self, seed: int, problem: Problem) -> None:
        """Of another staged build of a seed."""
        if problem_digest(problem) != self._digests[seed]:
            raise InputError(
                "The scenario gave two different problems for one key, so its runs could not be "
                "compared or repeated. Draw all random numbers from the key, and change no file "
                "that it reads while the sweep runs."
            )

    @property
    def is_drawn_together(self) -> bool:
        return self._template is not None

    @property
    def drawn_leaves(self) -> tuple[bool, ...]:
        """Which leaves depend on the key, where the seeds are drawn together."""
        assert self._template
        return self._template.varies

    @cached_property
    def effects(self) -> Effects:
        """Of a plain call after the first, which may have filled a cache."""
        if not self.code or len(self.seeds) == 1:
            return Effects(draws=False, stores=False)
        with self._alone():
            self._first  # noqa: B018
            make = self._make.make if isinstance(self._make, WithForecast) else self._make
            return effects_of(partial(self.build, self.seeds[1]), make, *self._settings.values())

    def _alone(self) -> AbstractContextManager[object]:
        return _USERS_CODE if self.code else nullcontext()

    @cached_property
    def _template(self) -> Template | None:
        if self._regret or self._by_seed or len(self.seeds) <= _PLAIN_SEEDS:
            return None
        # A plain call comes first, so that whatever the scenario caches holds numbers.
        first = self._first.staged
        if not is_proven(first) or any(self.effects):
            return None
        build = lambda seed: staged(self.build(seed))  # noqa: E731
        mapped = partial(mapped_template, width=self._width, tidy=self._tidy)
        compiled = partial(compiled_template, total_bytes=len(self.seeds) * self._bytes)
        for make in (compiled, mapped):
            # It may use NumPy on the key, say. A real fault shows again in the plain calls.
            with suppress(Exception), self._alone():
                try:
                    template = make(build, first)
                finally:
                    self._tidy()
                if chunks := self._chunks_if_plain(template):
                    break
        else:
            return None
        for number, chunk in enumerate(chunks):
            self._chunks.get(number, partial(self._inspected, template, number, chunk))
        return template

    @cached_property
    def _device_draw(self) -> Draw | None:
        """Slots that are a function are drawn there anyway. A worker must inspect its problems."""
        assert self._template
        draw = self._template.on_device
        is_stored = self._bytes > _UPLOADED_BYTES and not callable(self.example.slots)
        if not (draw and is_stored and on_accelerator()) or self.inspect:
            return None
        tried = self.seeds[:_PLAIN_SEEDS]
        is_same = all(map(same_bits, draw(np.array(tried, np.uint32)), self._rows(tried)))
        return draw if is_same else None

    def _tidy(self) -> None:
        """If it keeps its draw where `effects` cannot see, it is still left with numbers."""
        if self.code:
            self.build(self.seeds[0])

    def _chunks_if_plain(self, template: Template) -> list[list[np.ndarray]]:
        """The first chunks; or none, unless the first seeds get the bits of a plain call."""
        tried = self.seeds[: _PLAIN_SEEDS if self.code else 1]
        numbers = range(-(-len(tried) // self._width))
        chunks = [self._drawn(template, number) for number in numbers]
        for place, seed in enumerate(tried):
            number, row = divmod(place, self._width)
            drawn = self._with_leaves(template.varies, [leaf[row] for leaf in chunks[number]])
            leaves, structure = jax.tree.flatten(self._built(seed).staged)
            is_alike = structure == jax.tree.structure(drawn)  # type: ignore[operator]
            if not (is_alike and all(map(same_bits, leaves, jax.tree.leaves(drawn)))):
                return []
        return chunks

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
        with self._alone():
            problem = self.build(seed)
            on_host = _on_host(staged(problem))
            self._admit(seed, on_host)
        return _Built(problem, on_host)

    @cached_property
    def _first(self) -> _Built:
        return self._build_and_stage(self.seeds[0])

    @cached_property
    def _bytes(self) -> int:
        return sum(as_data(leaf).nbytes for leaf in jax.tree.leaves(self.example))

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
        """The seeds in a chunk. It is a power of two, so that few programs serve."""
        fitting = int(np.clip(_CHUNK_BYTES // self._bytes, 1, _MOST_AT_ONCE))
        return min(1 << (fitting.bit_length() - 1), 1 << (len(self.seeds) - 1).bit_length())

    def _seeds_of(self, number: int) -> Sequence[int]:
        return self.seeds[number * self._width : (number + 1) * self._width]

    def _chunk(self, number: int) -> list[np.ndarray]:
        """The leaves that vary, for `_seeds_of(number)`."""
        template = self._template
        assert template
        return self._chunks.get(
            number, lambda: self._inspected(template, number, self._drawn(template, number))
        )

    def _drawn(self, template: Template, number: int) -> list[np.ndarray]:
        seeds = np.array(self._seeds_of(number), np.uint32)
        leaves = _on_host(template.on_host(np.resize(seeds, self._width)))
        return [leaf[: len(seeds)] for leaf in leaves]

    def _inspected(
        self, template: Template, number: int, chunk: list[np.ndarray]
    ) -> list[np.ndarray]:
        """A compiled draw gives the same each time. One that runs the user's code may not."""
        if self.inspect or not template.is_compiled:
            for row, seed in enumerate(self._seeds_of(number)):
                problem = self._with_leaves(template.varies, [leaf[row] for leaf in chunk])
                if self._places[seed] >= _PLAIN_SEEDS:
                    self._admit(seed, problem)
        return chunk

    def _rows(self, seeds: Sequence[int] | np.ndarray) -> list[ArrayLike]:
        places = np.array([self._places[seed] for seed in np.asarray(seeds).tolist()])
        numbers, rows = np.divmod(places, self._width)
        cuts = np.flatnonzero(np.diff(numbers)) + 1
        parts = []
        for number, own in zip(numbers[np.r_[0, cuts]], np.split(rows, cuts), strict=True):
            at = slice(own[0], own[-1] + 1) if np.all(np.diff(own) == 1) else own
            parts.append([leaf[at] for leaf in self._chunk(int(number))])
        return list(map(_joined, zip(*parts, strict=True)))

    def _with_leaves(self, varies: Sequence[bool], own: Sequence[ArrayLike]) -> Problem:
        """The first seed's staged problem, with these in place of the leaves that vary."""
        leaves, structure = jax.tree.flatten(self._first.staged)
        given = iter(own)
        pairs = zip(leaves, varies, strict=True)
        return jax.tree.unflatten(structure, [next(given) if new else old for old, new in pairs])  # type: ignore[no-any-return]


def _key_of(seed: int | jax.Array) -> jax.Array:
    """`jax.random.key(seed)`, with nothing to compile."""
    if is_traced(seed):
        return jax.random.key(seed)
    if jax.config.jax_default_prng_impl != "threefry2x32" or jax.config.jax_random_seed_offset:  # type: ignore[attr-defined]
        return jax.random.key(np.uint32(int(seed)))
    return jax.random.wrap_key_data(jax.device_put(seed_key(seed)))


def _misused(key: jax.Array, error: Exception) -> bool:
    """Whether the key was taken for numbers: one of its methods failed, or its type is named."""
    frames = traceback.walk_tb(error.__traceback__)
    return str(key.dtype) in str(error) or any(f.f_locals.get("self") is key for f, _ in frames)


def _joined(parts: Sequence[np.ndarray]) -> ArrayLike:
    if len(parts) == 1:
        return parts[0]
    return jnp.concatenate(parts) if is_key(parts[0].dtype) else np.concatenate(parts)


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
