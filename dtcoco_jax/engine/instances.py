"""A case's problem for each seed, as arrays that one compiled kernel accepts."""

import hashlib
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..analysis.constants import lipschitz
from ..errors import InputError
from ..problem import Problem, check_box, replaced, staged
from ..spec.model import UserCode
from ..spec.user_code import user_error
from ..tracing import depends_on, is_key, is_traced, stage
from .derived import least_certain
from .job import Case, Job

_CHUNK_SEEDS = 128
_CHUNK_BYTES = 32e6


class Seeds(NamedTuple):
    first: int
    at_once: int


def instances_of(job: Job, case: Case, make: Callable[..., Any]) -> "Instances":
    seeds = Seeds(job.spec.seeds[0], min(len(job.spec.seeds), _CHUNK_SEEDS))
    if job.traces:
        recorded = case.settings | {"arrivals": job.traces[case.settings["arrivals"]]}
        return Instances(make, case._replace(settings=recorded), seeds)
    if job.spec.scenario.code:
        return Instances(make, case, seeds, job.spec.scenario.code)
    return _built_in(make, tuple(case.settings.items()), case.horizon, seeds, job.spec.dtype)


@lru_cache(maxsize=16)
def _built_in(make: Any, settings: Any, horizon: int, seeds: Seeds, _dtype: str) -> "Instances":
    """These depend on no file, so a later sweep need not trace them again."""
    return Instances(make, Case(dict(settings), horizon), seeds)


