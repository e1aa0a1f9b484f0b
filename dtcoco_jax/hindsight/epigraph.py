"""One slot's loss and constraints, with a new variable u in place of each kink.

u = max(a, b) becomes the rows a ≤ u and b ≤ u, and u = ‖v‖ becomes the cone ‖v‖ ≤ u. Nothing
changes at the optimum if every u enters with factors that are not negative.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.tree_util import Partial

from ..tracing import bind, shapes_of
from .evaluator import Evaluator
from .kinks import Kink, evaluate, flattened, may_have_kinks, structure_of

Slot = Any
"""A pytree of the user's."""
_DISTANCES = 10.0 ** -np.arange(1, 14, 2)
"""At which `dents` looks, as shares of the box."""


class Context(NamedTuple):
    """What the rows depend on besides x and the slot."""

    functions: list[Partial]
    probes: jax.Array
    """Two points of the box, which show whether a choice is a maximum or a minimum."""


class Rows(NamedTuple):
    blocks: list[jax.Array]
    """The loss, the constraint, the domain's excess, and each summed kink's pieces."""
    levels: jax.Array
    """Each u, at the least value that its rows allow."""


class Epigraph:
    """The rows of a slot, as a function of x and of how far each u lies above its level."""

    def __init__(self, functions: list[Partial], point: jax.ShapeDtypeStruct, slot: Slot) -> None:
        def results(x: jax.Array, slot: Slot, functions: list[Partial]) -> list[jax.Array]:
            return [functions[0](x, slot), *functions[1](x, slot)]

        self._traced = flattened(results, (point, slot, functions))
        jaxpr = self._traced.jaxpr
        structure = structure_of(jaxpr, len(jax.tree.leaves(slot)))
        self._kinks, per_slot, self.curved, self.quadratic = structure
        self._summed = {at: kink for at, kink in self._kinks.items() if kink.summed}
        self.size = point.shape[0]
        self.depth = len(self._summed)
        """No chain of kinks within kinks is longer."""
        self.block_per_slot = [True, *per_slot[1:], *(k.per_slot for k in self._summed.values())]
        self.kink_per_slot = np.repeat(
            np.array(self.block_per_slot[3:], bool), [k.size for k in self._summed.values()]
        )
        self.block_sizes = [atom.aval.size for atom in jaxpr.outvars]
        owners = [np.full(sum(self.block_sizes), -1)]
        cones = [np.zeros(sum(self.block_sizes), int)]
        count = 0
        for kink in self._summed.values():
            rows = 2
            cone = np.zeros(2, int)
            if kink.kind == "norm":
                rows = 1 + jaxpr.eqns[kink.source].outvars[0].aval.size // kink.size
                cone = np.r_[rows, np.full(rows - 1, -1)]
            owners.append(np.repeat(count + np.arange(kink.size), rows))
            cones.append(np.tile(cone, kink.size))
            self.block_sizes.append(rows * kink.size)
            count += kink.size
        self.owners = np.concatenate(owners)
        """For each row, the u that it bounds, or -1."""
        self.cones = np.concatenate(cones)
        """For each row, the length of the cone that it starts, -1 within a cone, or else 0."""

    def rows(
        self,
        context: Context,
        slot: Slot,
        variables: jax.Array,
        nudges: dict[int, jax.Array] | None = None,
    ) -> Rows:
        """`nudges` are added to the kinks that are not summed, by position."""
        signs = self._signs(context, slot)
        sources = {}
        pieces = []
        levels = [jnp.zeros(0)]

        def lift(position: int, equation: core.JaxprEqn, operands: list[jax.Array]) -> Any:
            sources[position] = operands
            if position not in self._kinks:
                return None
            kink = self._kinks[position]
            sign = signs.get(position, 1.0)
            if not kink.summed:
                (value,) = bind(equation, *operands)
                nudge = sign * nudges[position] if nudges else jnp.zeros(kink.size)
                return [value + nudge.reshape(value.shape).astype(value.dtype)]
            (value,) = bind(equation, *lax.stop_gradient(operands))
            level = sign * value.ravel()
            pieces.append(_pieces(kink, operands, sources, value.shape, sign).ravel())
            first = self.size + sum(map(len, levels))
            levels.append(jnp.where(level == -np.inf, 0, level))
            rise = sign * variables[first : first + kink.size]
            return [value + rise.reshape(value.shape).astype(value.dtype)]

        inputs = [variables[: self.size], *jax.tree.leaves((slot, context.functions))]
        blocks = [*evaluate(self._traced, inputs, lift), *pieces]
        return Rows([jnp.ravel(block).astype(float) for block in blocks], jnp.concatenate(levels))

    def is_dented(self, context: Context, slot: Slot, variables: jax.Array) -> jax.Array:
        """Whether a kink that stays is concave. It may cancel one that became a variable."""

        def whole(nudges: dict[int, jax.Array]) -> jax.Array:
            return jnp.concatenate(self.rows(context, slot, variables, nudges).blocks).sum()

        nudges = {at: jnp.zeros(kink.size) for at, kink in self._kinks.items() if not kink.summed}
        if not nudges or not self._summed:
            return jnp.asarray(False)
        return jnp.any(jnp.concatenate(list(jax.grad(whole)(nudges).values())) < 0)

    def _signs(self, context: Context, slot: Slot) -> dict[int, jax.Array]:
        """1 where a choice is a maximum, -1 where it is a minimum, and NaN where it is neither."""
        choices = {at: kink for at, kink in self._kinks.items() if kink.kind == "choice"}

        def differences(x: jax.Array) -> dict[int, tuple[jax.Array, jax.Array]]:
            seen: dict[int, list[jax.Array]] = {}
            inputs = [x, *jax.tree.leaves((slot, context.functions))]
            evaluate(self._traced, inputs, lambda at, _, operands: seen.update({at: operands}))
            found = {}
            for at, kink in choices.items():
                left, right = seen[kink.source]
                above = self._traced.jaxpr.eqns[kink.source].primitive.name in ("gt", "ge")
                test = left - right if above else right - left
                found[at] = (jnp.ravel(test), jnp.ravel(seen[at][2] - seen[at][1]))
            return found

        signs = {}
        for at, (test, gain) in (jax.vmap(differences)(context.probes) if choices else {}).items():
            # The test must change sign just where the pieces cross.
            crossed = test * gain[::-1]
            agrees = abs(crossed[0] - crossed[1]) <= 1e-6 * abs(crossed).sum(0)
            signs[at] = jnp.where(agrees, jnp.where((test * gain).sum(0) < 0, -1.0, 1.0), np.nan)
        return signs


