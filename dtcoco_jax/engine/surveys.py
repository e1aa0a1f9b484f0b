"""A look at every seed's problem before any run: its checks, its β, and what differs by seed."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..bounds import Constant, least_certain, lipschitz
from ..core import Problem, audit, in_hindsight, refuse_silent_faults, require_forward_mode, staged
from ..errors import InputError, InputWarning
from ..hindsight import why_no_benchmark
from ..spec import Spec, limits
from ..tracing import Memory, as_data, hashed, is_proven
from .cases import Case, same_bits
from .signatures import problem_digest

_SEEN: Memory[Hashable, Constant] = Memory(20_000)
"""The β of each problem that has passed its checks."""
_QUICK = {"xla_backend_optimization_level": 0}


class Survey(NamedTuple):
    betas: np.ndarray
    beta_source: str
    varies: tuple[bool, ...] | None
    """Which leaves of the staged problem differ between seeds; None if their forms do."""
    seed_bytes: int
    """The size of those leaves."""
    digest: str
    """Of all that a user's scenario computes, for every seed."""
    same_input: bool
    """Whether there are several seeds, and all give one problem."""


def survey(case: Case, spec: Spec) -> Survey:
    """Use it inside the sweep's precision."""
    first = case.staged(case.seeds[0])
    leaves = jax.tree.leaves(first)
    _check_use(first, spec)
    varies: tuple[bool, ...] | None = (False,) * len(leaves)
    if case.is_drawn_together:
        varies = case.drawn_leaves
    # Ours give every seed the same β where they give one, and a sound box.
    first_suffices = case.is_drawn_together and not case.code and "beta" in first.constants
    digests = []
    betas = []
    for seed in case.seeds[:1] if first_suffices else case.seeds:
        problem = case.staged(seed)
        if _sizes(problem) != _sizes(first):
            raise InputError(
                f"Seed {seed} gives a problem of another size. Keep n, C and measures fixed."
            )
        if varies is not None and not case.is_drawn_together:
            varies = _varying_leaves(first, problem, varies)
        digests.append(case.digest(seed))
        key = (jax.tree.structure(problem), digests[-1])
        betas.append(_SEEN.get(key, partial(_examine, case, seed, spec)))
    is_one_problem = not any(varies or ()) if first_suffices else len(set(digests)) == 1
    return Survey(
        np.broadcast_to([beta.value for beta in betas], len(case.seeds)),
        least_certain(beta.source for beta in betas),
        varies,
        sum(as_data(x).nbytes for at, x in enumerate(leaves) if varies is None or varies[at]),
        hashed(digests),
        len(case.seeds) > 1 and is_one_problem,
    )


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


def _examine(case: Case, seed: int, spec: Spec) -> Constant:
    problem = case.staged(seed)
    problem.check_start()
    if case.code and seed == case.seeds[0]:
        case.require_same(seed, staged(audit_seed(case, seed)))
        _check_slopes(problem, spec)
    elif case.code:
        refuse_silent_faults(problem)
    return lipschitz(problem)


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
    for name, (value, slope) in zip(("loss", "constraint"), _at_the_start(problem), strict=True):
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


@jax.jit(compiler_options=_QUICK)
def _at_the_start(problem: Problem) -> list[tuple[jax.Array, jax.Array]]:
    """The loss and the sum of the constraints, each with its gradient."""
    slot = problem.slot(0)
    totals = (lambda x: problem.loss(x, slot), lambda x: jnp.sum(problem.constraint(x, slot)))
    return [jax.value_and_grad(total)(problem.start) for total in totals]
