"""What an algorithm's `init` and `step` must give, checked early so that the error is plain."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...errors import InputError
from ...tracing import Tree

if TYPE_CHECKING:
    from ..problem import Problem


def checked_state(state: Tree, problem: "Problem", giver: str) -> Tree:
    if not (hasattr(state, "decision") and hasattr(state, "queue")):
        raise InputError(
            f"{giver} gives a {type(state).__name__} as its state. Make the state a NamedTuple "
            "with the fields decision and queue, and any others."
        )
    for name, letter, size, start in (
        ("decision", "n", len(problem.lower), "problem.start"),
        ("queue", "C", problem.constraint_count, "jnp.zeros(problem.constraint_count)"),
    ):
        if (shape := jnp.shape(getattr(state, name))) != (size,):
            raise InputError(
                f"{giver} gives a {name} of shape {shape}, but this problem has {letter} = {size}. "
                f"Give it the shape ({size},), as {start} has."
            )
    return state


def checked_step(result: object, before: Tree, problem: "Problem", giver: str) -> tuple[Tree, Tree]:
    """The new state, and the flag that says whether the step converged."""
    if hasattr(result, "decision") or not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError(
            f"{giver} must return the new state and a flag that says whether its solver converged. "
            "If it has no solver, end it with: return state, True"
        )
    state, flag = result
    checked_state(state, problem, giver)
    if flag is None or jnp.shape(flag) or jnp.result_type(flag).kind not in "biu":
        raise InputError(f"{giver} must return one True or False after the state. Use jnp.all.")
    if jax.tree.structure(state) != jax.tree.structure(before):  # type: ignore[operator]
        raise InputError(f"{giver} must return a state of the same kind and fields as init does.")
    return state, flag