def _pieces(
    kink: Kink,
    operands: list[jax.Array],
    sources: dict[int, list[jax.Array]],
    shape: Sequence[int],
    sign: jax.Array | float,
) -> jax.Array:
    """A row for each entry of the kink. A norm's is 0, and then the entries of its vector."""
    zeros = jnp.zeros((kink.size, 1))
    if kink.kind == "norm":
        vectors = jnp.moveaxis(sources[kink.source][0], kink.axes, range(-len(kink.axes), 0))
        return jnp.hstack([zeros, vectors.reshape(kink.size, -1)])
    if kink.kind == "curved norm":
        # Its tangents stand in for the cone, with the slope 0 at its tip.
        squares = operands[0].reshape(-1, 1)
        tip = squares == 0
        return jnp.hstack([zeros, jnp.where(tip, 0, jnp.sqrt(jnp.where(tip, 1, squares)))])
    pair = jnp.stack([sign * jnp.broadcast_to(each, shape).ravel() for each in operands[-2:]], 1)
    # A piece that is masked by -inf bounds nothing.
    pair = jnp.where(pair == -np.inf, pair[:, ::-1], pair)
    return jnp.where(pair == -np.inf, 0, pair)


def has_summed_kinks(evaluator: Evaluator) -> bool:
    """Most smooth problems show by their operations alone that they have none."""
    jaxprs = (function.func.jaxpr for function in evaluator.staged)  # type: ignore[attr-defined]
    return any(map(may_have_kinks, jaxprs)) and epigraph_of(evaluator).depth > 0


def epigraph_of(evaluator: Evaluator) -> Epigraph:
    """Problems that differ only in their arrays get the same one, and so share compilations."""
    leaves, tree = jax.tree.flatten(shapes_of((evaluator.staged, *evaluator.examples)))
    return _epigraph(tree, tuple(leaves))


