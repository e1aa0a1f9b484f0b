"""The domain of all agents' decisions: a copy of one domain for each."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Box, Domain, Tree
from ..errors import InputError
from ..tracing import is_traced


class Copies(Domain):
    leaves = ("one",)
    static = ("count",)

    def __init__(self, one: Domain, count: int) -> None:
        self.one = one
        self.count = count

    @property
    def trusted(self) -> bool:  # type: ignore[override]
        return self.one.trusted

    def project(self, point: jax.Array) -> jax.Array:
        return jax.vmap(self.one.project)(self._rows(point)).ravel()

    def failed(self, point: jax.Array) -> jax.Array:
        return jnp.any(jax.vmap(self.one.failed)(self._rows(point)))

    def is_left(self, point: jax.Array) -> jax.Array:
        return jnp.any(jax.vmap(self.one.is_left)(self._rows(point)))

    def excess(self, point: Tree) -> Tree:
        return jax.vmap(self.one.excess)(self._rows(point)).ravel()

    def enclosure(self) -> Box:
        return Box(*(repeated(side, self.count) for side in self.one.enclosure()))

    def nearest_to_zero(self) -> Tree:
        return repeated(self.one.nearest_to_zero(), self.count)

    def inside(self, shares: Tree) -> Tree:
        rows = shares.reshape(-1, shares.shape[-1] // self.count)
        return self.one.inside(rows).reshape(shares.shape)

    def check_holds(self, initial: Tree) -> None:
        self.one.check_holds(self._rows(initial)[0])  # all agents start alike

    def diameter_bound(self) -> tuple[float, bool]:
        length, attained = self.one.diameter_bound()
        return length * self.count**0.5, attained

    def _only_for_one(self, *_: object) -> NoReturn:
        raise InputError("Each agent explores its own domain. Give the algorithm to simulate.")

    inner_ball = shrunk = freedom = _only_for_one  # type: ignore[assignment]

    def _rows(self, point: Tree) -> Tree:
        return point.reshape(self.count, -1)


def repeated(vector: Tree, count: int) -> Tree:
    return jnp.tile(vector, count) if is_traced(vector) else np.tile(vector, count)
