"""A batch by `jax.vmap`, once for each axis, so that runs share their input and delay."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from .batched import AXES, Batched, Leaves, Shape
from .drawing import SINGLE_THREADED


class Mapped(Batched):
    donated: tuple[int, ...] = (1,)

    def __init__(
        self, function: Callable[..., Any], state: Any, arguments: Any, axes: Sequence[str]
    ) -> None:
        super().__init__(function, state, arguments, axes)
        self.cuts_anywhere = jax.default_backend() == "cpu"  # elsewhere the loop is unrolled
        self.used = dce_jaxpr(self.traced.jaxpr, True)[1][-len(axes) :]
        self._launch = jax.jit(
            self.batch,
            static_argnums=0,
            donate_argnums=self.donated,
            compiler_options=SINGLE_THREADED,
        )

    def batch(self, shape: Shape, state: Leaves, leaves: Leaves) -> Leaves:
        def one(state: Leaves, leaves: Leaves) -> Leaves:
            pairs = zip(leaves, self.traced.in_avals[self.carried :], strict=True)
            given = [jnp.zeros(a.shape, a.dtype) if x is None else x for x, a in pairs]
            return jaxpr_as_fun(self.traced)(*state, *given)  # type: ignore[no-any-return]

        for axis, size in zip(AXES[::-1], shape[::-1], strict=True):
            mapped = [0 if axis in own else None for own in self.axes]
            one = jax.vmap(one, (0, mapped), axis_size=size)
        return one(state, leaves)

    def shapes(self, shape: Shape) -> tuple[Leaves, Leaves]:
        """Of `batch`'s state and leaves, to compile it for a device that is not here."""
        sizes, axes = dict(zip(AXES, shape, strict=True)), [AXES] * self.carried + self.axes
        every = [
            jax.ShapeDtypeStruct((*map(sizes.get, own), *aval.shape), aval.dtype)
            for aval, own in zip(self.traced.in_avals, axes, strict=True)
        ]
        pairs = zip(every[self.carried :], self.used, strict=True)
        return every[: self.carried], [leaf if used else None for leaf, used in pairs]

    def placed(self, leaves: Leaves, shape: Shape, first: int = 0) -> Leaves:
        pairs = zip(leaves, self.used[first:], strict=False)
        return jax.device_put([leaf if used else None for leaf, used in pairs])  # type: ignore[no-any-return]

    def bound(self, state: Leaves, placed: Leaves, shape: Shape) -> Callable[[Any], Leaves]:
        def launch(last: Any) -> Leaves:
            nonlocal state
            state = jax.block_until_ready(self._launch(shape, state, [*placed, last]))
            return state

        return launch

    def fetched(self, state: Leaves, shape: Shape) -> list[np.ndarray]:
        return [np.asarray(leaf) for leaf in state]

    def some_runs(
        self, state: Leaves, shape: Shape, places: Sequence[Shape], rows: Leaves
    ) -> list[list[np.ndarray]]:
        packed = np.asarray(_packed_runs(state, np.array(places, np.int32), rows))
        found = list(state)
        for number in (number for numbers in _by_type(state) for number in numbers):
            leaf = state[number]
            own = leaf.shape[len(AXES) :]
            own = own if rows[number] is None else (len(rows[number]), *own[1:])
            size = len(places) * math.prod(own) * leaf.dtype.itemsize
            found[number] = packed[:size].copy().view(leaf.dtype).reshape(len(places), *own)
            packed = packed[size:]
        return [[leaf[run, ...] for leaf in found] for run in range(len(places))]


def _by_type(state: Leaves) -> list[list[int]]:
    """The leaves' positions, in a group for each dtype."""
    types = [leaf.dtype for leaf in state]
    return [[at for at, own in enumerate(types) if own == each] for each in dict.fromkeys(types)]


@jax.jit
def _packed_runs(state: Leaves, places: jax.Array, rows: Leaves) -> jax.Array:
    """As one array of bytes, since the host waits for each array that it downloads."""

    def picked(number: int) -> jax.Array:
        leaf = state[number]
        at = rows[number]
        return jnp.ravel(leaf[*places.T] if at is None else leaf[*places.T[..., None], at])

    parts = []
    for numbers in _by_type(state):
        own = jnp.concatenate(list(map(picked, numbers)))
        if jnp.iscomplexobj(own):
            own = jnp.stack([own.real, own.imag], -1)
        own = own.astype(np.uint8) if own.dtype == bool else own
        parts.append(lax.bitcast_convert_type(own, np.uint8).ravel())
    return jnp.concatenate(parts)


@cache
def putting(axis: int) -> Any:
    """The write to the delay line. `vmap` would make it a scatter, which reads the old row too."""

    @jax.custom_batching.custom_vmap
    def put(ring: jax.Array, row: jax.Array, at: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(ring, row, at, axis, allow_negative_indices=False)

    @put.def_vmap
    def batched(size: int, has_axis: list[bool], ring: Any, row: Any, at: Any) -> Any:
        pairs = zip((ring, row), has_axis[:2], strict=True)
        ring, row = (each if flag else lax.broadcast(each, [size]) for each, flag in pairs)
        return putting(axis + 1)(ring, row, at), True

    return put
