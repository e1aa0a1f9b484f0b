"""A look at every seed's problem before any run: its checks, its β, and what differs by seed."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..bounds import least_certain, lipschitz
from ..core import (
    Problem,
    audit,
    refuse_silent_faults,
    refuse_wrapped_integers,
    require_forward_mode,
    staged,
)
from ..errors import InputError, InputWarning
from ..spec import Spec, limits
from ..tracing import Memory, as_data, digest, is_proven
from .cases import Case, same_bits

_SEEN: Memory[Any, Any] = Memory(20_000)
"""By a problem's traced operations and arrays: its β and its `signature`."""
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
    signatures: np.ndarray | None
    same_input: bool
    """Whether there are several seeds, and all give one problem."""


def survey(case: Case, spec: Spec) -> Survey:
    """Use it inside the sweep's precision."""
    first = case.staged(case.seeds[0])
    leaves, structure = jax.tree.flatten(first)
    _check_use(first, spec)
    varies: Any = case.drawn_leaves if case.is_drawn_together else [False] * len(leaves)
    # Ours give every seed the same β where they give one, and a sound box.
    alike = case.is_drawn_together and not case.code and "beta" in first.constants
    digests, found = [], []
    for seed in case.seeds[: 1 if alike else None]:
        problem = case.staged(seed)
        own = jax.tree.leaves(problem)
        form: Any = jax.tree.structure(problem)
        if _sizes(problem) != _sizes(first):
            raise InputError(
                f"Seed {seed} gives a problem of another size. Keep n, C and measures fixed."
            )
        if form != structure or list(map(jax.typeof, own)) != list(map(jax.typeof, leaves)):
            varies = None
        elif varies is not None:
            varies = [
                flag or not same_bits(*pair)
                for flag, *pair in zip(varies, own, leaves, strict=True)
            ]
        digests.append(_digest(problem))
        found.append(_SEEN.get((form, digests[-1]), lambda: _examine(case, seed, spec)))  # noqa: B023
    betas, signatures = zip(*found, strict=True)
    return Survey(
        np.broadcast_to([beta.value for beta in betas], len(case.seeds)),
        least_certain(beta.source for beta in betas),
        varies and tuple(varies),
        sum(as_data(x).nbytes for at, x in enumerate(leaves) if varies is None or varies[at]),
        digest(
            [
                np.array(digests),
                np.array(
                    repr((first.affine, _sizes(first), first.groups, first.constraint_groups))
                ),
            ]
        ),
        np.array(signatures) if case.code else None,
        len(case.seeds) > 1 and (not any(varies) if alike else len(set(digests)) == 1),
    )


def _examine(case: Case, seed: int, spec: Spec) -> tuple[Any, Any]:
    problem = case.staged(seed)
    problem.check_start()
    if not case.code:
        return lipschitz(problem), None
    if seed == case.seeds[0]:
        audit(lambda: staged(case.example))
        if _digest(problem) != _digest(staged(case.build(seed))):
            raise InputError(
                "The scenario gave two different problems for one key, so its runs could not be "
                "compared or repeated. Draw all random numbers from the key."
            )
        refuse_wrapped_integers(problem, lambda: staged(case.build(seed)))
        _check_slopes(problem, spec)
    else:
        refuse_silent_faults(problem)
    return lipschitz(problem), signature(problem)


def _sizes(problem: Problem) -> tuple[Any, ...]:
    return problem.lower.shape, problem.constraint_count, sorted(problem.measures)


def _check_use(problem: Problem, spec: Spec) -> None:
    for key, need in (("regret", "The benchmarks need"), ("gradients", "Gradients need")):
        if getattr(spec, key) and spec.scenario.code and not (problem.evolve and key == "regret"):
            require_forward_mode(problem, need, f"set {key} = false")
    by_slot = any("dynamic" in kind for kind in spec.regret)
    if by_slot and (values := problem.horizon * len(problem.lower)) > limits.REGRET_VALUES:
        raise InputError(
            f"The dynamic benchmark would hold {values:,} values; the limit is "
            f"{limits.REGRET_VALUES:,}. Set regret = false, or shorten the horizon."
        )


def _check_slopes(problem: Problem, spec: Spec) -> None:
    values, slopes = _probe(problem, problem.start, np.int32(0))
    for name, value, slope in zip(("loss", "constraint"), values, slopes, strict=True):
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


def signature(problem: Problem) -> np.ndarray:
    """A few numbers that tell problems apart, and that any processor gives up to rounding."""
    values, slopes = _probe(problem, problem.inner_point(), np.int32(problem.horizon - 1))
    return np.append(values, np.asarray(slopes) @ np.linspace(1, 2, len(problem.lower)))


@jax.jit(compiler_options=_QUICK)
def _probe(problem: Problem, point: jax.Array, index: jax.Array) -> Any:
    """The loss and the sum of the constraints, and their gradients."""
    slot = problem.slot(index)
    totals = (lambda x: problem.loss(x, slot), lambda x: problem.constraint(x, slot).sum())
    return jax.tree.map(
        lambda *both: jnp.stack(both), *(jax.value_and_grad(f)(point) for f in totals)
    )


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
