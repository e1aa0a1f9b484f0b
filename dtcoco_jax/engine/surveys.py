"""A look at every seed's problem before any run: its checks, its β, and what differs by seed."""

import warnings
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np

from ..bounds import Constant, least_certain, lipschitz, lipschitz_rests_on, lipschitz_work
from ..core import Problem, audit, in_hindsight, refuse_silent_faults, require_forward_mode, staged
from ..errors import InputError, InputWarning
from ..hindsight import why_no_benchmark
from ..spec import Spec, limits
from ..tracing import Memory, as_data, is_proven, precision, quick_jit
from .cases import Case, same_bits
from .signatures import problem_digest

_SEEN: Memory[Hashable, None] = Memory(20_000)
"""The problems that have passed their checks."""
_BETAS: Memory[Hashable, Constant] = Memory(20_000)
_CHEAP_ENTRIES = 2**24
"""β is stored unasked where it reads no more entries of Jacobians, over all seeds."""
_ENTRIES_PER_CALL = 2**16
"""So many take as long as turning to another seed."""


class Survey:
    """Make it inside the sweep's precision. What takes work is found when it is first read."""

    def __init__(self, case: Case, spec: Spec) -> None:
        self._case = case
        self._float64 = spec.dtype == "float64"
        self._first = first = case.staged(case.seeds[0])
        _check_use(first, spec)
        self.varies = (
            _check_template(case, spec) if case.is_drawn_together else _check_each(case, spec)
        )
        """Which leaves of the staged problem differ between seeds; None if their forms do."""
        sizes = [as_data(leaf).nbytes for leaf in jax.tree.leaves(first)]
        self.seed_bytes = sum(sizes if self.varies is None else compress(sizes, self.varies))
        """The size of those leaves."""

    @cached_property
    def digest(self) -> str:
        """Of all that a user's scenario computes, for every seed."""
        with self._precision():
            return self._case.digest_of_all()

    @cached_property
    def same_input(self) -> bool:
        """Whether there are several seeds, and all give one problem."""
        case = self._case
        if len(case.seeds) == 1:
            return False
        if self.varies is None:  # host callbacks differ in form, but may give the same
            with self._precision():
                return len(set(map(case.digest, case.seeds))) == 1
        if not (any(self.varies) and case.is_drawn_together):
            return not any(self.varies)
        none = (False,) * len(self.varies)
        with self._precision():
            problems = map(case.staged, case.seeds)
            return all(_varying_leaves(self._first, each, none) == none for each in problems)

    @property
    def betas(self) -> np.ndarray:
        return np.broadcast_to([beta.value for beta in self._betas], len(self._case.seeds))

    @property
    def beta_source(self) -> str:
        return least_certain(beta.source for beta in self._betas)

    @property
    def has_cheap_betas(self) -> bool:
        if "_betas" in vars(self):
            return True
        with self._precision():
            seeds = len(self._seeds_for_beta)
            work = lipschitz_work(self._first)
        return seeds == 1 or not work or seeds * max(work, _ENTRIES_PER_CALL) <= _CHEAP_ENTRIES

    @cached_property
    def _betas(self) -> list[Constant]:
        case = self._case
        with self._precision():
            return [
                _BETAS.get(_identity(case, seed), partial(lipschitz, case.staged(seed)))
                for seed in self._seeds_for_beta
            ]

    @cached_property
    def _seeds_for_beta(self) -> Sequence[int]:
        """Only the first, where all have its β."""
        case = self._case
        if not case.is_drawn_together:
            return case.seeds
        is_given_by_us = not case.code and "beta" in self._first.constants
        is_shared = is_given_by_us or not lipschitz_rests_on(self._first, case.drawn_leaves)
        return case.seeds[:1] if is_shared else case.seeds

    def _precision(self) -> AbstractContextManager[None]:
        return precision(float64=self._float64)


def _check_template(case: Case, spec: Spec) -> tuple[bool, ...]:
    """Other seeds than the first are drawn only if a check could fail for them alone."""
    first = case.staged(case.seeds[0])
    varies = jax.tree.unflatten(jax.tree.structure(first), case.drawn_leaves)
    start = (varies.lower, varies.upper, varies.initial, varies.domain, varies.presentation)
    is_in_doubt = case.code and (any(jax.tree.leaves(start)) or _is_tried_for_faults(first))
    for seed in case.seeds if is_in_doubt else case.seeds[:1]:
        _SEEN.get(_identity(case, seed), partial(_examine, case, seed, spec))
    return case.drawn_leaves


def _is_tried_for_faults(problem: Problem) -> bool:
    """With no operation that could have a silent fault, the check needs no values."""
    try:
        jax.eval_shape(lambda shapes: refuse_silent_faults(shapes), problem)
    except jax.errors.TracerArrayConversionError:
        return True
    return False


