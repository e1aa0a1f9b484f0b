"""A problem with an affine state, rewritten as problems that have none.

For one decision, the state is M_t x + c_t, and M_t and c_t join the slot's data. For a decision in
each slot, the states are further variables, which a `Chain` ties to the decisions.
Undriven leaves, and an `evolve` that draws at random, are evaluated in the caller's precision.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..backends import drawn_rows, stop_if_cancelled, table_length
from ..core import Function, Problem, Stateful, Tree, cast, drive_of, replaced, staged
from ..errors import InputError
from ..tracing import in_float64, precision, shapes_of, stage, with_keys
from .chain import Chain, Dynamics
from .convexity import require_joint_convexity
from .evaluator import Evaluator, draws_of, require_memory, stored_input, wide_type

_BATCH_FLOATS = 2**22
_MOST_LANES = 1024


class _Known(NamedTuple):
    """All of a slot that no decision changes."""

    data: Tree
    clocks: list[jax.Array]
    """The leaves of the state that the decisions do not drive."""


class Unrolled:
    """Build it, and ask for its evaluators, in the caller's precision."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        traced = staged(problem)
        self._driven = drive_of(traced).driven
        self._first = cast(problem.state, problem.dtype)
        data = _all_data(traced)
        clocks = []
        if not all(self._driven):
            clocks = _clocks(self._driven, traced.evolve, problem.start, self._first, data)
        self._known = _Known(data, jax.device_get(clocks))
        self._chain = Chain(self._dynamics()) if any(self._driven) else None
        self.for_sequences = self._with_states_as_variables()
        if self._chain:
            with precision(float64=True), np.errstate(all="ignore"):
                require_joint_convexity(self.for_sequences, self._chain)

    @cached_property
    def for_one_decision(self) -> Evaluator:
        if not self._chain:
            return self.for_sequences

        def on_own_state(function: Function, x: jax.Array, slot: Tree) -> Tree:
            known, slope, offset = slot
            return function(x, self._slot(known, slope @ x + offset))

        slots = (self._known, *self._chain.under_one_decision())
        return Evaluator(self._stateless(on_own_state, slots))

    def _with_states_as_variables(self) -> Evaluator:
        return Evaluator(self._stateless(self._on_variables, self._known), self._chain)

    def _on_variables(self, function: Function, variables: jax.Array, known: _Known) -> Tree:
        size = len(self._problem.lower)
        return function(variables[:size], self._slot(known, variables[size:]))

    def _stateless(self, call: Callable[..., Tree], slots: Tree) -> Problem:
        problem = self._problem
        return replaced(
            problem,
            loss=Partial(call, problem.loss),
            constraint=Partial(call, problem.constraint),
            slots=slots,
            measures={},
            state=None,
            evolve=None,
        )

    def _slot(self, known: _Known, flat: jax.Array) -> Stateful:
        firsts, structure = jax.tree.flatten(self._first)
        clocks = iter(known.clocks)
        leaves = []
        for first, driven in zip(firsts, self._driven, strict=True):
            leaves.append(flat[: first.size].reshape(first.shape) if driven else next(clocks))
            flat = flat[first.size * driven :]
        return Stateful(known.data, jax.tree.unflatten(structure, leaves))

    def _driven_leaves(self, state: Tree) -> list[jax.Array]:
        pairs = zip(jax.tree.leaves(state), self._driven, strict=True)
        return [leaf for leaf, driven in pairs if driven]

    def _dynamics(self) -> Dynamics:
        problem = self._problem
        size = len(problem.lower)
        leaves = jax.device_get(self._driven_leaves(problem.state))
        first = np.concatenate([np.ravel(leaf) for leaf in leaves])
        count = size + len(first)
        floats = len(first) * (count + 1)
        require_memory(3 * problem.horizon * floats, f"the states of {problem.horizon} slots")
        lanes = int(np.clip(_BATCH_FLOATS // floats, 1, _MOST_LANES))

        def following(variables: jax.Array, known: _Known) -> jax.Array:
            state = self._on_variables(problem.evolve, variables, known)
            return jnp.concatenate([leaf.ravel() for leaf in self._driven_leaves(state)])

        # Random numbers differ between precisions, and these must be the run's own.
        with precision(float64=in_float64() or not draws_of(staged(problem).evolve)):
            zero = jnp.zeros(count, float)
            batches = []
            for start in range(0, problem.horizon, lanes):
                stop_if_cancelled()
                rows = np.arange(start, start + lanes) % problem.horizon
                known = jax.tree.map(partial(_rows, rows), self._known)
                if not start:
                    one = jax.tree.map(lambda leaf: leaf[0], known)
                    function = stage(following, zero, shapes_of(one))
                batches.append(jax.device_get(_affine_terms(function, zero, known)))
        slopes, offsets = (
            np.concatenate(each, dtype=float)[: problem.horizon - 1]
            for each in zip(*batches, strict=True)
        )
        if not (finite := np.isfinite(slopes).all((1, 2)) & np.isfinite(offsets).all(1)).all():
            raise InputError(f"In slot {finite.argmin() + 1}, evolve gives NaN or infinity.")
        return Dynamics(slopes[..., size:], slopes[..., :size], offsets, first.astype(float))


def _rows(indices: np.ndarray, leaf: Tree) -> Tree:
    rows = leaf[indices]
    return rows.astype(wide_type(rows.dtype)) if isinstance(rows, np.ndarray) else rows


def _all_data(problem: Problem) -> Tree:
    """Of a staged problem, with a row for each slot."""
    if not callable(problem.slots):
        return jax.tree.map(lambda leaf: stored_input(leaf)[: problem.horizon], problem.slots)
    shapes, structure = jax.tree.flatten(jax.eval_shape(lambda: problem._data(0)))
    floats = problem.horizon * sum(leaf.size for leaf in shapes)
    require_memory(floats, f"the data of {problem.horizon} slots")
    length = table_length(shapes, problem.horizon)
    rows = drawn_rows(problem.slots, np.arange(problem.horizon), length)
    return jax.tree.unflatten(structure, with_keys(rows, shapes))


@partial(jax.jit, static_argnums=0)
def _clocks(
    driven: tuple[bool, ...], evolve: Partial, point: jax.Array, first: Tree, data: Tree
) -> list[jax.Array]:
    """In every slot, as a run computes them."""

    def one(state: Tree, row: Tree) -> tuple[Tree, list[jax.Array]]:
        pairs = zip(jax.tree.leaves(state), driven, strict=True)
        following = cast(evolve(point, Stateful(row, state)), point.dtype)
        return following, [leaf for leaf, moves in pairs if not moves]

    return jax.lax.scan(one, first, data)[1]


@jax.jit
def _affine_terms(following: Partial, zero: jax.Array, known: _Known) -> tuple[jax.Array, ...]:
    return jax.vmap(lambda row: (jax.jacfwd(following)(zero, row), following(zero, row)))(known)