@lru_cache(maxsize=16)
def _epigraph(tree: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> Epigraph:
    return Epigraph(*jax.tree.unflatten(tree, leaves))


class Tangents(NamedTuple):
    """Of a batch of slots, which are the first axis."""

    values: jax.Array
    levels: jax.Array
    dented: jax.Array
    jacobians: jax.Array
    """Of the rows that are not `once`."""
    first_jacobian: jax.Array
    """Of the rows that are, in the first slot."""


@partial(jax.jit, static_argnums=(0, 1))
def tangents(
    epigraph: Epigraph, once: tuple[bool, ...], context: Context, slots: Slot, points: jax.Array
) -> Tangents:
    """`once` marks the blocks whose derivatives are alike in all slots."""

    def jacobian(wanted: bool, slot: Slot, variables: jax.Array) -> jax.Array:
        def chosen(variables: jax.Array) -> jax.Array:
            blocks = epigraph.rows(context, slot, variables).blocks
            kept = (block for block, mark in zip(blocks, once, strict=True) if mark == wanted)
            return jnp.concatenate([jnp.zeros(0), *kept])

        count = np.dot(epigraph.block_sizes, np.equal(once, wanted))
        if not count:
            return jnp.zeros((0, len(variables)))
        return (jax.jacrev if count < len(variables) else jax.jacfwd)(chosen)(variables)

    def one(slot: Slot, variables: jax.Array) -> tuple[jax.Array, ...]:
        blocks, levels = epigraph.rows(context, slot, variables)
        dented = epigraph.is_dented(context, slot, variables)
        return jnp.concatenate(blocks), levels, dented, jacobian(False, slot, variables)

    variables = jnp.pad(points, ((0, 0), (0, len(epigraph.kink_per_slot))))
    first = jacobian(True, jax.tree.map(lambda leaf: leaf[..., 0], slots), variables[0])
    return Tangents(*jax.vmap(one, (-1, 0))(slots, variables), first)  # type: ignore[call-arg]


@partial(jax.jit, static_argnums=(0, 1))
def hessians(
    epigraph: Epigraph,
    one_decision: bool,
    context: Context,
    slots: Slot,
    points: jax.Array,
    weights: jax.Array,
) -> jax.Array:
    """In x, of each slot's weighted rows; or, for one decision, of all slots' together."""
    weighted = partial(_weighted, epigraph, context)

    def together(x: jax.Array) -> jax.Array:
        return jax.vmap(weighted, (-1, None, 0))(slots, x, weights).sum()

    if one_decision:
        return jax.hessian(together)(points[0])[None]
    return jax.vmap(jax.hessian(weighted, 1), (-1, 0, 0))(slots, points, weights)


@partial(jax.jit, static_argnums=0)
def dents(
    epigraph: Epigraph, context: Context, slots: Slot, weights: jax.Array, *where: jax.Array
) -> jax.Array:
    """The most by which the slope of each slot's weighted rows falls, near a point, times a width.

    `where` holds the points, the widths and the box. A convex function's slope never falls, and at
    some distance a concave kink shows beside any curvature.
    """
    random = np.random.default_rng(0)
    shape = (len(_DISTANCES), epigraph.size)
    ways = random.uniform(0.5, 1, shape) * random.choice([-1, 1], shape)
    ways = np.vstack([np.zeros(epigraph.size), ways, -ways])
    distances = np.r_[1, _DISTANCES, _DISTANCES][:, None]
    slope = jax.grad(partial(_weighted, epigraph, context), 1)

    def one(slot: Slot, weights: jax.Array, x: jax.Array, width: jax.Array, *box: Any) -> jax.Array:
        probes = jnp.clip(x + distances * ways * width, *box)
        slopes = lax.map(lambda y: slope(slot, y, weights), probes)
        moves = (probes - x) / distances
        falls = jnp.where(moves == 0, 0, (slopes[0] - slopes) * moves).sum(1)
        return jnp.where(jnp.isfinite(falls), falls, 0).max()

    return jax.vmap(one, (-1, 0, 0, 0, 0, 0))(slots, weights, *where)


def _weighted(
    epigraph: Epigraph, context: Context, slot: Slot, x: jax.Array, weights: jax.Array
) -> jax.Array:
    """Its derivatives are those with every u held still."""
    variables = jnp.pad(x, (0, len(epigraph.kink_per_slot)))
    return weights @ jnp.concatenate(epigraph.rows(context, slot, variables).blocks)