def _check_each(case: Case, spec: Spec) -> tuple[bool, ...] | None:
    first = case.staged(case.seeds[0])
    varies: tuple[bool, ...] | None = (False,) * len(jax.tree.leaves(first))
    for seed in case.seeds:
        problem = case.staged(seed)
        if _sizes(problem) != _sizes(first):
            raise InputError(
                f"Seed {seed} gives a problem of another size. Keep n, C and measures fixed."
            )
        if case.effects.draws:  # a rare draw would pass a test of one seed
            case.require_same(seed, staged(case.build(seed)))
        if varies is not None:
            varies = _varying_leaves(first, problem, varies)
        _SEEN.get(_identity(case, seed), partial(_examine, case, seed, spec))
    return varies


def _identity(case: Case, seed: int) -> Hashable:
    return jax.tree.structure(case.staged(seed)), case.digest(seed)


def refuse_shared_callbacks(case: Case) -> None:
    """A host callback runs Python when it is played. Use this once every problem has been made."""
    for seed in case.seeds if case.code and not case.is_drawn_together else ():
        if is_proven(problem := case.staged(seed)):
            return
        if problem_digest(problem) != case.digest(seed):
            raise InputError(
                f"A host callback in the problem of seed {seed} gave other numbers once more "
                "problems had been made, so it reads something that they share. Give each "
                "problem's callback its own copy, in a local variable of the scenario."
            )


def audit_seed(case: Case, seed: int) -> Problem:
    """A new build of a user's problem, checked as `Problem` does when it is called directly."""
    problem = case.build(seed)
    audit(problem, staged(problem), partial(case.build, seed))
    return problem


def _varying_leaves(
    first: Problem, other: Problem, known: tuple[bool, ...]
) -> tuple[bool, ...] | None:
    ours, structure = jax.tree.flatten(first)
    theirs, other_structure = jax.tree.flatten(other)
    same_types = list(map(jax.typeof, ours)) == list(map(jax.typeof, theirs))
    if other_structure != structure or not same_types:  # type: ignore[operator]
        return None
    return tuple(
        flag or not same_bits(*pair) for flag, *pair in zip(known, ours, theirs, strict=True)
    )


def _examine(case: Case, seed: int, spec: Spec) -> None:
    problem = case.staged(seed)
    problem.check_start()
    if case.code and seed == case.seeds[0]:
        case.require_same(seed, staged(audit_seed(case, seed)))
        _check_slopes(problem, spec)
    elif case.code:
        refuse_silent_faults(problem)


def _sizes(problem: Problem) -> tuple[object, ...]:
    return problem.lower.shape, problem.constraint_count, sorted(problem.measures)


def _check_use(problem: Problem, spec: Spec) -> None:
    if spec.scenario.code and spec.regret and not why_no_benchmark(in_hindsight(problem)):
        require_forward_mode(problem, "The benchmarks need", "set regret = false")
    if spec.scenario.code and spec.gradients:
        require_forward_mode(problem, "Gradients need", "set gradients = false")
    by_slot = any("dynamic" in kind for kind in spec.regret)
    if by_slot and (values := problem.horizon * len(problem.lower)) > limits.REGRET_VALUES:
        raise InputError(
            f"The dynamic benchmark would hold {values:,} values; the limit is "
            f"{limits.REGRET_VALUES:,}. Set regret = false, or shorten the horizon."
        )


def _check_slopes(problem: Problem, spec: Spec) -> None:
    found = jax.device_get(_at_the_start(problem))
    for name, (value, slope) in zip(("loss", "constraint"), found, strict=True):
        if np.isfinite(value) and not np.isfinite(slope).all():
            message = (
                f"The {name}'s gradient is {'NaN' if np.isnan(slope).any() else 'infinite'} at the "
                f"first decision, x = {_spelt(problem.initial)}, as that of a norm, a root or a "
                "logarithm is at 0. Write x @ x for a squared norm, or start elsewhere with "
                "initial=."
            )
            if not any(algorithm.code for algorithm in spec.algorithms.values()):
                raise InputError(message)
            warnings.warn(message, InputWarning, stacklevel=2)  # theirs may do without it


def _spelt(point: np.ndarray) -> str:
    return f"{point[0]:g}" if np.ptp(point) == 0 else np.array2string(point, threshold=6)


@quick_jit
def _at_the_start(problem: Problem) -> list[tuple[jax.Array, jax.Array]]:
    """The loss and the sum of the constraints, each with its gradient."""
    slot = problem.slot(0)
    totals = (lambda x: problem.loss(x, slot), lambda x: jnp.sum(problem.constraint(x, slot)))
    return [jax.value_and_grad(total)(problem.start) for total in totals]
