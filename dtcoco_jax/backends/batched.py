"""What every way of batching offers: one run's function, for a box of runs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..tracing import as_data, with_keys

AXES = "dsk"
"""Of a batch: delays, seeds and step sizes."""
Shape = tuple[int, ...]
Leaves = list[Any]


class Batched:
    """`state = function(state, *arguments)`, traced here and never again.

    `state` and `arguments` hold one run's shapes. With no `state`, the function gets None and the
    result is new. `axes` has, for each leaf of the arguments, the axes with which it begins in a
    batch. From here on all are flat lists of plain arrays, with random keys as their words.
    """

    cuts_anywhere = True
    """Whether the numbers stay the same wherever a loop over slots is cut into launches."""
    used: list[bool]
    """For each leaf of the arguments. The others may be given as None."""

    def __init__(
        self, function: Callable[..., Any], state: Any, arguments: Any, axes: Sequence[str]
    ) -> None:
        shapes, structure = jax.tree.flatten((state, *arguments))

        def flat(*leaves: Any) -> Leaves:
            result = function(*jax.tree.unflatten(structure, with_keys(leaves, shapes)))
            self.results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result)
            return [as_data(leaf) for leaf in jax.tree.leaves(result)]

        self.traced = jax.make_jaxpr(flat)(*map(as_data, shapes))
        self.axes, self.carried = list(axes), len(shapes) - len(axes)

    def compile(self) -> Any:
        """What can be done before any batch is known."""

    def placed(self, leaves: Leaves, shape: Shape, first: int = 0) -> Leaves:
        """The arguments' leaves from position `first` on, as a launch reads them."""
        raise NotImplementedError

    def bound(self, state: Leaves, placed: Leaves, shape: Shape) -> Callable[[Any], Leaves]:
        """A launch. It takes the last argument, which all runs share, and keeps the state."""
        raise NotImplementedError

    def fetched(self, state: Leaves, shape: Shape) -> list[np.ndarray]:
        """Each begins with the batch's axes."""
        raise NotImplementedError

    def some_runs(
        self, state: Leaves, shape: Shape, places: Sequence[Shape], rows: Leaves
    ) -> list[list[np.ndarray]]:
        """A copy of the state of each run at `places`.

        Where `rows` is not None, it has only those rows of that leaf.
        """
        raise NotImplementedError

    def __call__(self, leaves: Leaves, shape: Shape, placed: Sequence[Any] = ()) -> Leaves:
        """For a function with no state. `placed` come first, and the last leaf is shared."""
        placed = [*placed, *self.placed(leaves[:-1], shape, len(placed))]
        return self.bound([], placed, shape)(leaves[-1])
