"""What is known of a slot before it is played: its number, and its random keys."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..errors import InputError
from .trees import Tree

_OBSERVER_STREAM = np.uint32(2**32 - 1)
_ALGORITHM_STREAM = np.uint32(2**32 - 2)
FORECAST_STREAM = np.uint32(2**32 - 3)
"""No slot has any of these indices, so a scenario made from the same key shares no draw."""


class Streams(NamedTuple):
    """A run's two independent sources of random keys."""

    observer: jax.Array
    algorithm: jax.Array


def seed_key(seeds: ArrayLike) -> np.ndarray:
    """The words of Threefry's `jax.random.key(seed)` for each seed, along a new last axis."""
    low = np.asarray(seeds, np.uint32)
    return np.stack([np.zeros_like(low), low], axis=-1)


def streams_of(key: ArrayLike | None) -> Streams | None:
    if key is None:
        return None
    try:
        if getattr(key, "dtype", None) == np.uint32 and jnp.shape(key) == (2,):
            key = jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        observer = jax.random.fold_in(key, _OBSERVER_STREAM)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"key must be one JAX random key, such as jax.random.key(0), not {key!r}."
        ) from error
    return Streams(observer, jax.random.fold_in(key, _ALGORITHM_STREAM))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Now:
    """The slot that is about to be played, as `before_play` sees it."""

    index: jax.Array
    streams: Streams | None = None
    forecast: Tree = None
    """The forecast of this slot's data, if the problem has one."""
    repeats_feedback: bool = field(default=False, metadata={"static": True})
    """Whether some feedback may be used twice, and some never."""

    @property
    def t(self) -> jax.Array:
        """The slot's number, from 1."""
        return self.index + 1

    @property
    def key(self) -> jax.Array:
        """This slot's random key."""
        return jax.random.fold_in(self._required_streams().algorithm, self.index)

    @property
    def observer_key(self) -> jax.Array:
        return jax.random.fold_in(self._required_streams().observer, self.index)

    def _required_streams(self) -> Streams:
        if self.streams is None:
            raise InputError("The algorithm draws at random: give simulate key=jax.random.key(0).")
        return self.streams
