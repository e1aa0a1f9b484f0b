"""Who listens to whom, and how late."""

import warnings
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..core import Problem, Tree
from ..errors import InputError, InputWarning, require_count
from ..tracing import is_traced

_TOLERANCE = 1e-5
"""How far from 1 a row's or a column's sum may be."""


@jax.tree_util.register_pytree_node_class
class Agents:
    """N agents. Each hears only its own loss and constraints, and its neighbours' decisions.

    In each slot after the first, before any feedback arrives, agent i's decision becomes

        W_ii x_{i,t-1} + Σ over j ≠ i of W_ij x_{j, max(t - 1 - link_delay, 1)}

    with the W of slot t - 1. The agent then takes its usual steps.

    Args:
        weights: W, of shape (N, N); or of shape (B, N, N), for matrices that take turns. Each is
            not negative, and its rows and columns add up to 1.
        link_delay: the slots that a decision takes to reach a neighbour.

    Examples:
        >>> ring = jnp.roll(jnp.eye(4), 1, 0) + jnp.roll(jnp.eye(4), -1, 0)
        >>> aims = jax.random.uniform(jax.random.key(0), (50, 4, 2))
        >>> loss = lambda x, aim: jnp.sum((x - aim) ** 2)
        >>> agents = dtc.Agents.on_graph(ring, link_delay=2)
        >>> problem = dtc.Problem(loss, None, 0.0, jnp.ones(2), aims, agents=agents)
        >>> problem.unflatten(dtc.simulate(problem, dtc.DTCOCO(0.0, 9.0)).decisions).shape
        (50, 4, 2)
    """

    def __init__(self, weights: ArrayLike, link_delay: int = 0) -> None:
        require_count("link_delay", link_delay, 0)
        self.link_delay = int(link_delay)
        self.weights = _matrices(weights, "weights")
        """Of shape (B, N, N)."""
        if not is_traced(self.weights):
            self._check()

    @classmethod
    def on_graph(cls, adjacency: ArrayLike, link_delay: int = 0) -> Self:
        """With W_ij = 1 / (1 + the larger degree) for each link, and the rest on the diagonal.

        Args:
            adjacency: symmetric, with 1 for a link and 0 for none; of shape (N, N) or (B, N, N).
            link_delay: the slots that a decision takes to reach a neighbour.
        """
        links = _matrices(adjacency, "adjacency")
        own = np.eye(links.shape[-1])
        links = links * (1 - own)
        if not is_traced(links):
            _check_links(np.asarray(links))
        degrees = links.sum(axis=-1)
        maximum = jnp.maximum if is_traced(links) else np.maximum
        weights = links / (1 + maximum(degrees[:, :, None], degrees[:, None, :]))
        return cls(weights + own * (1 - weights.sum(axis=-1, keepdims=True)), link_delay)

    @property
    def count(self) -> int:
        """N."""
        return int(self.weights.shape[-1])

    def _one_agents_slots(self, slots: Tree) -> Tree:
        """`Problem` calls this to build one agent's problem, and `_joined` to make the whole."""
        from .network import first_agents_slots

        return first_agents_slots(self, slots)

    def _joined(self, one: Problem, slots: Tree) -> Problem:
        from .network import joined

        return joined(self, one, slots)

    def _are_sound(self) -> jax.Array:
        """For weights that are traced, and so cannot be refused."""
        sums = jnp.stack([self.weights.sum(axis=1), self.weights.sum(axis=2)])
        return jnp.all(self.weights >= 0) & jnp.all(jnp.abs(sums - 1) <= _TOLERANCE)

    def _check(self) -> None:
        weights = np.asarray(self.weights, float)
        for turn, matrix in enumerate(weights):
            name = "weights" if len(weights) == 1 else f"weights[{turn}]"
            for row, column in np.argwhere(~(matrix >= 0))[:1]:
                raise InputError(
                    f"{name} must not be negative or NaN, but its entry ({row}, {column}) is "
                    f"{matrix[row, column]:g}. Agents.on_graph makes sound weights from a graph."
                )
            for axis, line in ((1, "row"), (0, "column")):
                sums = matrix.sum(axis)
                for index in np.flatnonzero(np.abs(sums - 1) > _TOLERANCE)[:1]:
                    raise InputError(
                        f"{name} must be doubly stochastic, but its {line} {index} adds up to "
                        f"{sums[index]:.7g}, not 1. Agents.on_graph makes sound weights from a "
                        "graph."
                    )
        if not (reached := _reached_from_first(weights.sum(axis=0) > 0)).all():
            warnings.warn(
                f"The agents' graph is never connected: agent {reached.argmin()} never hears of "
                "agent 0, so they cannot agree on a decision. Add links.",
                InputWarning,
                stacklevel=3,
            )

    def tree_flatten(self) -> tuple[tuple[Tree], int]:
        return (self.weights,), self.link_delay

    @classmethod
    def tree_unflatten(cls, link_delay: int, leaves: tuple[Tree]) -> Self:
        agents = object.__new__(cls)
        agents.link_delay = link_delay
        (agents.weights,) = leaves
        return agents


def _matrices(given: ArrayLike, name: str) -> jax.Array | np.ndarray:
    try:
        array = jnp.asarray(given, float) if is_traced(given) else np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a dense array of numbers, not {given!r}.") from error
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2] or not array.size:
        raise InputError(
            f"{name} needs a row and a column for each agent: the shape (N, N), or (B, N, N) for "
            f"matrices that take turns. It has the shape {array.shape}."
        )
    return array.reshape(-1, *array.shape[-2:])


def _check_links(links: np.ndarray) -> None:
    for place in np.argwhere((links != 0) & (links != 1))[:1]:
        raise InputError(
            f"adjacency must hold 1 for a link and 0 for none, not {links[*place]:g}. Give weights "
            "of your own to dtc.Agents."
        )
    for _, row, column in np.argwhere(links > links.swapaxes(1, 2))[:1]:
        raise InputError(
            f"adjacency links agent {row} to {column}, but not {column} to {row}. Directed graphs "
            "are not supported: make it symmetric."
        )


def _reached_from_first(hears: np.ndarray) -> np.ndarray:
    """With doubly stochastic weights, an agent that is reached can also reach back."""
    reached = np.arange(len(hears)) == 0
    newly = reached
    while newly.any():
        newly = hears[:, newly].any(axis=1) & ~reached
        reached = reached | newly
    return reached
