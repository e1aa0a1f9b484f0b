"""A random draw of NumPy's in an algorithm, which JAX would freeze into every slot."""

from collections.abc import Callable

import jax.numpy as jnp

from ...errors import InputError
from ...tracing import Tree, digest, is_traced, stage


def refuse_frozen_draws(name: str, play: Callable[[Tree], Tree], index: Tree) -> None:
    """`play(index)` is one slot. Under a JAX transformation there is nothing to compare."""
    if is_traced(jnp.zeros(())):
        return
    first = stage(play, index)
    if not is_traced(first) and digest(first) != digest(stage(play, index)):
        raise InputError(
            f"{name} gives other numbers at each call, as a NumPy random draw does. JAX calls it "
            "once, so one draw would be frozen into every slot. Draw in before_play, with "
            "jax.random and now.key."
        )