class Instances:
    """Use it inside the sweep's precision.

    Where the scenario can be traced in its key, seeds are drawn many at a time, and can share a
    batch. Otherwise (it uses NumPy on the key, say) it is called once for each seed.
    """

    def __init__(
        self, make: Callable[..., Any], case: Case, seeds: Seeds, code: UserCode | None = None
    ) -> None:
        self._make, self._code = make, code
        self._settings, self.horizon = case
        self._first_seed, self._wanted = seeds.first, seeds.at_once
        self.example = self.problem(self._first_seed)
        self._staged = lru_cache(maxsize=4)(lambda seed: staged(self.problem(seed)))
        self._chunk = lru_cache(maxsize=4)(self._draw_chunk)
        self._traced = self._trace()

    def problem(self, seed: Any) -> Problem:
        key = jax.random.key(seed if is_traced(seed) else np.uint32(seed))
        try:
            problem = self._make(key, self.horizon, **self._settings)
        except Exception as error:
            if self._code is None:
                raise
            raise user_error(f"The scenario {self._code.name}", error, self._code) from error
        if not isinstance(problem, Problem):
            raise InputError(f"The scenario must return a Problem, not {type(problem).__name__}.")
        if problem.horizon != self.horizon:
            raise InputError(
                f"The scenario returned {problem.horizon} slots for horizon = {self.horizon}. "
                "Make its slots follow the horizon that it is given."
            )
        return problem

    @property
    def stackable(self) -> bool:
        return self._traced is not None

    @cached_property
    def bytes_per_seed(self) -> int:
        """The size of the arrays that differ between seeds."""
        if self._traced is None:
            return 0
        _, shapes, varies = self._traced
        leaves = zip(jax.tree.leaves(shapes), varies, strict=True)
        return sum(leaf.size * leaf.dtype.itemsize for leaf, flag in leaves if flag)

    def for_seed(self, seed: int) -> Problem:
        """The staged problem of one seed."""
        if self._traced is None:
            return self._staged(seed)
        return self._gather(lambda leaf: leaf[seed % self._width], self._chunk(seed // self._width))

    def for_seeds(self, seeds: np.ndarray) -> tuple[Problem, list[bool]]:
        """The staged problems, stacked on the leaves that differ; and which leaves those are."""
        assert self._traced is not None
        varies = self._traced[2]
        distinct, inverse = np.unique(seeds, return_inverse=True)
        parts = [
            self._draw(distinct[i : i + self._width]) for i in range(0, len(distinct), self._width)
        ]
        leaves = [
            np.concatenate([part[i] for part in parts]) if flag else parts[0][i]
            for i, flag in enumerate(varies)
        ]
        return self._gather(lambda leaf: leaf[inverse], leaves), varies

    def survey(self, seeds: tuple[int, ...]) -> tuple[np.ndarray, str]:
        """Check every seed's box, and give each seed's β with the source of the least certain."""
        if self._traced is not None and "beta" in self.example.constants:
            return np.concatenate(
                [
                    self._given_betas(seeds[i : i + self._width])
                    for i in range(0, len(seeds), self._width)
                ]
            ), "given"
        found = []
        for seed in seeds:
            problem = self.for_seed(seed)
            check_box(*(np.asarray(x) for x in (problem.lower, problem.upper, problem.initial)))
            if problem.constraint_count != self.example.constraint_count or (
                problem.lower.shape != self.example.lower.shape
            ):
                raise InputError(
                    f"Seed {seed} gives a problem of another size. Keep n and C fixed."
                )
            found.append(lipschitz(problem))
        return np.array([c.value for c in found]), least_certain(c.source for c in found)

    def digest(self) -> str:
        """A hash of the first seed's arrays, after checking that the scenario repeats itself."""
        once, again = staged(self.example), staged(self.problem(self._first_seed))
        digests = {(jax.tree.structure(p), _digest(p)) for p in (once, again)}
        if len(digests) > 1:
            raise InputError(
                "The scenario gave two different problems for one key, so its runs could not be "
                "compared or repeated. Draw all random numbers from the key."
            )
        return digests.pop()[1]

    def _given_betas(self, seeds: tuple[int, ...]) -> np.ndarray:
        problem, _ = self.for_seeds(np.array(seeds))
        check_box(*np.broadcast_arrays(problem.lower, problem.upper, problem.initial))
        given = self.example.constants["beta"]
        stacked = np.asarray(problem.constants["beta"], float)
        # A β that all seeds share keeps its float64 digits.
        return stacked if stacked.ndim else np.full(len(seeds), float(given))

    def _trace(self) -> tuple[Any, Any, list[bool]] | None:
        seed = jax.ShapeDtypeStruct((), jnp.uint32)
        try:
            build = stage(lambda seed: staged(self.problem(seed)), seed)
        except (InputError, jax.errors.JAXTypeError):
            return None
        shapes = jax.eval_shape(lambda seed: build(seed), seed)
        varies = depends_on(build, seed)
        return build, shapes, varies

    @cached_property
    def _width(self) -> int:
        return max(1, min(self._wanted, int(_CHUNK_BYTES // max(self.bytes_per_seed, 1))))

    def _draw(self, seeds: np.ndarray) -> list[np.ndarray]:
        assert self._traced is not None
        padded = np.pad(seeds, (0, self._width - len(seeds)), "edge").astype(np.uint32)
        build, _, varies = self._traced
        # One device for every thread, since each device would compile this again.
        with jax.default_device(None):
            return [np.asarray(leaf) for leaf in _arrays(build, padded, tuple(varies))]

    def _draw_chunk(self, number: int) -> list[np.ndarray]:
        return self._draw(np.arange(number * self._width, (number + 1) * self._width))

    def _gather(
        self, pick: Callable[[np.ndarray], np.ndarray], leaves: list[np.ndarray]
    ) -> Problem:
        assert self._traced is not None
        _, shapes, varies = self._traced
        forms, structure = jax.tree.flatten(shapes)
        picked = (pick(leaf) if flag else leaf for leaf, flag in zip(leaves, varies, strict=True))
        arrays = [
            jax.random.wrap_key_data(jnp.asarray(leaf)) if is_key(form.dtype) else np.asarray(leaf)
            for leaf, form in zip(picked, forms, strict=True)
        ]
        problem: Problem = jax.tree.unflatten(structure, arrays)
        return problem


@partial(jax.jit, static_argnums=2)
def _arrays(build: Any, seeds: jax.Array, varies: tuple[bool, ...]) -> list[jax.Array]:
    def arrays(seed: jax.Array) -> list[jax.Array]:
        return [_key_data(leaf) for leaf in jax.tree.leaves(build(seed))]

    return jax.vmap(arrays, out_axes=[0 if flag else None for flag in varies])(seeds)


def _key_data(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf


def _digest(problem: Problem) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(replaced(problem, constants={})):
        digest.update(np.asarray(_key_data(leaf)).tobytes())
    return digest.hexdigest()
