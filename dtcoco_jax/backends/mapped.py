"""A batch by `jax.vmap`, once for each axis, so that runs share their input and delay."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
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
            given = [jax.numpy.zeros(a.shape, a.dtype) if x is None else x for x, a in pairs]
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

    def one_run(self, state: Leaves, shape: Shape, place: Shape, rows: Leaves) -> list[np.ndarray]:
        return self.fetched(_one_run(state, np.array(place, np.int32), rows), shape)


@jax.jit
def _one_run(state: Leaves, place: jax.Array, rows: Leaves) -> Leaves:
    pairs = zip(state, rows, strict=True)
    return [leaf[*place] if at is None else leaf[*place, at] for leaf, at in pairs]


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
