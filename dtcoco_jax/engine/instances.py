"""A case's problem for each seed, as arrays that one compiled kernel accepts."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from hashlib import sha256
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..bounds import least_certain, lipschitz
from ..core import (
    Problem,
    host_device,
    refuse_silent_faults,
    refuse_wrapped_integers,
    replaced,
    staged,
    unaudited,
)
from ..errors import InputError
from ..spec import UserCode
from ..tracing import depends_on, digest, is_key, is_proven, programs, stage
from .job import Case, Job, build_problem

_CHUNK_SEEDS = 128
_CHUNK_BYTES, _KEPT_BYTES = 32e6, 200e6


class Seeds(NamedTuple):
    first: int
    at_once: int


def instances_of(job: Job, case: Case, make: Callable[..., Any]) -> "Instances":
    seeds = Seeds(job.spec.seeds[0], min(len(job.spec.seeds), _CHUNK_SEEDS))
    if job.traces or job.spec.scenario.code:
        return Instances(make, job.with_traces(case), seeds, job.spec.scenario.code)
    return _built_in(make, tuple(case.settings.items()), case.horizon, seeds, job.spec.dtype)


@lru_cache(maxsize=16)
def _built_in(make: Any, settings: Any, horizon: int, seeds: Seeds, _dtype: str) -> "Instances":
    """These depend on no file, so a later sweep need not trace them again."""
    return Instances(make, Case(dict(settings), horizon), seeds)


class Instances:
    """Use it inside the sweep's precision.

    Where the scenario can be traced in its key, seeds are drawn many at a time. Otherwise (it uses
    NumPy on the key, say) it is called once for each seed. Either way, seeds share a batch if their
    programs are proven the same.
    """

    def __init__(
        self, make: Callable[..., Any], case: Case, seeds: Seeds, code: UserCode | None = None
    ) -> None:
        self._make, self._case, self._code = make, case, code
        self.horizon = case.horizon
        self._first_seed, self._wanted = seeds.first, seeds.at_once
        self.example = build_problem(make, case, self._first_seed, code)
        self._chunk = lru_cache(maxsize=4)(self._draw_chunk)
        self._traced = self._trace()
        self._digests: dict[int, str] = {}
        self._forms: set[Any] = set()
        kept = int(np.clip(_KEPT_BYTES // max(self.bytes_per_seed, 1), 2, 1024))
        self._staged = lru_cache(maxsize=kept)(lambda seed: staged(self.problem(seed)))

    def problem(self, seed: Any) -> Problem:
        with unaudited():  # `survey` has tried every seed
            return build_problem(self._make, self._case, seed, self._code)

    @property
    def stackable(self) -> bool:
        """Known once `survey` has run."""
        return self._traced is not None or len(self._forms) == 1

    @cached_property
    def bytes_per_seed(self) -> int:
        """The size of the arrays that differ between seeds."""
        if self._traced is None:
            return sum(
                leaf.nbytes for leaf in map(_key_data, jax.tree.leaves(staged(self.example)))
            )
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
        if self._traced is None:
            stacked = jax.tree.map(_stack, *(self._staged(int(seed)) for seed in seeds))
            return stacked, [True] * len(jax.tree.leaves(stacked))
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
        if self._traced is not None and "beta" in self.example.constants and not self._code:
            return np.concatenate(
                [
                    self._given_betas(seeds[i : i + self._width])
                    for i in range(0, len(seeds), self._width)
                ]
            ), "given"
        found = []
        for seed in seeds:
            problem = self.for_seed(seed)
            problem.check_start()
            if problem.constraint_count != self.example.constraint_count or (
                problem.lower.shape != self.example.lower.shape
                or problem.measures.keys() != self.example.measures.keys()
            ):
                raise InputError(
                    f"Seed {seed} gives a problem of another size. Keep n, C and measures fixed."
                )
            if self._code:
                refuse_silent_faults(problem)
            if self._code and self._traced is None:
                self._digests[seed] = _digest(problem)
                leaves, structure = jax.tree.flatten(problem)
                self._forms.add((structure, *((leaf.shape, leaf.dtype) for leaf in leaves)))
            # A β that all seeds share keeps its float64 digits.
            shared = self._traced is not None and self._shares_beta()
            found.append(lipschitz(self.example if shared else problem))
        return np.array([c.value for c in found]), least_certain(c.source for c in found)

    def check_scenario(self) -> None:
        """Refuse a scenario that does not repeat itself, or whose integers were cut short."""
        once, again = staged(self.example), staged(self.problem(self._first_seed))
        if len({_digest(problem) for problem in (once, once, again)}) > 1:
            raise InputError(
                "The scenario gave two different problems for one key, so its runs could not be "
                "compared or repeated. Draw all random numbers from the key."
            )
        refuse_wrapped_integers(once, lambda: staged(self.problem(self._first_seed)))

    def digest(self) -> str:
        """A hash of what is computed for every seed that `survey` has seen."""
        if self._traced is None:
            return digest([np.array(sorted(self._digests.items()))])
        build, shapes, _ = self._traced
        return digest(build) + digest(np.array([p.digest for p in programs(shapes)]))

    def first_data(self) -> str:
        """A hash of the first seed's arrays, which is all that folders of version 0.1 hold."""
        leaves = jax.tree.leaves(replaced(staged(self.example), constants={}))
        return sha256(b"".join(np.asarray(_key_data(x)).tobytes() for x in leaves)).hexdigest()

    def _shares_beta(self) -> bool:
        assert self._traced is not None
        _, shapes, varies = self._traced
        flags = jax.tree.unflatten(jax.tree.structure(shapes), varies)
        return not flags.constants.get("beta", True)

    def _given_betas(self, seeds: tuple[int, ...]) -> np.ndarray:
        problem, _ = self.for_seeds(np.array(seeds))
        problem.check_start()
        given = self.example.constants["beta"]
        stacked = np.asarray(problem.constants["beta"], float)
        # A β that all seeds share keeps its float64 digits.
        return stacked if stacked.ndim else np.full(len(seeds), float(given))

    def _trace(self) -> tuple[Any, Any, list[bool]] | None:
        seed = jax.ShapeDtypeStruct((), jnp.uint32)
        try:
            build = stage(lambda seed: staged(self.problem(seed)), seed)
        except (InputError, jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            return None
        shapes = jax.eval_shape(lambda seed: build(seed), seed)
        if not is_proven(shapes):
            return None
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
        with jax.default_device(host_device()):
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


def _stack(*leaves: Any) -> Any:
    return jnp.stack(leaves) if is_key(leaves[0].dtype) else np.stack(leaves)


def _digest(problem: Problem) -> str:
    """What a host callback computes cannot be read, so there its values in every slot stand in."""
    return digest(problem if is_proven(problem) else (problem, _values(problem)))


@jax.jit
def _values(problem: Problem) -> Any:
    def one(index: jax.Array) -> Any:
        slot, point = problem.slot(index), problem.inner_point()
        values = [function(point, slot) for function in problem.functions.values()]
        return slot, jax.grad(problem.loss)(point, slot), values

    return jax.lax.map(one, jnp.arange(problem.horizon))
